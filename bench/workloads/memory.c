/* Memory scenarios: each ends by reporting the bytes that it still holds, and is weighed. None asks for a trim. */
#include "scenario.h"

static void report(void) {
    printf("measured live_mib=%.3f\n", (double)live_bytes / MIB);
    wait_for_harness("finished");
}

static void settle_and_report(void) {
    serve_quietly(malloc, free);
    report();
}

/* A full heap dwindles to scattered survivors. */
static void survivors(const size_t *p) {
    struct pile pile = pile_of(p);
    fill(&pile);
    thin(&pile, p[3]);
    settle_and_report();
}

/* Each phase uses blocks twice the size of the last, and leaves survivors. */
static void phases(const size_t *p) {
    for (size_t phase = 0, size = p[2]; phase < p[1]; phase++, size *= 2) {
        struct pile pile = {.bytes = p[0] * MIB, .least = size, .most = size};
        fill(&pile);
        thin(&pile, p[3]);
    }
    settle_and_report();
}

/* The owner of the blocks sleeps while another thread frees them and allocates as much again. */
static void idle_owner(const size_t *p) {
    struct pile pile = pile_of(p);
    on_sleeper(fill_job, &pile);
    thin(&pile, 0);
    fill(&pile);
    thin(&pile, 1000);
    settle_and_report();
}

/* The threads of a pool each do one large job, one after another. */
static void take_turns(const size_t *p) {
    struct pile pile = {.bytes = p[0] * MIB, .least = p[2], .most = p[3]};
    for (size_t thread = 0; thread < p[1]; thread++) on_sleeper(fill_and_free_job, &pile);
    settle_and_report();
}

static void hold_a_few_job(void *parameters) {
    const size_t *p = parameters;
    for (size_t i = 1; i <= p[1]; i++) hold(i * p[2]);
}

/* Many threads each hold a few blocks, all of different sizes. */
static void many_threads(const size_t *p) {
    for (size_t thread = 0; thread < p[0]; thread++) on_sleeper(hold_a_few_job, (void *)p);
    report();
}

/* A buffer doubles by malloc, copy and free; after each step a lasting block is allocated. */
static void doubling(const size_t *p) {
    const size_t final_size = p[0] * MIB, steps = p[1], lasting_size = p[2];
    size_t size = final_size >> steps;
    size_t *buffer = hold(size);
    for (size_t step = 0; step < steps; step++, size *= 2) {
        size_t *larger = hold(2 * size);
        memcpy(larger + 1, buffer + 1, size - sizeof *buffer);
        release(buffer);
        buffer = larger;
        hold(lasting_size);
    }
    settle_and_report();
}

const struct workload memory_workloads[] = {
    {"survivors", "MIB LEAST_SIZE MOST_SIZE KEPT_PER_MILLE", survivors},
    {"phases", "MIB PHASES FIRST_SIZE KEPT_PER_MILLE", phases},
    {"idle-owner", "MIB LEAST_SIZE MOST_SIZE", idle_owner},
    {"take-turns", "MIB THREADS LEAST_SIZE MOST_SIZE", take_turns},
    {"many-threads", "THREADS BLOCKS SIZE_STEP", many_threads},
    {"doubling", "FINAL_MIB STEPS LASTING_SIZE", doubling},
    {0},
};
