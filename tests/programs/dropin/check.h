/* What the test programs share. Nothing here allocates, so it does not disturb the heap under test. */
#ifndef CHECK_H
#define CHECK_H

#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#if !__GLIBC_PREREQ(2, 33)
#define mallinfo2 mallinfo
#endif

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define PAGE ((size_t)4096)
#define COUNT(array) (sizeof(array) / sizeof *(array))
#define HANG_SECONDS 240

/* Keeps a function whole and under its own name, so that it shows in call stacks. */
#if __has_attribute(noipa)
#define APART __attribute__((noipa))
#else
#define APART __attribute__((noinline, used, disable_tail_calls))
#endif

#define FAIL(...)                                                        \
    do {                                                                 \
        char text_[512];                                                 \
        int at_ = snprintf(text_, 200, "%s:%d: ", __FILE__, __LINE__);   \
        at_ += snprintf(text_ + at_, 300, __VA_ARGS__);                  \
        text_[at_++] = '\n';                                             \
        _exit(write(2, text_, at_) < 0 ? 2 : 1);                         \
    } while (0)

#define CHECK(condition)                                                 \
    do {                                                                 \
        if (!(condition)) FAIL("%s (errno %d)", #condition, errno);      \
    } while (0)

/* Ends a case that cannot run here, and has the test say so. */
#define SKIP(reason) _exit(write(2, "SKIPPED: " reason "\n", sizeof "SKIPPED: " reason) < 0)

/* Like CHECK, and shows both numbers. */
#define COMPARE(left, relation, right)                                   \
    do {                                                                 \
        long long left_ = (left), right_ = (right);                      \
        if (!(left_ relation right_))                                    \
            FAIL("%s %s %s: %lld, %lld", #left, #relation, #right, left_, right_); \
    } while (0)

/* One size for each way of serving a request, and both sides of the largest slot. */
static const size_t SIZES[] = {1, 24, 200, 1024, 5000, 40000, 65520, 65521, 300000, 3 * MIB, 70 * MIB};

/* Hides a value from the compiler, which would warn of deliberate misuse or fold it away. */
static inline void *opaque(void *pointer) {
    __asm__ volatile("" : "+r"(pointer));
    return pointer;
}

static inline size_t opaque_size(size_t size) { return (size_t)opaque((void *)size); }

static inline size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static inline int on_glibc(void) { return !getenv("LD_PRELOAD"); }

/* SplitMix64. */
static inline uint64_t next_random(uint64_t *state) {
    uint64_t z = *state += 0x9e3779b97f4a7c15;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
}

/* A size below 2^bits, each order of magnitude equally likely. */
static inline size_t random_size(uint64_t *state, unsigned bits) {
    size_t limit = (size_t)2 << next_random(state) % bits;
    return next_random(state) % limit;
}

static inline void *filled(size_t size, int byte) {
    void *block = malloc(size);
    if (!block) FAIL("malloc(%zu) failed", size);
    return memset(block, byte, size);
}

static inline int holds_only(const void *block, size_t size, int byte) {
    const unsigned char *bytes = (const unsigned char *)block;
    return size == 0 || (bytes[0] == (unsigned char)byte && memcmp(bytes, bytes + 1, size - 1) == 0);
}

/* A stamp covers a small block whole, and both ends of a large one, so that large blocks stay cheap. */
#define STAMPED_END (8 * KIB)

static inline void stamp(void *block, size_t size, int byte) {
    size_t end = smaller(size, STAMPED_END);
    memset(block, byte, end);
    memset((char *)block + size - end, byte, end);
}

static inline int has_stamp(const void *block, size_t size, int byte) {
    size_t end = smaller(size, STAMPED_END);
    return holds_only(block, end, byte) && holds_only((const char *)block + size - end, end, byte);
}

static inline void *stamped(size_t size, int byte) {
    void *block = malloc(size);
    if (!block) FAIL("malloc(%zu) failed", size);
    stamp(block, size, byte);
    return block;
}

/* As much of a file as fits, as a string. */
static inline char *text_of(const char *path, char *text, size_t room) {
    size_t length = 0;
    int file = open(path, O_RDONLY);
    CHECK(file >= 0);
    for (ssize_t got; (got = read(file, text + length, room - 1 - length)) > 0;) length += got;
    close(file);
    text[length] = 0;
    return text;
}

/* The number after `key` in a small file. */
static inline long long number_in(const char *path, const char *key) {
    char text[8192];
    const char *found = strstr(text_of(path, text, sizeof text), key);
    CHECK(found);
    return atoll(found + strlen(key));
}

static inline long long status_bytes(const char *key) { return number_in("/proc/thread-self/status", key) * 1024; }
static inline long long resident(void) { return status_bytes("RssAnon:"); }
static inline long long thread_count(void) { return number_in("/proc/self/status", "Threads:"); }

static inline long long bytes_in_use(void) {
    struct mallinfo2 info = mallinfo2();
    return info.uordblks + info.hblkhd;
}

static inline double seconds_on(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static inline pthread_t start_thread(void *(*body)(void *), void *argument) {
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 128 * KIB);
    COMPARE(pthread_create(&thread, &attributes, body, argument), ==, 0);
    pthread_attr_destroy(&attributes);
    return thread;
}

static inline void *join(pthread_t thread) {
    void *result;
    COMPARE(pthread_join(thread, &result), ==, 0);
    return result;
}

static inline void join_all(const pthread_t *threads, size_t count) {
    for (size_t i = 0; i < count; i++) join(threads[i]);
}

static inline void *in_thread(void *(*body)(void *), void *argument) { return join(start_thread(body, argument)); }

static inline void *free_block(void *block) {
    free(block);
    return NULL;
}

static inline void expect_success(pid_t child) {
    int status;
    CHECK(child > 0);
    while (waitpid(child, &status, 0) < 0) CHECK(errno == EINTR);
    COMPARE(status, ==, 0);
}

/* Tells the test where we are, and waits for its answer. */
static inline void pause_at(const char *line) {
    char byte = 0;
    CHECK(write(1, line, strlen(line)) > 0 && write(1, "\n", 1) == 1);
    while (byte != '\n') CHECK(read(0, &byte, 1) == 1);
}

static inline void pause_at_number(long long number) {
    char line[32];
    snprintf(line, sizeof line, "%lld", number);
    pause_at(line);
}

/* For a case that is meant to abort. */
static inline void leave_no_core(void) { prctl(PR_SET_DUMPABLE, 0); }

/* Ends such a case without the audit and the checks at exit, which are not those under test. */
static inline void survived(void) { _exit(0); }

/* For a program that includes dfwmalloc.h first. */
#ifdef DFWMALLOC_H
static inline struct dfwmalloc_statistics statistics(void) {
    struct dfwmalloc_statistics figures;
    dfwmalloc_stats(&figures);
    return figures;
}
#endif

#ifdef __cplusplus
extern "C"
#endif
size_t dfwmalloc_audit(void) __attribute__((weak));

/* Has the allocator check all its invariants. */
static inline void audit(void) {
    if (dfwmalloc_audit) COMPARE(dfwmalloc_audit(), ==, 0);
}

struct test_case {
    const char *name;
    void (*run)(void);
};
#define CASE(function) {#function, function}

/* The command line: the program, the case's name, then the case's own arguments. */
static char **arguments __attribute__((unused));

#define MAIN(...)                                                        \
    int main(int argc, char **argv) {                                    \
        static const struct test_case cases[] = {__VA_ARGS__};           \
        arguments = argv;                                                \
        alarm(HANG_SECONDS);                                             \
        for (size_t i = 0; argc > 1 && i < COUNT(cases); i++) {          \
            if (strcmp(argv[1], cases[i].name) != 0) continue;           \
            cases[i].run();                                              \
            audit();                                                     \
            return 0;                                                    \
        }                                                                \
        FAIL("the first argument must name a case");                     \
    }

#endif
