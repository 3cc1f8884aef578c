/* Memory scenarios: each ends by reporting the bytes that it still holds, and is weighed. None asks for a trim. */
#include "common.h"

#include <semaphore.h>
#include <unistd.h>

/* Threads take turns, so these need no lock. */
static size_t live_bytes;
static struct random shared_random = {7};

/* A block keeps its size in its first word, so that a table of blocks needs only their addresses. */
static size_t *hold(size_t size) {
    if (size < sizeof(size_t)) fail("blocks must have at least 8 bytes");
    size_t *block = memset(checked(malloc(size)), 0x5a, size);
    live_bytes += *block = size;
    return block;
}

static void release(size_t *block) {
    live_bytes -= *block;
    free(block);
}

struct pile {
    size_t bytes, least, most;
    size_t **blocks;
    size_t count;
};

static size_t capacity(const struct pile *pile) { return pile->bytes / pile->least + 1; }

static void fill(struct pile *pile) {
    pile->blocks = map_table(capacity(pile), sizeof *pile->blocks);
    pile->count = 0;
    for (size_t filled = 0, size; filled < pile->bytes; filled += size) {
        size = skewed_size(&shared_random, pile->least, pile->most);
        pile->blocks[pile->count++] = hold(size);
    }
}

/* Frees the blocks but for a random share, which stays allocated for good, and drops the table. */
static void thin(struct pile *pile, size_t kept_per_mille) {
    for (size_t i = 0; i < pile->count; i++)
        if (below(&shared_random, 1000) >= kept_per_mille) release(pile->blocks[i]);
    unmap_table(pile->blocks, capacity(pile), sizeof *pile->blocks);
}

static void report(void) {
    printf("measured live_mib=%.3f\n", (double)live_bytes / MIB);
    wait_for_harness("finished");
}

static void settle_and_report(void) {
    serve_quietly(malloc, free);
    report();
}

struct job {
    void (*work)(void *);
    void *argument;
};
static sem_t job_done;

static void *work_then_sleep(void *argument) {
    struct job *job = argument;
    job->work(job->argument);
    sem_post(&job_done);
    for (;;) pause();
    return NULL;
}

/* Runs a job to its end on a new thread, which then sleeps for good. */
static void on_sleeper(void (*work)(void *), void *argument) {
    static int ready;
    if (!ready++) sem_init(&job_done, 0, 0);
    start_thread(work_then_sleep, &(struct job){work, argument});
    while (sem_wait(&job_done)) continue;
}

/* A full heap dwindles to scattered survivors. */
static void survivors(const size_t *p) {
    struct pile pile = {.bytes = p[0] * MIB, .least = p[1], .most = p[2]};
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

static void fill_job(void *pile) { fill(pile); }

/* The owner of the blocks sleeps while another thread frees them and allocates as much again. */
static void idle_owner(const size_t *p) {
    struct pile pile = {.bytes = p[0] * MIB, .least = p[1], .most = p[2]};
    on_sleeper(fill_job, &pile);
    thin(&pile, 0);
    fill(&pile);
    thin(&pile, 1000);
    settle_and_report();
}

static void fill_and_free_job(void *pile) {
    fill(pile);
    thin(pile, 0);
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
