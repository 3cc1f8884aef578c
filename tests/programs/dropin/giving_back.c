/* When freed memory returns to the kernel. The test sets DFWMALLOC_PURGE_DELAY_MS and DFWMALLOC_BACKGROUND. */
#include "check.h"

#define HEAP (32 * MIB)
static long long baseline;

/* Frees all but one in 128 of many small blocks, and all but the last of some regular allocations. */
static void *build_and_thin(void *unused) {
    static void *small[HEAP / 2 / 256], *regular[HEAP / 2 / (128 * KIB)];
    for (size_t i = 0; i < COUNT(small); i++) small[i] = filled(256, 1);
    for (size_t i = 0; i < COUNT(regular); i++) regular[i] = filled(128 * KIB, 1);
    for (size_t i = 0; i < COUNT(small); i++)
        if (i % 128) free(small[i]);
    for (size_t i = 0; i + 1 < COUNT(regular); i++) free(regular[i]);
    return unused;
}

/* The first rounds show that the program uses memory again, so that `free` leaves the pages for time to take. */
static void *leave_survivors(void *unused) {
    static void *blocks[HEAP / 256];
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(256, 1);
        for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    }
    return build_and_thin(unused);
}

static void start(void) {
    baseline = resident();
    leave_survivors(NULL);
}

static int given_back(void) { return resident() - baseline < (long long)HEAP / 3; }

static void stay_idle(void) { usleep(2000); }

static void use_only_the_fast_path(void) {
    for (int i = 0; i < 2000; i++) free(opaque(malloc(256)));
    stay_idle();
}

/* Time is the subject here. A busy machine can only delay the result, and the alarm bounds the wait. */
static void wait_until_given_back(void (*activity)(void)) {
    double deadline = seconds_on(CLOCK_MONOTONIC) + 30;
    while (!given_back()) {
        if (seconds_on(CLOCK_MONOTONIC) > deadline) FAIL("%lld bytes are still resident", resident() - baseline);
        activity();
    }
}

static void quiet_program_gives_back(void) {
    start();
    wait_until_given_back(use_only_the_fast_path);
    COMPARE(thread_count(), ==, 1);
}

static void *leave_survivors_and_sleep(void *done) {
    leave_survivors(NULL);
    pthread_barrier_wait(done);
    pause();
    return NULL;
}

static void gives_back_for_a_sleeping_thread(void) {
    static pthread_barrier_t done;
    baseline = resident();
    pthread_barrier_init(&done, NULL, 2);
    start_thread(leave_survivors_and_sleep, &done);
    pthread_barrier_wait(&done);
    wait_until_given_back(use_only_the_fast_path);
}

static void memory_stays_until_trim(void) {
    start();
    for (double end = seconds_on(CLOCK_MONOTONIC) + 1.2; seconds_on(CLOCK_MONOTONIC) < end;) use_only_the_fast_path();
    COMPARE(resident() - baseline, >, HEAP - HEAP / 8);
    COMPARE(malloc_trim(0), ==, 1);
    CHECK(given_back());
}

static void idle_program_gives_back(void) {
    start();
    wait_until_given_back(stay_idle);
    COMPARE(thread_count(), ==, 2);
}

static void idle_child_gives_back(void) {
    free(filled(100, 1));
    pid_t child = fork();
    if (child == 0) idle_program_gives_back(), _exit(0);
    expect_success(child);
}

/* A thread of ours that left the signal unblocked would take it, and the process would die. */
static void background_thread_takes_no_signal(void) {
    sigset_t signals;
    idle_program_gives_back();
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    kill(getpid(), SIGTERM);
    COMPARE(sigwaitinfo(&signals, NULL), ==, SIGTERM);
}

static void *give_back_after(void *main_thread) {
    join((pthread_t)main_thread);
    /* Long enough for the background thread to see that no thread has allocated. */
    usleep(50000);
    start();
    wait_until_given_back(stay_idle);
    return NULL;
}

/* It happens in a child, because a process that has only our thread left would not even take the alarm. */
static void process_ends_with_its_last_thread(void) {
    pid_t child = fork();
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        start_thread(give_back_after, (void *)pthread_self());
        pthread_exit(NULL);
    }
    expect_success(child);
}

MAIN(CASE(quiet_program_gives_back), CASE(gives_back_for_a_sleeping_thread), CASE(memory_stays_until_trim),
     CASE(idle_program_gives_back), CASE(idle_child_gives_back), CASE(background_thread_takes_no_signal),
     CASE(process_ends_with_its_last_thread))
