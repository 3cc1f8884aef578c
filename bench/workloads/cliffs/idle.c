/* Programs that free much and then do little or nothing. */
#include "cliff.h"

static void free_and_idle(struct pile *pile) {
    thin(pile, 0);
    stay_idle();
    report_figure(held_mib());
}

static void idle_reversed(const size_t *p) {
    struct pile pile = pile_of(p);
    fill(&pile);
    reverse(&pile);
    free_and_idle(&pile);
}

static void idle_shuffled(const size_t *p) {
    struct pile pile = pile_of(p);
    fill(&pile);
    shuffle(&pile);
    free_and_idle(&pile);
}

/* The few blocks that stay lie in many huge pages. */
static void idle_stragglers(const size_t *p) {
    struct pile pile = pile_of(p);
    fill(&pile);
    thin(&pile, p[3]);
    stay_idle();
    report_figure(held_mib());
}

/* The thread that allocated the blocks sleeps while another frees them. */
static void idle_foreign(const size_t *p) {
    struct pile pile = pile_of(p);
    on_sleeper(fill_job, &pile);
    free_and_idle(&pile);
}

static void *fill_and_end(void *pile) {
    fill(pile);
    return NULL;
}

static void idle_orphaned(const size_t *p) {
    struct pile pile = pile_of(p);
    pthread_join(start_thread(fill_and_end, &pile), NULL);
    free_and_idle(&pile);
}

static void repeat_job(const size_t *p, size_t rounds) {
    struct pile pile = pile_of(p);
    for (size_t round = 0; round < rounds; round++) fill_and_free_job(&pile);
}

/* A busy spell shows that memory is reused. Then a request of one block comes now and then, for three seconds. */
static void trickle(const size_t *p) {
    const size_t pause_ms = p[4];
    repeat_job(p, p[3]);
    puts("quiet");
    for (size_t waited = 0; waited < 3000; waited += pause_ms) {
        usleep(pause_ms * 1000);
        release(hold(300));
    }
    report_figure(held_mib());
}

static void idle_after_reuse(const size_t *p) {
    repeat_job(p, p[3]);
    stay_idle();
    report_figure(held_mib());
}

static double *workers_total;

static void serve_and_add_up(const size_t *p) {
    repeat_job(p, 1);
    *workers_total += held_mib();
}

/* What one process may keep is multiplied by the workers of a forking server. */
static void idle_workers(const size_t *p) {
    workers_total = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (workers_total == MAP_FAILED) fail("cannot map a page");
    for (size_t worker = 0; worker < p[3]; worker++)
        if (!succeeds_in_child(serve_and_add_up, p)) fail("a worker failed");
    report_figure(*workers_total);
}

/* Writable address space counts against the commit limit, which decides whether `fork` succeeds. */
static void still_committed(const size_t *p) {
    const size_t count = p[0], size = p[1] * MIB;
    unsigned char **blocks = map_table(count, sizeof *blocks);
    for (size_t i = 0; i < count; i++) blocks[i] = new_marked(size);
    for (size_t i = count; i-- > 0;) free(blocks[i]);
    report_figure(status_mib("VmData:"));
}

const struct workload idle_cliffs[] = {
    {"idle-reversed", "MIB LEAST_SIZE MOST_SIZE", idle_reversed},
    {"idle-shuffled", "MIB LEAST_SIZE MOST_SIZE", idle_shuffled},
    {"idle-stragglers", "MIB LEAST_SIZE MOST_SIZE KEPT_PER_MILLE", idle_stragglers},
    {"idle-foreign", "MIB LEAST_SIZE MOST_SIZE", idle_foreign},
    {"idle-orphaned", "MIB LEAST_SIZE MOST_SIZE", idle_orphaned},
    {"idle-after-reuse", "MIB LEAST_SIZE MOST_SIZE ROUNDS", idle_after_reuse},
    {"trickle", "MIB LEAST_SIZE MOST_SIZE ROUNDS PAUSE_MS", trickle},
    {"idle-workers", "MIB LEAST_SIZE MOST_SIZE WORKERS", idle_workers},
    {"still-committed", "BLOCKS BLOCK_MIB", still_committed},
    {0},
};
