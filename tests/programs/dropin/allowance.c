/* How much free memory a process keeps, in ordinary programs of several kinds, and what `mallopt` changes. */
#include "filter.h"

#include <semaphore.h>

#define HEAP (96 * MIB)
#define ARENA_OF(block) ((uintptr_t)(block) >> 37)

/* Outside the heap under test, and resident before anything is measured. */
static void **table(size_t count) {
    void *start = mmap(NULL, count * sizeof(void *), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

static long long page_faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_minflt;
}

struct pile {
    void **blocks;
    size_t count, size;
};

static struct pile pile_of(size_t bytes, size_t size) { return (struct pile){table(bytes / size), bytes / size, size}; }

static void *fill(void *argument) {
    struct pile *pile = argument;
    for (size_t i = 0; i < pile->count; i++) pile->blocks[i] = filled(pile->size, 1);
    return NULL;
}

/* A step that shares no factor with the count visits each block once. */
static void empty_in_steps(struct pile *pile, size_t step) {
    for (size_t i = 0; i < pile->count; i++) free(pile->blocks[i * step % pile->count]);
}

static void *fill_and_empty(void *pile) {
    fill(pile);
    empty_in_steps(pile, 1);
    return NULL;
}

/* Each in a new process, which has learned nothing. No call follows the last `free`. */
static void free_gives_back_in_any_order(void) {
    static const size_t sizes[] = {400, 9000, 300000, 48 * MIB};
    for (size_t i = 0; i < 3 * COUNT(sizes); i++) {
        pid_t child = fork();
        if (child == 0) {
            struct pile pile = pile_of(HEAP, sizes[i / 3]);
            const size_t steps[] = {1, pile.count - 1, 1000003};
            long long before = resident();
            fill(&pile);
            empty_in_steps(&pile, steps[i % 3]);
            COMPARE(resident() - before, <, 16 * MIB);
            audit();
            _exit(0);
        }
        expect_success(child);
    }
}

static void free_gives_back_for_another_thread(void) {
    struct pile pile = pile_of(HEAP, 700);
    long long before = resident();
    free(filled(1, 1));
    in_thread(fill, &pile);
    empty_in_steps(&pile, 1);
    COMPARE(resident() - before, <, 16 * MIB);
}

/* What stays mapped counts against the commit limit, even below a block that lives on. */
static void free_gives_back_address_space(void) {
    for (size_t size = 20 * MIB; size < GIB; size *= 8) {
        void *blocks[64];
        long long before = status_bytes("VmData:");
        for (size_t i = 0; i < GIB / size; i++) blocks[i] = stamped(size, 1);
        opaque(malloc(MIB));
        for (size_t i = 0; i < GIB / size; i++) free(blocks[i]);
        COMPARE(status_bytes("VmData:") - before, <, 128 * MIB);
        audit();
    }
    CHECK(holds_only(calloc(1, 30 * MIB), 30 * MIB, 0));
}

/* A timed pass may take some pages on a slow machine, so one round of several must do without faults. */
static void reuse_is_learned(void) {
    static const size_t sizes[] = {500, 300000, 40 * MIB};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        struct pile pile = pile_of(40 * MIB, sizes[i]);
        long long fewest = GIB;
        for (int round = 0; round < 8; round++) {
            long long before = page_faults();
            fill_and_empty(&pile);
            if (page_faults() - before < fewest) fewest = page_faults() - before;
        }
        COMPARE(fewest, <, 8);
    }
}

struct worker {
    sem_t turn;
    void *(*job)(void *);
    void *argument, *result;
};
static sem_t done;

static void *work(void *argument) {
    for (struct worker *worker = argument;; sem_post(&done)) {
        while (sem_wait(&worker->turn)) continue;
        worker->result = worker->job(worker->argument);
    }
    return NULL;
}

/* The worker's thread starts with its first job, and then sleeps between jobs. */
static void *run_on(size_t number, void *(*job)(void *), void *argument) {
    static struct worker workers[300];
    struct worker *worker = &workers[number];
    if (!worker->job) start_thread(work, worker);
    worker->job = job, worker->argument = argument;
    sem_post(&worker->turn);
    while (sem_wait(&done)) continue;
    return worker->result;
}

/* Any process may learn to keep 64 MiB. With an allowance for each worker, these would keep 240. */
static void workers_share_one_allowance(void) {
    struct pile pile = pile_of(24 * MIB, 600);
    for (size_t request = 0; request < 30; request++) run_on(request % 10, fill_and_empty, &pile);
    COMPARE(status_bytes("VmHWM:"), <, 96 * MIB);
}

static long long peak_after_turns(size_t workers, size_t requests) {
    struct pile pile = pile_of(HEAP, 1000);
    for (size_t request = 0; request < requests; request++) run_on(request % workers, fill_and_empty, &pile);
    return status_bytes("VmHWM:");
}

/* Beyond that, it learns nothing from faults that no allowance could have saved. */
static void large_turns_keep_one_request(void) {
    long long peak = peak_after_turns(3, 9);
    COMPARE(peak, <, HEAP + HEAP * 3 / 10);
}

