/* The heap scan in a running program. The allocator's own tests flip the metadata that no pointer leads to. */
#include <dfwmalloc.h>

#include "../dropin/check.h"

#include <stdatomic.h>

static void *blocks[3000];

static void allocate_from(size_t first, size_t step) {
    for (size_t i = first; i < COUNT(blocks); i += step) blocks[i] = filled(48, (int)i);
}

static void free_from(size_t first, size_t step) {
    for (size_t i = first; i < COUNT(blocks); i += step) {
        CHECK(holds_only(blocks[i], 48, (int)i));
        free(blocks[i]);
    }
}

/* Flips the given bit at the start of a control block of 1 KiB that has live, cached and free slots. */
static void flip(void) {
    int bit = atoi(arguments[2]);
    allocate_from(0, 1);
    free_from(1, 2);
    ((unsigned char *)((uintptr_t)blocks[0] / KIB * KIB))[bit / 8] ^= 1 << bit % 8;
    COMPARE(dfwmalloc_audit(), ==, 1);
    COMPARE(dfwmalloc_scan(SIZE_MAX), ==, 1);
    COMPARE(dfwmalloc_scan(SIZE_MAX), ==, 0);
    COMPARE(statistics().scan_repaired + statistics().scan_retired, ==, 1);
    allocate_from(1, 2);
    audit();
    free_from(0, 1);
    dfwmalloc_truncate_heap();
    allocate_from(0, 1);
    free_from(0, 1);
}

static void the_budget_bounds_a_call(void) {
    for (size_t i = 0; i < 100; i++) blocks[i] = malloc(MIB);
    dfwmalloc_scan(0);
    size_t calls = 0;
    for (; statistics().scan_passes == 0; calls++) dfwmalloc_scan(1);
    COMPARE(calls, >=, 50);
    dfwmalloc_scan(calls - 1);
    COMPARE(statistics().scan_passes, ==, 1);
    dfwmalloc_scan(1);
    COMPARE(statistics().scan_passes, ==, 2);
}

static _Atomic(void *) shared[500];
static atomic_int working = 3;

static void *churn(void *seed) {
    uint64_t random = (uintptr_t)seed;
    for (int i = 0; i < 20000; i++) {
        free(atomic_exchange(&shared[next_random(&random) % COUNT(shared)], malloc(random_size(&random, 17))));
        if (i % 5000 == 0) dfwmalloc_truncate_heap();
    }
    working--;
    return NULL;
}

static void a_busy_heap_has_no_fault(void) {
    pthread_t threads[3];
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = start_thread(churn, (void *)i);
    while (working) {
        COMPARE(dfwmalloc_scan(50), ==, 0);
        audit();
    }
    join_all(threads, COUNT(threads));
}

MAIN(CASE(flip), CASE(the_budget_bounds_a_call), CASE(a_busy_heap_has_no_fault))
