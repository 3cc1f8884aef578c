/* Threads that come and go, trade blocks and fork, until standard input closes. Argument: microseconds of rest. */
#include "model.h"

#include <stdatomic.h>

#define LANES 6

/* Models pass from thread to thread, so most blocks are freed by a thread that did not allocate them. */
static struct model models[2 * LANES];
static _Atomic(struct model *) shelf[COUNT(models)];
static atomic_long operations, threads, forks;
static atomic_int stop;
static long rest;

static struct model *borrow(uint64_t *random) {
    struct model *model = NULL;
    while (!model) model = atomic_exchange(&shelf[next_random(random) % COUNT(shelf)], NULL);
    return model;
}

static void *operate(void *argument) {
    struct model *model = argument;
    if (below(model, 8) == 0) begin_phase(model);
    for (int i = 0; i < 500; i++) random_operation(model);
    operations += 500;
    return NULL;
}

/* The child takes over every model that no thread was changing at the fork. */
static void fork_and_check(struct model *own) {
    pid_t child = fork();
    if (child == 0) {
        alarm(HANG_SECONDS);
        pthread_t thread = start_thread(operate, own);
        for (size_t i = 0; i < COUNT(shelf); i++)
            if (shelf[i]) destroy_all(shelf[i]);
        join(thread);
        destroy_all(own);
        _exit(0);
    }
    expect_success(child);
    forks++;
}

static void *live(void *seed) {
    uint64_t random = (uintptr_t)seed;
    for (uint64_t turns = 1 + next_random(&random) % 30; turns > 0 && !stop; turns--) {
        struct model *model = borrow(&random);
        operate(model);
        switch (next_random(&random) % 100) {
        case 0: fork_and_check(model); break;
        case 1: malloc_trim(0); break;
        case 2: check_all(model); break;
        case 3: CHECK(mallinfo2().arena > 0); break;
        }
        shelf[model - models] = model;
        if (rest) usleep(rest);
    }
    return NULL;
}

static void *run_lane(void *unused) {
    while (!stop) in_thread(live, (void *)++threads);
    return unused;
}

static void until_input_closes(void) {
    pthread_t lanes[LANES];
    char byte;
    rest = atol(arguments[2]);
    for (size_t i = 0; i < COUNT(models); i++) {
        models[i] = (struct model){.capacity = 512, .random = i, .large_odds = 100, .large_bits = i ? 22 : 27};
        shelf[i] = &models[i];
        begin_phase(&models[i]);
    }
    for (int i = 0; i < LANES; i++) lanes[i] = start_thread(run_lane, NULL);
    /* Each line asks for the counts, and puts off the alarm. */
    while (read(0, &byte, 1) == 1) {
        alarm(HANG_SECONDS);
        dprintf(1, "%ld %ld %ld %lld\n", operations, threads, forks, resident());
    }
    stop = 1;
    join_all(lanes, LANES);
    for (size_t i = 0; i < COUNT(models); i++) destroy_all(&models[i]);
    COMPARE(bytes_in_use(), <, 4 * MIB);
}

MAIN(CASE(until_input_closes))
