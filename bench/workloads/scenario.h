/* The parts of memory scenarios: piles of blocks, and threads that take turns. Only one thread at a time may
 * use piles. */
#pragma once
#include "common.h"

#include <semaphore.h>

/* What `hold` has handed out and `release` has not taken back. */
extern size_t live_bytes;

/* A block that is written whole. It keeps its size in its first word, so a table needs only its address. */
size_t *hold(size_t size);
void release(size_t *block);

struct pile {
    size_t bytes, least, most;
    size_t **blocks;
    size_t count;
};

/* Describes a pile by three parameters in a row: MIB LEAST_SIZE MOST_SIZE. */
static inline struct pile pile_of(const size_t *p) {
    return (struct pile){.bytes = p[0] * MIB, .least = p[1], .most = p[2]};
}

void fill(struct pile *pile);
void reverse(struct pile *pile);
void shuffle(struct pile *pile);

/* Frees the blocks but for a random share, which stays allocated for good, and drops the table. */
void thin(struct pile *pile, size_t kept_per_mille);

/* Jobs for a worker, whose argument is a pile. */
void fill_job(void *pile);
void fill_and_free_job(void *pile);

/* A thread that sleeps between its jobs, and never ends. */
struct worker {
    sem_t turn, done;
    void (*work)(void *);
    void *argument;
};

struct worker *start_workers(size_t count);

/* Runs a job to its end on the worker. */
void run_on(struct worker *worker, void (*work)(void *), void *argument);

/* Runs a job to its end on a new thread, which then sleeps for good. */
void on_sleeper(void (*work)(void *), void *argument);
