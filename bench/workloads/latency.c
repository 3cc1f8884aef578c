/* Workloads that look for the longest wait, by the wall clock. */
#include "common.h"

#include <poll.h>
#include <unistd.h>

static uint64_t slowest_malloc_ns, slowest_free_ns;

static void keep_longest(uint64_t *longest, uint64_t duration) {
    if (duration > *longest) *longest = duration;
}

static void *timed_malloc(size_t size) {
    uint64_t start = now_ns();
    void *block = malloc(size);
    keep_longest(&slowest_malloc_ns, now_ns() - start);
    return block;
}

static void timed_free(void *block) {
    uint64_t start = now_ns();
    free(block);
    keep_longest(&slowest_free_ns, now_ns() - start);
}

static void *new_touched(size_t size) {
    unsigned char *block = checked(timed_malloc(size));
    touch(block, size, PAGE, 1);
    return block;
}

static void report_slowest(void) {
    printf("measured malloc_ms=%.4f free_ms=%.4f\n", slowest_malloc_ns / 1e6, slowest_free_ns / 1e6);
}

/* Random replacement in a heap of constant size. */
static void steady(const size_t *p) {
    const size_t steps = p[0], live = p[1], least = p[2], most = p[3];
    struct random random = seeded(8);
    void **blocks = map_table(live, sizeof *blocks);
    for (size_t step = 0; step < live + steps; step++) {
        size_t index = step < live ? step : below(&random, live);
        if (step >= live) timed_free(blocks[index]);
        blocks[index] = new_touched(skewed_size(&random, least, most));
    }
    report_slowest();
}

/* A heap dwindles to scattered survivors, and light traffic goes on while the allocator gives memory back. */
static void giving_back(const size_t *p) {
    const size_t size = p[1], count = p[0] * MIB / size, kept_per_mille = p[2];
    struct random random = seeded(9);
    void **blocks = map_table(count, sizeof *blocks);
    for (size_t i = 0; i < count; i++) blocks[i] = new_touched(size);
    for (size_t i = 0; i < count; i++)
        if (below(&random, 1000) >= kept_per_mille) timed_free(blocks[i]);
    serve_quietly(timed_malloc, timed_free);
    report_slowest();
}

/* Watches the clock until a byte arrives on stdin. Returns 0 at the end of input. */
static int watch_clock(uint64_t *longest_gap) {
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
    for (uint64_t before = now_ns();;) {
        int ready = poll(&input, 1, 0);
        uint64_t after = now_ns();
        keep_longest(longest_gap, after - before);
        before = after;
        char byte;
        if (ready > 0) return read(STDIN_FILENO, &byte, 1) == 1;
    }
}

/* A heap to dump, with one slot in ten free. The only thread spins, so a gap in its clock is time that it was
 * held. It prints its PID when ready, and answers each byte on stdin with the longest gap since the last. */
static void dump_target(const size_t *p) {
    const size_t size = p[1], count = p[0] * MIB / size;
    struct random random = seeded(10);
    void **blocks = map_table(count, sizeof *blocks);
    for (size_t i = 0; i < count; i++) blocks[i] = new_marked(size);
    for (size_t i = 0; i < count; i++)
        if (below(&random, 10) == 0) free(blocks[i]);
    unmap_table(blocks, count, sizeof *blocks);
    printf("%d\n", getpid());
    for (uint64_t gap = 0; watch_clock(&gap); gap = 0) printf("measured held_ms=%.3f\n", gap / 1e6);
}

const struct workload latency_workloads[] = {
    {"steady", "STEPS LIVE_BLOCKS LEAST_SIZE MOST_SIZE", steady},
    {"giving-back", "MIB SIZE KEPT_PER_MILLE", giving_back},
    {"dump-target", "MIB SIZE", dump_target},
    {0},
};
