/* Seeded random operations by threads that take turns, so that a seed repeats. Arguments: seed, phases. */
#include "model.h"

#include <semaphore.h>

#define WORKERS 3
#define TURNS_IN_A_PHASE 12

static struct model model = {.capacity = 2048, .large_odds = 60, .large_bits = 23};
static sem_t turn[WORKERS], done;

static void *take_turn(void *unused) {
    for (uint64_t left = below(&model, 800); left > 0; left--) random_operation(&model);
    if (below(&model, 16) == 0) malloc_trim(0);
    return unused;
}

/* Between its turns a worker sleeps, with whatever it has cached or not yet passed on. */
static void *work(void *own_turn) {
    for (;;) {
        sem_post(&done);
        while (sem_wait(own_turn) != 0) continue;
        take_turn(NULL);
    }
    return NULL;
}

static void wait_for_worker(void) {
    while (sem_wait(&done) != 0) continue;
}

static void run_phase(void) {
    begin_phase(&model);
    for (int i = 0; i < TURNS_IN_A_PHASE; i++) {
        uint64_t who = below(&model, WORKERS + 2);
        if (who < WORKERS) sem_post(&turn[who]), wait_for_worker();
        else if (who == WORKERS) in_thread(take_turn, NULL);
        else take_turn(NULL);
        audit();
    }
    check_all(&model);
}

static void run(void (*checkpoint)(void)) {
    CHECK(on_glibc() || dfwmalloc_audit);
    model.random = atol(arguments[2]);
    for (int i = 0; i < WORKERS; i++) start_thread(work, &turn[i]), wait_for_worker();
    /* glibc keeps a block for each cached thread stack: have it exist before the first checkpoint. */
    in_thread(free_block, NULL);
    checkpoint();
    for (long phases = atol(arguments[3]); phases > 0; phases--) {
        run_phase();
        checkpoint();
    }
    destroy_all(&model);
    checkpoint();
}

/* One line of ADDRESS:USABLE for the test to compare with a dump. */
static void print_blocks(void) {
    static char line[COUNT(model.blocks) * 32];
    char *end = line + sprintf(line, "blocks");
    for (struct block *block = model.blocks; block < model.blocks + model.capacity; block++)
        if (block->start) end += sprintf(end, " %lx:%lx", (uintptr_t)block->start, block->usable);
    pause_at(line);
}

static void alone(void) { run(audit); }
static void with_checkpoints(void) { run(print_blocks); }

MAIN(CASE(alone), CASE(with_checkpoints))
