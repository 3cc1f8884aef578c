/* Many threads, their last moments, and fork. */
#include "check.h"

#include <stdatomic.h>

#define CROWD 10000
static pthread_barrier_t all_alive;
static void *crowd_blocks[CROWD];

static void *join_the_crowd(void *argument) {
    size_t me = (size_t)argument, neighbour = (me + 1) % CROWD;
    void *own = filled(100, me);
    crowd_blocks[me] = filled(16 + me % 300, me);
    pthread_barrier_wait(&all_alive);
    CHECK(holds_only(own, 100, me) && holds_only(crowd_blocks[neighbour], 16 + neighbour % 300, neighbour));
    free(crowd_blocks[neighbour]);
    free(own);
    free(filled(700, me));
    return NULL;
}

static void ten_thousand_threads_at_once(void) {
    static pthread_t threads[CROWD];
    pthread_barrier_init(&all_alive, NULL, CROWD);
    for (size_t i = 0; i < CROWD; i++) threads[i] = start_thread(join_the_crowd, (void *)i);
    join_all(threads, CROWD);
}

static pthread_key_t key;

/* Sets the key again each time, so that it also runs in the last round, after the allocator's own destructor. */
static void allocate_in_destructor(void *block) {
    static __thread int round;
    free(block);
    free(filled(3000, 1));
    if (++round < 4) pthread_setspecific(key, filled(500, 1));
}

static void *live_briefly(void *inherited) {
    free(inherited);
    pthread_setspecific(key, filled(500, 1));
    /* glibc frees this text after all key destructors. */
    CHECK(strerror(-12345));
    return filled(200, 1);
}

static void allocate_in_last_round(void *value) {
    size_t round = (size_t)value;
    if (round < 4) pthread_setspecific(key, (void *)(round + 1));
    else free(filled(3000, 1));
}

static void *allocate_only_when_dying(void *unused) {
    pthread_setspecific(key, (void *)1);
    return unused;
}

static void expect_flat_rss(void *(*body)(void *), long threads) {
    void *handed_on = NULL;
    long long warm = 0;
    for (long i = 0; i < threads; i++) {
        handed_on = in_thread(body, handed_on);
        if (i == threads / 10) warm = resident();
    }
    COMPARE(resident() - warm, <, atol(arguments[3]) * MIB);
}

static void threads_in_sequence_keep_rss_flat(void) {
    free(filled(1, 1));
    CHECK(pthread_key_create(&key, allocate_in_destructor) == 0);
    expect_flat_rss(live_briefly, atol(arguments[2]));
}

/* No destructor of the allocator's can run after such a first call. glibc itself leaks its thread cache here. */
static void first_call_in_the_last_destructor(void) {
    free(filled(1, 1));
    CHECK(pthread_key_create(&key, allocate_in_last_round) == 0);
    expect_flat_rss(allocate_only_when_dying, atol(arguments[2]));
}

static _Atomic(size_t *) shared[512];
static atomic_int stop;

static size_t *sized_block(uint64_t *random) {
    size_t size = random_size(random, 18);
    size_t *block = malloc(sizeof size + size);
    CHECK(block);
    *block = size;
    stamp(block + 1, size, size);
    return block;
}

static void replace(size_t index, size_t *block) {
    size_t *old = atomic_exchange(&shared[index % COUNT(shared)], block);
    CHECK(!old || has_stamp(old + 1, *old, *old));
    free(old);
}

static void *churn_briefly(void *seed) {
    uint64_t random = (uintptr_t)seed;
    for (int i = 0; i < 200; i++) replace(next_random(&random), sized_block(&random));
    return NULL;
}

static void *churn(void *seed) {
    for (char *next = seed; !stop; next += 8) {
        churn_briefly(next);
        /* Threads that start and end take other locks than those that only allocate. */
        if (seed == (void *)0) in_thread(churn_briefly, next);
        if (seed == (void *)1) malloc_trim(0);
    }
    return NULL;
}

static void live_as_the_child(void) {
    alarm(HANG_SECONDS);
    for (size_t i = 0; i < COUNT(shared); i++) replace(i, NULL);
    pthread_t threads[] = {start_thread(churn_briefly, (void *)1), start_thread(churn_briefly, (void *)2)};
    churn_briefly(NULL);
    join_all(threads, COUNT(threads));
    malloc_trim(0);
    audit();
}

static void fork_under_load(int forks, void (*child_ends)(void)) {
    pthread_t threads[3];
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = start_thread(churn, (void *)i);
    for (intptr_t i = 0; i < forks; i++) {
        churn_briefly((void *)i);
        pid_t child = fork();
        if (child == 0) {
            live_as_the_child();
            child_ends();
            _exit(0);
        }
        expect_success(child);
    }
    stop = 1;
    join_all(threads, COUNT(threads));
}

static void fork_a_grandchild(void) {
    pid_t grandchild = fork();
    if (grandchild == 0) churn_briefly(NULL), _exit(0);
    expect_success(grandchild);
}

