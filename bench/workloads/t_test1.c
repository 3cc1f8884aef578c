/* The pattern of the classic t-test1: threads make runs of frees and runs of allocations over random bins.
 * Sizes are uniform, about half of the bins are full, and every page of a new block is touched. */
#include "common.h"

#include <malloc.h>

enum { LONGEST_RUN = 30, REALLOC_BELOW = 2000 };
/* Of 1,024 allocations, 4 are memalign, 16 calloc, 80 realloc if the old block is small, the rest malloc. */
enum { CHOICES = 1024, MEMALIGN_END = 4, CALLOC_END = 20, REALLOC_END = 100 };

struct bin {
    unsigned char *block;
    size_t size;
};

struct worker {
    pthread_t thread;
    size_t seed, actions, bins, most;
    uint64_t checksum;
};

static unsigned empty_bin(struct bin *bin) {
    unsigned first = bin->block ? read_and_free(bin->block) : 0;
    *bin = (struct bin){0};
    return first;
}

static void fill_bin(struct bin *bin, struct random *random, size_t most) {
    size_t size = 1 + below(random, most), choice = below(random, CHOICES);
    if (choice >= CALLOC_END && choice < REALLOC_END && bin->size < REALLOC_BELOW) {
        bin->block = realloc(bin->block, size);
    } else {
        if (bin->block) free(bin->block);
        bin->block = choice < MEMALIGN_END ? memalign((size_t)16 << 2 * choice, size)
                     : choice < CALLOC_END ? calloc(1, size)
                                           : malloc(size);
    }
    bin->size = size;
    touch(checked(bin->block), size, PAGE, (unsigned char)size);
}

static void *work(void *argument) {
    struct worker *worker = argument;
    const size_t count = worker->bins, most = worker->most, actions = worker->actions;
    struct random random = seeded(worker->seed);
    struct bin *bins = map_table(count, sizeof *bins);
    uint64_t checksum = 0;
    for (size_t i = 0; i < count; i++)
        if (below(&random, 2)) fill_bin(&bins[i], &random, most);
    for (size_t done = 0; done < actions;) {
        for (size_t run = below(&random, LONGEST_RUN); run > 0; run--, done++)
            checksum += empty_bin(&bins[below(&random, count)]);
        for (size_t run = below(&random, LONGEST_RUN); run > 0; run--, done++)
            fill_bin(&bins[below(&random, count)], &random, most);
    }
    for (size_t i = 0; i < count; i++) checksum += empty_bin(&bins[i]);
    unmap_table(bins, count, sizeof *bins);
    worker->checksum += checksum;
    return NULL;
}

static void t_test1(const size_t *p) {
    const size_t actions = p[0], generations = p[1], count = p[2], bins = p[3], most = p[4];
    struct worker *workers = map_table(count, sizeof *workers);
    uint64_t checksum = 0;
    for (size_t generation = 0; generation <= generations; generation++)
        for (size_t i = 0; i < count; i++) {
            if (generation > 0) {
                pthread_join(workers[i].thread, NULL);
                checksum += workers[i].checksum;
            }
            if (generation == generations) continue;
            workers[i] =
                (struct worker){.seed = generation * count + i, .actions = actions, .bins = bins, .most = most};
            workers[i].thread = start_thread(work, &workers[i]);
        }
    print_checksum(checksum);
}

const struct workload t_test1_workloads[] = {
    {"t-test1", "ACTIONS GENERATIONS THREADS BINS MOST_SIZE", t_test1},
    {0},
};
