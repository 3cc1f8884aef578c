#include "scenario.h"

size_t live_bytes;
static struct random shared_random = {7};

size_t *hold(size_t size) {
    if (size < sizeof(size_t)) fail("blocks must have at least 8 bytes");
    size_t *block = memset(checked(malloc(size)), 0x5a, size);
    live_bytes += *block = size;
    return block;
}

void release(size_t *block) {
    live_bytes -= *block;
    free(block);
}

static size_t capacity(const struct pile *pile) { return pile->bytes / pile->least + 1; }

void fill(struct pile *pile) {
    pile->blocks = map_table(capacity(pile), sizeof *pile->blocks);
    pile->count = 0;
    for (size_t filled = 0, size; filled < pile->bytes; filled += size) {
        size = skewed_size(&shared_random, pile->least, pile->most);
        pile->blocks[pile->count++] = hold(size);
    }
}

static void swap(struct pile *pile, size_t one, size_t other) {
    size_t *block = pile->blocks[one];
    pile->blocks[one] = pile->blocks[other];
    pile->blocks[other] = block;
}

void reverse(struct pile *pile) {
    for (size_t i = 0; i < pile->count / 2; i++) swap(pile, i, pile->count - 1 - i);
}

void shuffle(struct pile *pile) {
    for (size_t i = 1; i < pile->count; i++) swap(pile, i, below(&shared_random, i + 1));
}

void thin(struct pile *pile, size_t kept_per_mille) {
    for (size_t i = 0; i < pile->count; i++)
        if (below(&shared_random, 1000) >= kept_per_mille) release(pile->blocks[i]);
    unmap_table(pile->blocks, capacity(pile), sizeof *pile->blocks);
}

void fill_job(void *pile) { fill(pile); }

void fill_and_free_job(void *pile) {
    fill(pile);
    thin(pile, 0);
}

static void *work_in_turns(void *argument) {
    for (struct worker *worker = argument;; sem_post(&worker->done)) {
        while (sem_wait(&worker->turn)) continue;
        worker->work(worker->argument);
    }
    return NULL;
}

static void start_worker(struct worker *worker) {
    sem_init(&worker->turn, 0, 0);
    sem_init(&worker->done, 0, 0);
    start_thread(work_in_turns, worker);
}

struct worker *start_workers(size_t count) {
    struct worker *workers = map_table(count, sizeof *workers);
    for (size_t i = 0; i < count; i++) start_worker(&workers[i]);
    return workers;
}

void run_on(struct worker *worker, void (*work)(void *), void *argument) {
    worker->work = work;
    worker->argument = argument;
    sem_post(&worker->turn);
    while (sem_wait(&worker->done)) continue;
}

void on_sleeper(void (*work)(void *), void *argument) {
    enum { WORKERS_IN_A_TABLE = 1024 };
    static struct worker *table;
    static size_t started;
    if (started % WORKERS_IN_A_TABLE == 0) table = map_table(WORKERS_IN_A_TABLE, sizeof *table);
    struct worker *worker = &table[started++ % WORKERS_IN_A_TABLE];
    start_worker(worker);
    run_on(worker, work, argument);
}