static void fork_while_threads_allocate(void) { fork_under_load(20, fork_a_grandchild); }

static void *tiny[400000];
static atomic_size_t tiny_freed;

static void *free_tiny_blocks(void *count) {
    for (size_t left = (size_t)count; left > 0 && !stop && tiny_freed < COUNT(tiny); left--) free(tiny[tiny_freed++]);
    return NULL;
}

/* The fork stops the freeing thread with a full batch in hand, and a thread of the child inherits its cache. */
static void child_inherits_a_busy_cache(void) {
    for (int round = 0; round < 5; round++) {
        for (size_t i = 0; i < COUNT(tiny); i++) tiny[i] = malloc(16);
        stop = 0, tiny_freed = 0;
        pthread_t freer = start_thread(free_tiny_blocks, (void *)(COUNT(tiny) - 2000));
        while (tiny_freed == 0) sched_yield();
        pid_t child = fork();
        if (child == 0) in_thread(free_tiny_blocks, (void *)2000), audit(), _exit(0);
        stop = 1;
        join(freer);
        expect_success(child);
        while (tiny_freed < COUNT(tiny)) free(tiny[tiny_freed++]);
    }
}

static pthread_barrier_t step;

static void *allocate_first_in_a_vfork_child(void *freed) {
    pid_t child = vfork();
    if (child == 0) free(filled(100, 1)), _exit(0);
    expect_success(child);
    for (int i = 0; i < 2; i++) pthread_barrier_wait(&step);
    free(*(void **)freed = filled(100, 1));
    for (int i = 0; i < 2; i++) pthread_barrier_wait(&step);
    return NULL;
}

static void *allocate_beside_it(void *freed) {
    pthread_barrier_wait(&step);
    filled(3000, 1);
    for (int i = 0; i < 2; i++) pthread_barrier_wait(&step);
    CHECK(filled(100, 1) != *(void **)freed);
    pthread_barrier_wait(&step);
    return NULL;
}

/* The child's end must not pass for its thread's, or another thread would be given the same cache. */
static void first_call_in_a_vfork_child(void) {
    void *freed;
    pthread_barrier_init(&step, NULL, 2);
    pthread_t first = start_thread(allocate_first_in_a_vfork_child, &freed);
    in_thread(allocate_beside_it, &freed);
    join(first);
}

static void wait_for_a_dump(void) {
    char line[64];
    snprintf(line, sizeof line, "%d %p", getpid(), filled(777, 1));
    pause_at(line);
}

static void forked_child_waits_for_a_dump(void) { fork_under_load(1, wait_for_a_dump); }

/* getline allocates while it holds its stream's lock, and fork takes the lock on the list of streams. */
static void *read_lines(void *unused) {
    while (!stop) {
        char *line = NULL;
        size_t capacity = 0;
        FILE *file = fopen("/proc/self/status", "r");
        CHECK(file && getdelim(&line, &capacity, 0, file) > 0);
        fclose(file);
        free(realloc(line, 200000));
    }
    return unused;
}

static void *flush_streams(void *unused) {
    while (!stop) fflush(NULL);
    return unused;
}

static void *allocate_under_a_stream_lock(void *unused) {
    while (!stop) {
        flockfile(stdout);
        free(stamped(200000, 1));
        funlockfile(stdout);
        sched_yield();
    }
    return unused;
}

static void fork_while_threads_use_stdio(void) {
    pthread_t threads[] = {start_thread(read_lines, NULL), start_thread(flush_streams, NULL),
                           start_thread(allocate_under_a_stream_lock, NULL)};
    for (int i = 0; i < 40; i++) fork_a_grandchild();
    stop = 1;
    join_all(threads, COUNT(threads));
}

static void exit_while_threads_allocate(void) {
    for (size_t i = 0; i < 3; i++) start_thread(churn, (void *)i);
    for (intptr_t i = 0; i < 20; i++) churn_briefly((void *)i);
    exit(0);
}

static void *outlive(void *main_thread) {
    join((pthread_t)main_thread);
    churn_briefly(NULL);
    return NULL;
}

static void main_thread_ends_first(void) {
    churn_briefly(NULL);
    start_thread(outlive, (void *)pthread_self());
    pthread_exit(NULL);
}

static void allocator_starts_no_thread(void) {
    for (intptr_t i = 0; i < 50; i++) churn_briefly((void *)i);
    for (size_t i = 0; i < COUNT(SIZES); i++) free(stamped(SIZES[i], 1));
    malloc_trim(0);
    COMPARE(thread_count(), ==, 1);
}

MAIN(CASE(ten_thousand_threads_at_once), CASE(threads_in_sequence_keep_rss_flat),
     CASE(first_call_in_the_last_destructor), CASE(fork_while_threads_allocate),
     CASE(forked_child_waits_for_a_dump), CASE(fork_while_threads_use_stdio), CASE(exit_while_threads_allocate),
     CASE(child_inherits_a_busy_cache), CASE(main_thread_ends_first), CASE(allocator_starts_no_thread),
     CASE(first_call_in_a_vfork_child))
