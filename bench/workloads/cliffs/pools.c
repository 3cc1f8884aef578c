/* The workers of a pool take large requests one at a time, so the program never needs more than one's memory. */
#include "cliff.h"

/* A random worker takes each run of requests. */
static void take_requests(const size_t *p, void (*request)(void *)) {
    const size_t count = p[3], runs = p[4], run_length = p[5];
    struct worker *workers = start_workers(count);
    struct pile pile = pile_of(p);
    struct random random = seeded(22);
    for (size_t run = 0; run < runs; run++) {
        struct worker *worker = &workers[below(&random, count)];
        for (size_t i = 0; i < run_length; i++) run_on(worker, request, &pile);
    }
}

static void pool_peak(const size_t *p) {
    take_requests(p, fill_and_free_job);
    report_figure(peak_mib());
}

static void pool_time(const size_t *p) {
    take_requests(p, fill_and_free_job);
    report_figure(cpu_ms());
}

static void leave_survivors_job(void *pile) {
    fill(pile);
    shuffle(pile);
    thin(pile, 1);
}

static void pool_survivors(const size_t *p) {
    take_requests(p, leave_survivors_job);
    report_figure(peak_mib());
}

static void free_job(void *pile) { thin(pile, 0); }

/* One worker builds a reply, and the next sends and frees it. */
static void pool_pipeline(const size_t *p) {
    const size_t count = p[3];
    struct worker *workers = start_workers(count);
    struct pile pile = pile_of(p);
    for (size_t request = 0; request < p[4]; request++) {
        run_on(&workers[request % count], fill_job, &pile);
        run_on(&workers[(request + 1) % count], free_job, &pile);
    }
    report_figure(peak_mib());
}

const struct workload pool_cliffs[] = {
    {"pool-peak", "MIB LEAST_SIZE MOST_SIZE WORKERS RUNS RUN_LENGTH", pool_peak},
    {"pool-time", "MIB LEAST_SIZE MOST_SIZE WORKERS RUNS RUN_LENGTH", pool_time},
    {"pool-survivors", "MIB LEAST_SIZE MOST_SIZE WORKERS RUNS RUN_LENGTH", pool_survivors},
    {"pool-pipeline", "MIB LEAST_SIZE MOST_SIZE WORKERS REQUESTS", pool_pipeline},
    {0},
};
