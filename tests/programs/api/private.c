/* Private arenas, on every variant. */
#include <dfwmalloc.h>

#include "../dropin/check.h"

static struct dfwmalloc *new_arena(void) {
    struct dfwmalloc *arena = dfwmalloc_new();
    CHECK(arena);
    return arena;
}

static void *stamped_in(struct dfwmalloc *arena, size_t size, int byte) {
    void *block = dfwmalloc_malloc(arena, size);
    CHECK(block);
    stamp(block, size, byte);
    return block;
}

static void destroying_frees_everything(void) {
    void *other = stamped_in(new_arena(), 40 * MIB, 9);
    for (int round = 0; round < 3; round++) {
        struct dfwmalloc *arena = new_arena();
        size_t before = dfwmalloc_alloced_bytes();
        for (size_t i = 0; i < COUNT(SIZES); i++) stamped_in(arena, SIZES[i], 1);
        for (int i = 0; i < 2000; i++) stamped_in(arena, 8000, 1);
        long long full = resident();
        dfwmalloc_destroy(arena);
        COMPARE(dfwmalloc_alloced_bytes(), ==, before);
        COMPARE(full - resident(), >, 14 * MIB);
        audit();
    }
    CHECK(has_stamp(other, 40 * MIB, 9));
    dfwmalloc_destroy(NULL);
}

/* dfwmalloc_free would abort if the block had left the arena. */
static void resizing_stays_in_the_arena(void) {
    struct dfwmalloc *arena = new_arena();
    for (size_t from = 0; from < COUNT(SIZES); from++) {
        for (size_t to = 0; to < COUNT(SIZES); to++) {
            if (SIZES[from] + SIZES[to] > 70 * MIB + 300000) continue;
            char *block = stamped_in(arena, SIZES[from], 5);
            block = to % 2 ? realloc(block, SIZES[to]) : dfwmalloc_realloc(arena, block, SIZES[to]);
            CHECK(block && holds_only(block, smaller(smaller(SIZES[from], SIZES[to]), STAMPED_END), 5));
            dfwmalloc_free(arena, block);
        }
    }
    CHECK(!dfwmalloc_realloc(arena, dfwmalloc_realloc(arena, NULL, 10), 0));
    CHECK(!dfwmalloc_malloc(arena, SIZE_MAX) && errno == ENOMEM);
    dfwmalloc_free(arena, NULL);
}

static void truncating_gives_pages_back(void) {
    static void *blocks[100];
    struct dfwmalloc *arena = new_arena();
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped_in(arena, 4000, 1);
    for (size_t i = 1; i < COUNT(blocks); i++) free(blocks[i]);
    COMPARE(dfwmalloc_dfwtruncate_heap(arena), >=, 90 * 4000);
    COMPARE(dfwmalloc_dfwtruncate_heap(arena), ==, 0);
    CHECK(has_stamp(blocks[0], 4000, 1));
}

static void running_out_leaves_room_for_threads(void) {
    struct dfwmalloc *arena, *last = NULL;
    int count = 0;
    for (; (arena = dfwmalloc_new()); count++) last = arena;
    COMPARE(errno, ==, ENOMEM);
    COMPARE(count, ==, 512);
    in_thread(free_block, filled(100, 1));
    for (int i = 0; i < 100; i++) {
        dfwmalloc_destroy(last);
        stamped_in(last = new_arena(), 100, 1);
    }
}

/* Works in the shared arena and in short-lived ones of its own. */
static void *churn(void *shared) {
    uint64_t random = (uintptr_t)&shared;
    for (int round = 0; round < 20; round++) {
        struct dfwmalloc *own = new_arena();
        char *blocks[100];
        size_t sizes[100];
        for (int i = 0; i < 100; i++)
            blocks[i] = stamped_in(i % 2 ? own : shared, sizes[i] = random_size(&random, 17), i);
        for (int i = 0; i < 100; i++) {
            CHECK(has_stamp(blocks[i], sizes[i], i));
            if (i % 4 != 1) free(blocks[i]);
        }
        dfwmalloc_destroy(own);
    }
    return NULL;
}

static void threads_share_an_arena(void) {
    struct dfwmalloc *shared = new_arena();
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = start_thread(churn, shared);
    join_all(threads, COUNT(threads));
}

/* Prints a slot, a regular and a huge allocation, and dumps their arena or the whole heap. */
static void dump(void) {
    struct dfwmalloc *arena = new_arena();
    const size_t sizes[] = {100, 100000, 200 * MIB};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        printf("%lu\n", (unsigned long)dfwmalloc_malloc(arena, sizes[i]));
        opaque(calloc(1, sizes[i]));
    }
    COMPARE(strcmp(arguments[2], "all") ? dfwmalloc_dfwefficiency(arena) : dfwmalloc_efficiency(), ==, 0);
}

static struct dfwmalloc *doomed_arena(void) {
    leave_no_core();
    return new_arena();
}

static void free_in_another_arena(void) { dfwmalloc_free(doomed_arena(), stamped_in(new_arena(), 10, 1)); }
static void realloc_of_plain_memory(void) { dfwmalloc_realloc(doomed_arena(), malloc(10), 20); }
static void use_of_no_arena(void) { dfwmalloc_malloc((struct dfwmalloc *)stamped_in(doomed_arena(), 10, 1), 1); }

static void use_after_destroy(void) {
    struct dfwmalloc *arena = doomed_arena();
    dfwmalloc_destroy(arena);
    dfwmalloc_malloc(arena, 10);
}

MAIN(CASE(destroying_frees_everything), CASE(resizing_stays_in_the_arena), CASE(truncating_gives_pages_back),
     CASE(running_out_leaves_room_for_threads), CASE(threads_share_an_arena), CASE(dump),
     CASE(free_in_another_arena), CASE(realloc_of_plain_memory), CASE(use_of_no_arena), CASE(use_after_destroy))
