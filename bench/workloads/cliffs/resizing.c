/* Blocks that shrink, grow or must be aligned. */
#include "cliff.h"

/* Each message is read into a generous buffer, which is then cut to its length. */
static void cut_to_length(const size_t *p, size_t most_written) {
    const size_t count = p[0], capacity = p[1], least = p[2], most = p[3];
    struct random random = seeded(25);
    for (size_t i = 0; i < count; i++) {
        size_t length = skewed_size(&random, least, most);
        void *buffer = memset(checked(malloc(capacity)), 1, length < most_written ? length : most_written);
        checked(realloc(buffer, length));
    }
}

static void cut_memory(const size_t *p) {
    cut_to_length(p, SIZE_MAX);
    report_figure(held_mib());
}

static void cut_time(const size_t *p) {
    cut_to_length(p, CACHE_LINE);
    report_figure(cpu_ms());
}

/* Full arrays all shrink a little at a time, and new data should then fit into what they gave up. */
static void dwindle(const size_t *p) {
    struct pile pile = pile_of(p);
    fill(&pile);
    for (size_t step = 0; step < p[3]; step++)
        for (size_t i = 0; i < pile.count; i++) {
            size_t size = *pile.blocks[i] -= *pile.blocks[i] / 8;
            pile.blocks[i] = checked(realloc(pile.blocks[i], size));
        }
    fill(&(struct pile){.bytes = pile.bytes / 2, .least = 100, .most = 1000});
    report_figure(held_mib());
}

/* Advice on the middle of a block splits its mapping, which `mremap` then refuses to move. That must not slow
 * down the many buffers that come and go afterwards. */
static void grow_advised(const size_t *p) {
    const size_t count = p[0], size = p[1], secret_size = 36 * MIB;
    char **buffers = map_table(count, sizeof *buffers);
    for (size_t round = 0; round < p[2]; round++) {
        for (size_t i = 0; i < count; i++) buffers[i] = checked(malloc(size));
        hold(size);
        for (size_t i = count; i-- > 0;) free(buffers[i]);
        unsigned char *secret = new_marked(secret_size);
        if (madvise((void *)((uintptr_t)(secret + secret_size / 2) & -(uintptr_t)PAGE), MIB, MADV_DONTDUMP))
            fail("madvise failed");
        free(checked(realloc(secret, 2 * secret_size)));
    }
    report_figure(cpu_ms());
}

/* Several logs grow in turn, a record at a time. */
static void append_in_turn(const size_t *p) {
    const size_t count = p[0], final_size = p[1] * MIB, record = p[2];
    unsigned char **logs = map_table(count, sizeof *logs);
    for (size_t size = record; size <= final_size; size += record)
        for (size_t i = 0; i < count; i++) {
            logs[i] = checked(realloc(logs[i], size));
            memset(logs[i] + size - record, 1, record);
        }
}

static void append_peak(const size_t *p) {
    append_in_turn(p);
    report_figure(peak_mib());
}

static void append_time(const size_t *p) {
    append_in_turn(p);
    report_figure(cpu_ms());
}

/* A full buffer goes back and forth between two sizes. */
static void breathe(const size_t *p) {
    const size_t small = p[0] * KIB, large = p[1] * KIB;
    unsigned char *buffer = (unsigned char *)hold(small);
    for (size_t i = 0; i < p[2]; i++) {
        buffer = checked(realloc(buffer, large));
        memset(buffer + small, 1, large - small);
        buffer = checked(realloc(buffer, small));
    }
    report_figure(cpu_ms());
}

/* Random replacement among aligned blocks, with a small lasting record after each. */
static void aligned(const size_t *p) {
    const size_t steps = p[0], live = p[1], alignment = p[2], least = p[3], most = p[4];
    struct random random = seeded(26);
    void **blocks = map_table(live, sizeof *blocks);
    for (size_t step = 0; step < live + steps; step++) {
        void **block = &blocks[step < live ? step : below(&random, live)];
        size_t size = skewed_size(&random, least, most);
        free(*block);
        if (posix_memalign(block, alignment, size) || (uintptr_t)*block % alignment) fail("no aligned block");
        touch(*block, size, PAGE, 1);
        hold(24);
    }
    report_figure(peak_mib());
}

const struct workload resizing_cliffs[] = {
    {"cut-memory", "MESSAGES CAPACITY LEAST_LENGTH MOST_LENGTH", cut_memory},
    {"cut-time", "MESSAGES CAPACITY LEAST_LENGTH MOST_LENGTH", cut_time},
    {"dwindle", "MIB LEAST_SIZE MOST_SIZE STEPS", dwindle},
    {"grow-advised", "BUFFERS SIZE ROUNDS", grow_advised},
    {"append-peak", "LOGS FINAL_MIB RECORD_SIZE", append_peak},
    {"append-time", "LOGS FINAL_MIB RECORD_SIZE", append_time},
    {"breathe", "SMALL_KIB LARGE_KIB ROUNDS", breathe},
    {"aligned", "STEPS LIVE_BLOCKS ALIGNMENT LEAST_SIZE MOST_SIZE", aligned},
    {0},
};
