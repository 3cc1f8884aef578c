/* Programs that need again what they freed, which are worst for an allocator that gives memory back at once. */
#include "cliff.h"

/* Something lasting that is allocated at the peak keeps glibc from shrinking its heap, as in most programs. */
static void serve(struct pile pile) {
    fill(&pile);
    hold(PAGE);
    thin(&pile, 0);
}

/* Requests of equal size, with a pause after each. */
static void sawtooth(const size_t *p) {
    for (size_t round = 0; round < p[3]; round++) {
        serve(pile_of(p));
        usleep(p[4]);
    }
    report_figure(cpu_ms());
}

/* Each request is larger than any before it. */
static void rising(const size_t *p) {
    struct pile pile = pile_of(p);
    for (size_t round = 1; round <= p[3]; round++) {
        pile.bytes = p[0] * MIB * round / p[3];
        serve(pile);
    }
    report_figure(cpu_ms());
}

/* Many small requests come between two large ones, so what was learned may be forgotten. */
static void rare_peaks(const size_t *p) {
    struct pile large = pile_of(p), small = large;
    small.bytes /= 100;
    for (size_t round = 0; round < p[3]; round++) {
        serve(large);
        for (size_t i = 0; i < p[4]; i++) serve(small);
    }
    report_figure(cpu_ms());
}

/* Requests alternate between small blocks and large ones, so what is kept for one does not fit the next. */
static void alternate(const size_t *p) {
    struct pile small = pile_of(p), large = {.bytes = small.bytes, .least = p[3], .most = p[3]};
    for (size_t round = 0; round < p[4]; round++)
        for (size_t i = 0; i < p[5]; i++) fill_and_free_job(round % 2 ? &large : &small);
}

static void alternating_time(const size_t *p) {
    alternate(p);
    report_figure(cpu_ms());
}

static void alternating_peak(const size_t *p) {
    alternate(p);
    report_figure(peak_mib());
}

/* One scratch buffer is taken and freed over and over, after a large free has used up what may be kept. */
static void scratch_after_free(const size_t *p) {
    struct pile pile = pile_of(p);
    fill(&pile);
    thin(&pile, 20);
    double start = cpu_ms();
    for (size_t i = 0; i < p[4]; i++) release(hold(p[3]));
    report_figure(cpu_ms() - start);
}

/* Frees in random order leave single pages free, each of which could cost a system call. */
static void scattered_frees(const size_t *p) {
    struct pile pile = pile_of(p);
    fill(&pile);
    shuffle(&pile);
    thin(&pile, 100);
    report_figure(cpu_ms());
}

/* A queue whose length swings between empty and full, with the oldest message freed first. */
static void tides(const size_t *p) {
    const size_t longest = p[0], least = p[1], most = p[2];
    struct random random = seeded(21);
    size_t **queue = map_table(longest, sizeof *queue), head = 0, tail = 0;
    for (size_t tide = 0; tide < p[3]; tide++) {
        const bool is_rising = tide % 2 == 0;
        while (is_rising ? tail - head < longest : tail > head) {
            if (tail == head || below(&random, 4) < (is_rising ? 3 : 1)) {
                if (tail - head < longest) queue[tail++ % longest] = hold(skewed_size(&random, least, most));
            } else {
                release(queue[head++ % longest]);
            }
        }
    }
    report_figure(cpu_ms());
}

const struct workload reuse_cliffs[] = {
    {"sawtooth", "MIB LEAST_SIZE MOST_SIZE ROUNDS PAUSE_US", sawtooth},
    {"rising", "FINAL_MIB LEAST_SIZE MOST_SIZE ROUNDS", rising},
    {"rare-peaks", "MIB LEAST_SIZE MOST_SIZE ROUNDS SMALL_REQUESTS", rare_peaks},
    {"alternating-time", "MIB LEAST_SIZE MOST_SIZE LARGE_SIZE PHASES REQUESTS", alternating_time},
    {"alternating-peak", "MIB LEAST_SIZE MOST_SIZE LARGE_SIZE PHASES REQUESTS", alternating_peak},
    {"scratch-after-free", "MIB LEAST_SIZE MOST_SIZE SCRATCH_SIZE STEPS", scratch_after_free},
    {"scattered-frees", "MIB LEAST_SIZE MOST_SIZE", scattered_frees},
    {"tides", "LONGEST_QUEUE LEAST_SIZE MOST_SIZE TIDES", tides},
    {0},
};
