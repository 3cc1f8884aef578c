/* What all workloads share.
 *
 * A workload talks to the harness on stdout:
 *   measured NAME=VALUE ...   figures
 *   quiet                     the heavy part is over, so the next run may start
 *   filled, finished          the harness may now look at its memory, and answers with a byte on stdin
 * Every other line is a result, which must be the same on all allocators. */
#pragma once
#define _GNU_SOURCE
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define MIB ((size_t)1 << 20)
enum { CACHE_LINE = 64, PAGE = 4096 };

/* Keeps a workload's own shared records apart, also under adjacent-line prefetch. */
#define OWN_LINES _Alignas(2 * CACHE_LINE)

struct workload {
    const char *name;
    /* The names of the whole numbers that `run` receives, separated by single spaces. */
    const char *parameters;
    void (*run)(const size_t *parameters);
};

/* Each list ends with an entry that has no name. */
extern const struct workload single_thread_workloads[], thread_workloads[], handover_workloads[],
    t_test1_workloads[], memory_workloads[], returning_workloads[], latency_workloads[], pair_workloads[],
    roomy_cliffs[], idle_cliffs[], reuse_cliffs[], pool_cliffs[], crowd_cliffs[], resizing_cliffs[],
    expectation_cliffs[];

_Noreturn void fail(const char *message);
pthread_t start_thread(void *(*body)(void *), void *argument);

/* Zeroed room for a workload's own records, which stays out of the allocator under test. */
void *map_table(size_t count, size_t item_size);
void unmap_table(void *table, size_t count, size_t item_size);

void print_checksum(uint64_t checksum);

/* Prints the line, and waits for a byte on stdin or for its end. */
void wait_for_harness(const char *line);

/* Two seconds in which the program does little: it serves one small request every 10 ms. */
void serve_quietly(void *(*allocate)(size_t), void (*release)(void *));

/* A linear congruential generator: one multiplication, so that the allocator dominates the time. */
struct random {
    uint64_t state;
};

static inline struct random seeded(uint64_t seed) { return (struct random){(seed + 1) * 0x9e3779b97f4a7c15}; }

static inline uint64_t random_32_bits(struct random *random) {
    random->state = random->state * 6364136223846793005u + 1442695040888963407u;
    return random->state >> 32;
}

/* Uniform in [0, limit), for a limit of at most 2^32. */
static inline size_t below(struct random *random, size_t limit) { return random_32_bits(random) * limit >> 32; }

/* In [least, most], with small sizes more frequent, as in real programs: half lie in the first quarter. */
static inline size_t skewed_size(struct random *random, size_t least, size_t most) {
    uint64_t uniform = random_32_bits(random);
    return least + ((uniform * uniform >> 32) * (most - least + 1) >> 32);
}

static inline void *checked(void *block) {
    if (__builtin_expect(!block, 0)) fail("out of memory");
    return block;
}

static inline void touch(unsigned char *bytes, size_t size, size_t stride, unsigned char value) {
    for (size_t offset = 0; offset < size; offset += stride) bytes[offset] = value;
    bytes[size - 1] = value;
}

/* A new block whose first and last bytes hold the low byte of its size. */
static inline unsigned char *new_marked(size_t size) {
    unsigned char *block = checked(malloc(size));
    block[0] = block[size - 1] = (unsigned char)size;
    return block;
}

/* Frees a block and returns its first byte. */
static inline unsigned read_and_free(unsigned char *block) {
    unsigned first = block[0];
    free(block);
    return first;
}

static inline uint64_t now_ns(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (uint64_t)t.tv_sec * 1000000000 + t.tv_nsec;
}
