/* The functions of dfwmalloc.h that concern the whole heap, on every variant. */
#include <dfwmalloc.h>

#include "../dropin/check.h"

static void version(void) {
    COMPARE(dfwmalloc_version(), ==, DFWMALLOC_VERSION);
    CHECK(strcmp(dfwmalloc_version_string(), DFWMALLOC_VERSION_STRING) == 0);
    COMPARE(sizeof(struct dfwmalloc_statistics), ==, 192);
}

static void figures_follow_each_allocation(void) {
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        size_t before = dfwmalloc_alloced_bytes();
        void *block = stamped(SIZES[i], 1);
        COMPARE(dfwmalloc_check(block), ==, malloc_usable_size(block));
        COMPARE(dfwmalloc_alloced_bytes() - before, ==, dfwmalloc_check(block));
        struct dfwmalloc_statistics now = statistics();
        COMPARE(now.alloced_bytes, ==, dfwmalloc_alloced_bytes());
        COMPARE(now.heap_size, ==, dfwmalloc_heap_size());
        COMPARE(now.usable_bytes, >=, now.alloced_bytes);
        COMPARE(now.heap_size, >=, now.usable_bytes + now.cached_bytes + now.dirty_bytes);
        free(block);
        COMPARE(dfwmalloc_alloced_bytes(), ==, before);
    }
    COMPARE(dfwmalloc_check(NULL), ==, 0);
}

static void *blocks[20000];

static void *free_some(void *count) {
    for (size_t i = 0; i < (size_t)count; i++) free(blocks[i]);
    return NULL;
}

static void truncating_gives_pages_back(void) {
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(1000, 1);
    long long full = resident();
    free_some((void *)COUNT(blocks));
    dfwmalloc_truncate_heap();
    COMPARE(full - resident(), >, 16 * MIB);
    COMPARE(statistics().cached_bytes, ==, 0);
}

static pthread_barrier_t barrier;

static void *free_three_and_wait(void *unused) {
    free_some((void *)3);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return NULL;
}

static void foreign_frees_are_finished(void) {
    for (int i = 0; i < 3; i++) blocks[i] = malloc(64);
    pthread_barrier_init(&barrier, NULL, 2);
    pthread_t thread = start_thread(free_three_and_wait, NULL);
    pthread_barrier_wait(&barrier);
    struct dfwmalloc_statistics before = statistics();
    dfwmalloc_free_foreign();
    COMPARE(before.cached_bytes - statistics().cached_bytes, ==, 3 * 64);
    COMPARE(statistics().usable_bytes, ==, before.usable_bytes);
    pthread_barrier_wait(&barrier);
    join(thread);
}

static void only_the_debug_library_lists_leaks(void) {
    COMPARE(dfwmalloc_dump_leaks(NULL, NULL), ==, -1);
    COMPARE(dfwmalloc_log_leaks(), ==, -1);
    COMPARE(dfwmalloc_enable_backtrace(), ==, -1);
}

/* It allocates, as a callback may. */
static void to_stdout(const char *text, size_t length, void *context) {
    char *copy = memcpy(malloc(length), text, length);
    CHECK(context == &barrier && write(1, copy, length) == (ssize_t)length);
    free(copy);
}

static void dump_to_callback(void) {
    dfwmalloc_set_log_callback(to_stdout, &barrier);
    COMPARE(dfwmalloc_efficiency(), ==, atoi(arguments[2]));
    dfwmalloc_set_log_callback(NULL, NULL);
    COMPARE(dfwmalloc_efficiency(), ==, atoi(arguments[2]));
}

static char *victim(void) {
    leave_no_core();
    return opaque(malloc(atol(arguments[2])));
}

static void check_freed(void) {
    char *block = victim();
    free(opaque(block));
    dfwmalloc_check(block);
}

static void check_inside(void) { dfwmalloc_check(victim() + 16); }
static void check_variable(void) { victim(), dfwmalloc_check(&barrier); }

MAIN(CASE(version), CASE(figures_follow_each_allocation), CASE(truncating_gives_pages_back),
     CASE(foreign_frees_are_finished), CASE(only_the_debug_library_lists_leaks), CASE(dump_to_callback),
     CASE(check_freed), CASE(check_inside), CASE(check_variable))
