/* The same random calls of every kind in each run. Prints ADDRESS:SIZE for the blocks that are left. */
#include "../dropin/check.h"

#define BLOCKS 20000
#define STEPS 400000

static void *blocks[BLOCKS];
static size_t sizes[BLOCKS];

static void churn(void) {
    uint64_t random = 7;
    for (long step = 0; step < STEPS; step++) {
        void **block = &blocks[next_random(&random) % BLOCKS];
        size_t size = 1 + random_size(&random, step % 64 ? 11 : 18);
        /* Phases of growth and decay leave sparse blocks. */
        unsigned choice = next_random(&random) % (step / 50000 % 2 ? 40 : 5);
        if (choice != 0) free(*block);
        switch (choice) {
        case 0: *block = realloc(*block, size); break;
        case 1: *block = calloc(1, size); break;
        case 2: *block = memalign(64, size); break;
        case 3: *block = malloc(size); break;
        default: *block = NULL;
        }
        if (*block) memset(*block, 1, size);
        sizes[block - blocks] = size;
    }
    malloc_trim(0);
    static char line[BLOCKS * 32];
    char *end = line;
    for (size_t i = 0; i < BLOCKS; i++)
        if (blocks[i]) end += sprintf(end, "%zu:%zu ", (size_t)blocks[i], sizes[i]);
    pause_at(line);
}

MAIN(CASE(churn))