static void two_workers_keep_one_request(void) {
    long long peak = peak_after_turns(2, 8);
    COMPARE(peak, <, HEAP + HEAP * 2 / 5);
}

/* The lowest empty blocks go back first, because they are the oldest. */
static void resident_blocks_serve_before_purged_ones(void) {
    struct pile purged = pile_of(MIB, 208), kept = pile_of(MIB, 208), later = pile_of(MIB, 208);
    fill(&purged), fill(&kept), filled(208, 1);
    empty_in_steps(&purged, 1);
    malloc_trim(0);
    empty_in_steps(&kept, 1);
    long long before = page_faults();
    fill(&later);
    COMPARE(page_faults() - before, <, 128);
}

static sem_t may_end[2];

static void *allocate_and_wait(void *number) {
    void *block = filled(100, 1);
    sem_post(&done);
    while (sem_wait(&may_end[(size_t)number])) continue;
    return block;
}

static void *replace_block(void *block) {
    free(block);
    return filled(100, 1);
}

/* It is not the cache that was given up last. */
static void successor_gets_the_cache_that_owns_its_blocks(void) {
    pthread_t threads[2];
    void *blocks[2];
    for (size_t i = 0; i < 2; i++) {
        threads[i] = start_thread(allocate_and_wait, (void *)i);
        while (sem_wait(&done)) continue;
    }
    for (size_t i = 0; i < 2; i++) sem_post(&may_end[i]), blocks[i] = join(threads[i]);
    COMPARE(ARENA_OF(blocks[0]), !=, ARENA_OF(blocks[1]));
    COMPARE(ARENA_OF(in_thread(replace_block, blocks[0])), ==, ARENA_OF(blocks[0]));
}

/* Under half of these pages are free, so `free` leaves them. Growth in another size takes them. */
static void growth_sweeps_between_survivors(void) {
    struct pile thinned = pile_of(64 * MIB, 128), later = pile_of(64 * MIB, 1024);
    long long before = resident();
    fill(&thinned);
    for (size_t i = 0; i < thinned.count; i++)
        if (i % 160 != 0 && i % 160 != 32 && i % 160 != 64) free(thinned.blocks[i]);
    fill(&later);
    COMPARE(resident() - before, <, 118 * MIB);
}

static void shrunk_blocks_give_up_their_room(void) {
    for (size_t size = 1024; size <= 64 * MIB; size *= 4)
        for (size_t tenths = 1; tenths < 8; tenths += 3) {
            size_t kept = size * tenths / 10;
            void *block = realloc(filled(size, 7), kept);
            CHECK(holds_only(block, kept, 7));
            COMPARE(malloc_usable_size(block), <=, kept + kept / 4);
            free(block);
        }
}

/* More than the kernel allows mappings. */
static void many_shrunk_huge_blocks(void) {
    void **blocks = table(70000);
    for (size_t i = 0; i < 70000; i++) CHECK((blocks[i] = realloc(opaque(malloc(33 * MIB)), 80000)));
    for (size_t i = 0; i < 70000; i++) free(blocks[i]);
}

/* Advice on a part of a block splits its mapping. That is no lack of memory, so the heap keeps its address space. */
static void growth_after_own_advice(void) {
    char *gap = filled(MIB, 1), *array = stamped(40 * MIB, 9);
    opaque(malloc(MIB));
    free(gap);
    CHECK(madvise(array + MIB, MIB, MADV_DONTDUMP) == 0);
    CHECK((array = realloc(array, 90 * MIB)) && has_stamp(array, 40 * MIB, 9));
    CHECK(msync(opaque(gap), MIB, MS_ASYNC) == 0);
    CHECK(madvise(array + MIB, MIB, MADV_DONTDUMP) == 0);
    free(array);
    free(stamped(200 * MIB, 3));
}

static void aligned_gaps_are_found_again(void) {
    for (size_t size = 128 * KIB; size <= 8 * MIB; size *= 4) {
        void *blocks[5];
        for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = aligned_alloc(size, size);
        uintptr_t freed = (uintptr_t)blocks[2];
        free(blocks[2]);
        COMPARE((uintptr_t)aligned_alloc(size, size), ==, freed);
    }
}

static void trim_returns_the_tables(void) {
    void **blocks = table(4000);
    long long before = resident();
    for (size_t i = 0; i < 4000; i++) blocks[i] = opaque(malloc(4 * MIB));
    COMPARE(resident() - before, >, 16 * MIB);
    for (size_t i = 0; i < 4000; i++)
        if (i % 10 != 9 || i > 3000) free(blocks[i]);
    malloc_trim(0);
    COMPARE(resident() - before, <, 10 * MIB);
}

static void *allocate_a_little(void *unused) {
    (void)unused;
    for (size_t size = 20; size < 200000; size *= 4) stamped(size, 1);
    return opaque(malloc(16));
}

