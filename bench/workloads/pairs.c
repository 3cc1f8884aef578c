/* Cycles for a malloc and a free: as calls and, on DFWMalloc, inline.
 *
 * Virtual machines often have no cycle counter, and the time stamp counter does not run at the core's speed.
 * So a chain of multiplications, which take three cycles each, is timed between the trials. The fastest
 * trial of each kind counts: interruptions only ever add time. */
#include "common.h"

#include <dfwmalloc_inline.h>

#pragma weak dfwmalloc_inline_prepare
#pragma weak dfwmalloc_inline_unprepared

enum { PAIRS_IN_A_TRIAL = 100000, MULTIPLICATIONS = 300000, CYCLES_PER_MULTIPLICATION = 3 };

static struct malloc_calc precalc;
static size_t size, batch;
static unsigned char **blocks;

static void multiply(void) {
    uint64_t product = 3;
    for (int i = 0; i < MULTIPLICATIONS; i++) __asm__ volatile("imul %0, %0" : "+r"(product));
}

/* Allocates a batch, writing to each block, and frees it in reverse. The count includes these loops. */
#define PAIRS(name, allocate, release)                                        \
    static void name(void) {                                                  \
        const size_t count = batch;                                           \
        unsigned char **const held = blocks;                                  \
        for (size_t done = 0; done < PAIRS_IN_A_TRIAL; done += count) {       \
            for (size_t i = 0; i < count; i++) *(held[i] = checked(allocate)) = 1; \
            for (size_t i = count; i-- > 0;) release;                         \
        }                                                                     \
    }
PAIRS(called_pairs, malloc(size), free(held[i]))
PAIRS(inline_pairs, malloc_precalc(&precalc), free_precalc(&precalc, held[i]))

static void time_trial(void (*trial)(void), uint64_t *fastest_ns) {
    uint64_t start = now_ns();
    trial();
    uint64_t elapsed = now_ns() - start;
    if (elapsed < *fastest_ns) *fastest_ns = elapsed;
}

static void pairs(const size_t *p) {
    batch = p[1], size = p[2];
    if (PAIRS_IN_A_TRIAL % batch) fail("the batch must divide 100000");
    blocks = map_table(batch, sizeof *blocks);
    int has_inline = dfwmalloc_inline_prepare && dfwmalloc_prepare(&precalc, size) == 0;
    uint64_t chain_ns = UINT64_MAX, called_ns = UINT64_MAX, inline_ns = UINT64_MAX;
    for (size_t trial = 0; trial < p[0]; trial++) {
        time_trial(multiply, &chain_ns);
        time_trial(called_pairs, &called_ns);
        if (has_inline) time_trial(inline_pairs, &inline_ns);
    }
    double scale = (double)MULTIPLICATIONS * CYCLES_PER_MULTIPLICATION / chain_ns / PAIRS_IN_A_TRIAL;
    printf("measured called_cycles=%.2f\n", called_ns * scale);
    if (has_inline) printf("measured inline_cycles=%.2f\n", inline_ns * scale);
}

const struct workload pair_workloads[] = {{"pairs", "TRIALS BATCH SIZE", pairs}, {0}};
