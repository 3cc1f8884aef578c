/* Buffers that are far larger than what is written to them, beside memory that is written whole. */
#include "cliff.h"

static void fill_for_good(size_t bytes, size_t size) {
    for (size_t filled = 0; filled < bytes; filled += size) hold(size);
}

/* Each round loads some data and then opens connections, whose buffers get a short message. */
static void roomy(const size_t *p) {
    const size_t rounds = p[0], buffers = p[3], size = p[4], written = p[5];
    for (size_t round = 0; round < rounds; round++) {
        fill_for_good(p[1] * KIB, p[2]);
        for (size_t i = 0; i < buffers; i++) memset(checked(malloc(size)), 1, written);
    }
    report_figure(held_mib());
}

/* Zeroed buffers take the place of full ones. */
static void roomy_after_free(const size_t *p) {
    struct pile pile = pile_of(p);
    fill_and_free_job(&pile);
    for (size_t i = 0; i < pile.count; i++) *(char *)checked(calloc(1, pile.most)) = 1;
    report_figure(held_mib());
}

/* A hash table that was sized for far more entries than it gets. */
static void roomy_table(const size_t *p) {
    const size_t size = p[0] * MIB, entries = p[1];
    struct random random = seeded(20);
    fill_for_good(p[2] * MIB, p[2] * MIB);
    char *table = checked(calloc(1, size));
    for (size_t i = 0; i < entries; i++) table[below(&random, size)] = 1;
    report_figure(held_mib());
}

const struct workload roomy_cliffs[] = {
    {"roomy", "ROUNDS DATA_KIB DATA_SIZE BUFFERS BUFFER_SIZE WRITTEN", roomy},
    {"roomy-after-free", "MIB LEAST_SIZE MOST_SIZE", roomy_after_free},
    {"roomy-table", "TABLE_MIB ENTRIES DATA_MIB", roomy_table},
    {0},
};