static size_t count_arenas(size_t threads, void *(*job)(void *)) {
    static char is_seen[1024];
    size_t count = 0;
    for (size_t i = 0; i < threads; i++) {
        char *seen = &is_seen[ARENA_OF(run_on(i, job, NULL))];
        count += !*seen;
        *seen = 1;
    }
    return count;
}

static void small_threads_share_arenas(void) {
    COMPARE(count_arenas(300, allocate_a_little), ==, 4);
    COMPARE(status_bytes("VmPTE:"), <, 2 * MIB);
}

static void *allocate_a_lot(void *unused) {
    (void)unused;
    for (int i = 0; i < 500000; i++) free(opaque(malloc(16)));
    return opaque(malloc(16));
}

/* Both start in the same one. */
static void busy_threads_get_their_own_arenas(void) {
    count_arenas(32, allocate_a_little);
    COMPARE(ARENA_OF(run_on(8, allocate_a_little, NULL)), ==, ARENA_OF(run_on(16, allocate_a_little, NULL)));
    COMPARE(ARENA_OF(run_on(8, allocate_a_lot, NULL)), !=, ARENA_OF(run_on(16, allocate_a_lot, NULL)));
}

static void threshold_keeps_pages(void) {
    struct pile pile = pile_of(32 * MIB, 3000);
    mallopt(M_TRIM_THRESHOLD, 64 * MIB);
    fill_and_empty(&pile);
    for (int i = 0; i < 160; i++) usleep(10000), free(opaque(malloc(1)));
    COMPARE(resident(), >, 32 * MIB);
    malloc_trim(0);
    COMPARE(resident(), <, 4 * MIB);
}

static void low_threshold_overrides_reuse(void) {
    struct pile pile = pile_of(32 * MIB, 200000);
    mallopt(M_TRIM_THRESHOLD, 128 * KIB);
    for (int round = 0; round < 5; round++) fill_and_empty(&pile);
    COMPARE(resident(), <, 4 * MIB);
}

static void reserve_serves_small_sizes(void) {
    struct pile piles[] = {pile_of(40 * MIB, 40 * MIB), pile_of(30 * MIB, 50000), pile_of(20 * MIB, 3000)};
    mallopt(M_TRIM_THRESHOLD, -1), mallopt(M_MMAP_MAX, 0);
    free(filled(64 * MIB, 1));
    long long before = page_faults();
    for (size_t i = 0; i < COUNT(piles); i++) fill_and_empty(&piles[i]);
    COMPARE(page_faults() - before, <, 100);
}

static void one_arena_on_request(void) {
    mallopt(M_ARENA_MAX, 1);
    COMPARE(count_arenas(4, allocate_a_lot), ==, 1);
}

static void statistics_follow_the_stream(void) {
    static char text[1000];
    FILE *terminal = stderr;
    stderr = fmemopen(text, sizeof text, "w");
    malloc_stats();
    fclose(stderr);
    stderr = terminal;
    CHECK(strstr(text, "dfwmalloc: in use bytes     = "));
}

static void *use_every_kind(void *unused) {
    for (size_t size = 1000; size < 40 * MIB; size *= 8) {
        struct pile pile = pile_of(80 * MIB, size + size / 8);
        fill_and_empty(&pile);
    }
    malloc_trim(0);
    return unused;
}

/* As under systemd's SystemCallFilter=@system-service. */
static void runs_where_mincore_kills(void) {
    filter_call(SYS_mincore, SECCOMP_RET_KILL_PROCESS);
    use_every_kind(NULL);
}

/* Like a kernel with 39 bits of address, the filter refuses every place that is asked for above them. */
static void runs_in_a_small_address_space(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mmap, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[0]) + 4),
        BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, 1 << (39 - 32), 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOMEM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}) == 0);
    use_every_kind(NULL);
    for (size_t i = 0; i < 20; i++) COMPARE((uintptr_t)run_on(i, allocate_a_little, NULL) >> 39, ==, 0);
}

MAIN(CASE(large_turns_keep_one_request), CASE(two_workers_keep_one_request), CASE(growth_sweeps_between_survivors),
     CASE(resident_blocks_serve_before_purged_ones), CASE(successor_gets_the_cache_that_owns_its_blocks),
     CASE(free_gives_back_in_any_order), CASE(free_gives_back_for_another_thread), CASE(free_gives_back_address_space),
     CASE(reuse_is_learned), CASE(workers_share_one_allowance), CASE(shrunk_blocks_give_up_their_room),
     CASE(many_shrunk_huge_blocks), CASE(growth_after_own_advice), CASE(aligned_gaps_are_found_again),
     CASE(trim_returns_the_tables), CASE(small_threads_share_arenas), CASE(busy_threads_get_their_own_arenas),
     CASE(threshold_keeps_pages), CASE(low_threshold_overrides_reuse), CASE(reserve_serves_small_sizes),
     CASE(one_arena_on_request), CASE(statistics_follow_the_stream), CASE(runs_where_mincore_kills),
     CASE(runs_in_a_small_address_space))
