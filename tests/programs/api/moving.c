/* dfwmalloc_should_move and dfwmalloc_move. */
#include "../dropin/check.h"
#include <dfwmalloc.h>

#define MOST 200000

static void *blocks[MOST];
static size_t count, size;
static uint64_t random_state = 1;

/* Fills 16 MiB, keeps so many in a hundred, and shuffles those. */
static void thin_out(struct dfwmalloc *arena, size_t percent) {
    size_t made = smaller(MOST, 16 * MIB / size);
    for (size_t i = 0; i < made; i++) blocks[i] = memset(arena ? dfwmalloc_malloc(arena, size) : malloc(size), 1, size);
    count = 0;
    for (size_t i = 0; i < made; i++) {
        void *block = blocks[i];
        if (next_random(&random_state) % 100 >= percent) {
            free(block);
            continue;
        }
        size_t other = next_random(&random_state) % ++count;
        blocks[count - 1] = blocks[other], blocks[other] = block;
    }
    for (size_t i = 0; i < count; i++) memset(blocks[i], i, size);
    malloc_trim(0);
}

static size_t move_all(void) {
    size_t moves = 0;
    for (size_t i = 0; i < count; i++) {
        int should = dfwmalloc_should_move(blocks[i]);
        void *old = blocks[i];
        blocks[i] = dfwmalloc_move(old);
        COMPARE(blocks[i] != old, ==, should);
        CHECK(holds_only(blocks[i], size, i % 256));
        moves += should;
    }
    return moves;
}

static void one_pass_packs_the_heap(void) {
    size = strtoul(arguments[2], NULL, 10);
    memset(blocks, 0, sizeof blocks);
    for (size_t percent = 5; percent < 90; percent += 35) {
        long long before = resident();
        thin_out(NULL, percent);
        size_t moves = move_all();
        malloc_trim(0);
        COMPARE(resident() - before, <, count * malloc_usable_size(blocks[0]) * 115 / 100 + 128 * KIB);
        for (int passes = 0; moves > 0; passes++, moves = move_all()) COMPARE(passes, <, 6);
        for (size_t i = 0; i < count; i++) free(blocks[i]);
        malloc_trim(0);
    }
}

static void a_packed_heap_and_large_blocks_stay(void) {
    size = 200;
    thin_out(NULL, 100);
    COMPARE(move_all(), <, count / 50);
    void *others[] = {NULL, malloc(MIB), malloc(100 * MIB)};
    for (size_t i = 0; i < COUNT(others); i++)
        CHECK(!dfwmalloc_should_move(others[i]) && dfwmalloc_move(others[i]) == others[i]);
}

static void arena_and_alignment_stay(void) {
    struct dfwmalloc *arena = dfwmalloc_new();
    size = 256;
    thin_out(arena, 10);
    int has_moved = move_all() > 0, is_debug = dfwmalloc_dump_leaks(NULL, NULL) >= 0;
    COMPARE(has_moved, ==, !is_debug);
    for (size_t i = 0; i < count; i++) {
        if (has_moved) COMPARE((uintptr_t)blocks[i] % 256, ==, 0);
        dfwmalloc_free(arena, blocks[i]);
    }
}

static void *move_and_free(void *unused) {
    move_all();
    for (size_t i = 0; i < count; i++) free(blocks[i]);
    return unused;
}

static void another_thread_moves_while_the_owner_allocates(void) {
    size = 100;
    thin_out(NULL, 30);
    pthread_t mover = start_thread(move_and_free, NULL);
    static void *own[1000];
    for (size_t i = 0; pthread_tryjoin_np(mover, NULL) != 0; i = (i + 1) % COUNT(own)) {
        free(own[i]);
        own[i] = memset(malloc(size), 0xee, size);
    }
}

MAIN(CASE(one_pass_packs_the_heap), CASE(a_packed_heap_and_large_blocks_stay), CASE(arena_and_alignment_stay),
     CASE(another_thread_moves_while_the_owner_allocates))
