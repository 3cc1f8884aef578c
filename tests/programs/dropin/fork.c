/* fork, while another thread allocates under a lock that fork needs. Linked with locking_library.c. */
#include "check.h"

#include <semaphore.h>
#include <stdatomic.h>

extern pthread_mutex_t library_mutex;
extern void (*library_prepares)(void);

static sem_t has_lock, fork_began;
static atomic_int stop;
static void *old_blocks[COUNT(SIZES)], *new_blocks[COUNT(SIZES)], *of_other_thread[3000], *aligned, *zeroed;

static void *fill_in_other_thread(void *unused) {
    for (size_t i = 0; i < COUNT(of_other_thread); i++) of_other_thread[i] = filled(48, 9);
    return unused;
}

static void *allocate_once(void *unused) {
    free(filled(100, 1));
    return unused;
}

/* Each kind of call, for each way of serving a request. */
static void make_every_call(void) {
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        CHECK(malloc_usable_size(old_blocks[i]) >= SIZES[i]);
        size_t size = smaller(SIZES[i], 4 * MIB);
        CHECK(old_blocks[i] = realloc(old_blocks[i], 2 * size + 100));
        CHECK(holds_only(old_blocks[i], smaller(size, STAMPED_END), i));
        free(stamped(SIZES[i], 1));
        new_blocks[i] = stamped(SIZES[i], i);
    }
    for (size_t i = 0; i < COUNT(of_other_thread); i++) free(of_other_thread[i]);
    CHECK((aligned = aligned_alloc(MIB, 100)) && (uintptr_t)aligned % MIB == 0);
    CHECK((zeroed = calloc(1, 100000)) && holds_only(zeroed, 100000, 0));
    CHECK(!malloc(opaque_size((size_t)1 << 60)) && errno == ENOMEM);
    in_thread(allocate_once, NULL);
    malloc_trim(0);
    CHECK(mallinfo().arena > 0);
}

static void use_what_was_allocated(void) {
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        CHECK(has_stamp(new_blocks[i], SIZES[i], i) && malloc_usable_size(new_blocks[i]) >= SIZES[i]);
        CHECK(new_blocks[i] = realloc(new_blocks[i], SIZES[i] + 5000));
        CHECK(has_stamp(new_blocks[i], SIZES[i], i));
        free(new_blocks[i]), free(old_blocks[i]);
    }
    free(aligned), free(zeroed);
    in_thread(allocate_once, NULL);
    audit();
}

static void announce_fork(void) { sem_post(&fork_began); }

static void fork_and_use_the_blocks(void *(*holder)(void *)) {
    long long before = 0;
    for (int round = 0; round < 3; round++) {
        for (size_t i = 0; i < COUNT(SIZES); i++) old_blocks[i] = stamped(SIZES[i], i);
        in_thread(fill_in_other_thread, NULL);
        library_prepares = announce_fork;
        pthread_t thread = start_thread(holder, NULL);
        sem_wait(&has_lock);
        pid_t child = fork();
        use_what_was_allocated();
        if (child == 0) _exit(0);
        expect_success(child);
        join(thread);
        /* Nothing that was freed during the fork is lost. */
        malloc_trim(0);
        if (round > 0) COMPARE(bytes_in_use(), <, before + 20000);
        before = bytes_in_use();
    }
}

static void *hold_the_mutex(void *unused) {
    pthread_mutex_lock(&library_mutex);
    sem_post(&has_lock);
    sem_wait(&fork_began);
    make_every_call();
    pthread_mutex_unlock(&library_mutex);
    return unused;
}

static void allocation_under_a_fork_handlers_mutex(void) { fork_and_use_the_blocks(hold_the_mutex); }

/* fflush(NULL) holds glibc's lock on the list of streams, which fork takes after all handlers. */
static ssize_t write_slowly(void *cookie, const char *text, size_t length) {
    sem_post(&has_lock);
    sem_wait(&fork_began);
    /* The allocator's handler comes next. The case holds either way, but shows more once that has run. */
    usleep(20000);
    make_every_call();
    return length;
}

static void *hold_a_lock_of_glibc(void *unused) {
    static FILE *stream;
    if (!stream) stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_slowly});
    CHECK(fputc('x', stream) == 'x' && fflush(NULL) == 0);
    return unused;
}

static void allocation_under_a_lock_of_glibc(void) { fork_and_use_the_blocks(hold_a_lock_of_glibc); }

static void *open_pipes(void *unused) {
    while (!stop) {
        FILE *streams[12];
        for (size_t i = 0; i < COUNT(streams); i++) CHECK(streams[i] = popen("", "r"));
        for (size_t i = 0; i < COUNT(streams); i++) pclose(streams[i]);
    }
    return unused;
}

static void *churn_under_the_mutex(void *seed) {
    static void *blocks[64];
    for (uint64_t state = (uintptr_t)seed; !stop; usleep(1)) {
        pthread_mutex_lock(&library_mutex);
        size_t i = next_random(&state) % COUNT(blocks), size = random_size(&state, 19) + 1;
        CHECK(!blocks[i] || *(char *)blocks[i] == (char)i);
        CHECK(blocks[i] = realloc(blocks[i], size));
        stamp(blocks[i], size, i);
        pthread_mutex_unlock(&library_mutex);
    }
    return NULL;
}

static void *fork_often(void *unused) {
    for (int i = 0; i < atoi(arguments[2]); i++) {
        pid_t child = fork();
        if (child == 0) free(stamped(200000, 1)), audit(), _exit(0);
        expect_success(child);
    }
    return unused;
}

static void fork_twice_at_once_beside(void *(*work)(void *)) {
    /* The shells that popen starts need not run on the library. */
    unsetenv("LD_PRELOAD");
    pthread_t threads[] = {start_thread(work, (void *)1), start_thread(work, (void *)2)};
    pthread_t forker = start_thread(fork_often, NULL);
    fork_often(NULL);
    join(forker);
    stop = 1;
    join_all(threads, COUNT(threads));
}

/* Since glibc 2.41, popen allocates under a lock that fork takes. */
static void fork_beside_popen(void) { fork_twice_at_once_beside(open_pipes); }

static void fork_beside_a_busy_library(void) { fork_twice_at_once_beside(churn_under_the_mutex); }

MAIN(CASE(allocation_under_a_fork_handlers_mutex), CASE(allocation_under_a_lock_of_glibc), CASE(fork_beside_popen),
     CASE(fork_beside_a_busy_library))
