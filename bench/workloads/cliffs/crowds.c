/* Hundreds of threads that each hold little. The parameters of most begin with THREADS BLOCKS MOST_SIZE. */
#include "cliff.h"

#include <math.h>
#include <sys/wait.h>

static struct random sizes = {23};

static void open_connection(void *parameters) {
    const size_t *p = parameters;
    for (size_t i = 0; i < p[1]; i++) hold(skewed_size(&sizes, 16, p[2]));
}

static void gather(const size_t *p, void (*job)(void *)) {
    for (size_t thread = 0; thread < p[0]; thread++) on_sleeper(job, (void *)p);
}

static void crowd(const size_t *p) {
    gather(p, open_connection);
    report_figure(held_mib());
}

static void connect_after_handshake(void *parameters) {
    const size_t *p = parameters;
    fill_and_free_job(&(struct pile){.bytes = p[3] * KIB, .least = 16, .most = p[2]});
    open_connection(parameters);
}

/* Each thread was large for a moment. */
static void crowd_once_large(const size_t *p) {
    gather(p, connect_after_handshake);
    report_figure(held_mib());
}

static void connect_and_chat(void *parameters) {
    const size_t *p = parameters;
    open_connection(parameters);
    for (size_t i = 0; i < p[3]; i++) release(hold(skewed_size(&sizes, 16, p[2])));
}

/* Each thread has made many calls, but never held much. */
static void crowd_chatty(const size_t *p) {
    gather(p, connect_and_chat);
    report_figure(held_mib());
}

static void replace_buffers(void *parameters) {
    const size_t *p = parameters, count = p[1];
    size_t **buffers = map_table(count, sizeof *buffers);
    for (size_t step = 0; step < count + p[3]; step++) {
        size_t **buffer = &buffers[step < count ? step : below(&sizes, count)];
        if (*buffer) release(*buffer);
        *buffer = hold(skewed_size(&sizes, 16, p[2]));
    }
}

/* Each thread has replaced its buffers so often that every size has been both plentiful and scarce. */
static void crowd_restless(const size_t *p) {
    gather(p, replace_buffers);
    report_figure(held_mib());
}

struct session {
    size_t **blocks, count, size;
};

static void extend_session(void *argument) {
    struct session *session = argument;
    for (int i = 0; i < 8; i++) session->blocks[session->count++] = hold(session->size);
}

static void close_session(void *argument) {
    for (struct session *session = argument; session->count > 0;) release(session->blocks[--session->count]);
}

/* Sessions grow side by side and most of them close. Where threads share pages, the others pin those. */
static void crowd_thinned(const size_t *p) {
    const size_t count = p[0], steps = p[1], one_in = p[3];
    struct worker *workers = start_workers(count);
    struct session *sessions = map_table(count, sizeof *sessions);
    size_t **blocks = map_table(count * steps * 8, sizeof *blocks);
    for (size_t i = 0; i < count; i++) sessions[i] = (struct session){blocks + i * steps * 8, 0, p[2]};
    for (size_t step = 0; step < steps * count; step++)
        run_on(&workers[step % count], extend_session, &sessions[step % count]);
    for (size_t i = 0; i < count; i++)
        if (i % one_in) run_on(&workers[i], close_session, &sessions[i]);
    malloc_trim(0);
    report_figure(held_mib());
}

/* The parent's wait, at best. */
static void crowd_fork(const size_t *p) {
    gather(p, open_connection);
    double best_ms = INFINITY;
    for (int i = 0; i < 10; i++) {
        uint64_t start = now_ns();
        pid_t child = fork();
        if (child == 0) _exit(0);
        double ms = (now_ns() - start) / 1e6;
        if (child < 0 || waitpid(child, NULL, 0) < 0) fail("cannot fork");
        if (ms < best_ms) best_ms = ms;
    }
    report_figure(best_ms);
}

static void serve_and_trim(void *parameters) {
    const size_t *p = parameters;
    release(hold(skewed_size(&sizes, 16, p[2])));
    malloc_trim(0);
}

/* Any thread may serve a request, and trims after it. */
static void crowd_trim(const size_t *p) {
    struct worker *workers = start_workers(p[0]);
    for (size_t i = 0; i < p[0]; i++) run_on(&workers[i], open_connection, (void *)p);
    double start = cpu_ms();
    for (size_t i = 0; i < p[3]; i++) run_on(&workers[below(&sizes, p[0])], serve_and_trim, (void *)p);
    report_figure(cpu_ms() - start);
}

static void *hammer(void *parameters) {
    const size_t *p = parameters, batch = p[3], least = p[4], most = p[5];
    unsigned char **blocks = map_table(batch, sizeof *blocks);
    struct random random = seeded(24);
    for (size_t done = 0; done < p[6]; done += batch) {
        for (size_t i = 0; i < batch; i++) blocks[i] = new_marked(skewed_size(&random, least, most));
        for (size_t i = 0; i < batch; i++) free(blocks[i]);
    }
    return NULL;
}

/* Four latecomers stay small but are very busy, so they fight over anything that they share. */
static void crowd_busy(const size_t *p) {
    pthread_t busy[4];
    gather(p, open_connection);
    double start = cpu_ms();
    for (int i = 0; i < 4; i++) busy[i] = start_thread(hammer, (void *)p);
    for (int i = 0; i < 4; i++) pthread_join(busy[i], NULL);
    report_figure(cpu_ms() - start);
}

static void *serve_once(void *parameters) {
    const size_t *p = parameters;
    for (size_t i = 0; i < p[1]; i++) release(hold(skewed_size(&sizes, 16, p[2])));
    return NULL;
}

/* A new thread for each request. */
static void crowd_passing(const size_t *p) {
    for (size_t i = 0; i < p[0]; i++) pthread_join(start_thread(serve_once, (void *)p), NULL);
    report_figure(cpu_ms());
}

const struct workload crowd_cliffs[] = {
    {"crowd", "THREADS BLOCKS MOST_SIZE", crowd},
    {"crowd-once-large", "THREADS BLOCKS MOST_SIZE HANDSHAKE_KIB", crowd_once_large},
    {"crowd-chatty", "THREADS BLOCKS MOST_SIZE MESSAGES", crowd_chatty},
    {"crowd-restless", "THREADS BLOCKS MOST_SIZE STEPS", crowd_restless},
    {"crowd-thinned", "THREADS STEPS SIZE ONE_IN", crowd_thinned},
    {"crowd-fork", "THREADS BLOCKS MOST_SIZE", crowd_fork},
    {"crowd-trim", "THREADS BLOCKS MOST_SIZE REQUESTS", crowd_trim},
    {"crowd-busy", "THREADS BLOCKS MOST_SIZE BATCH BUSY_LEAST_SIZE BUSY_MOST_SIZE BUSY_BLOCKS", crowd_busy},
    {"crowd-passing", "THREADS BLOCKS MOST_SIZE", crowd_passing},
    {0},
};
