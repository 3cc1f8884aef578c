/* Mistakes for the debug library to find, and correct programs that it must leave alone.
 * A case's argument is the size of its block. */
#include <dfwmalloc.h>

#include "../dropin/check.h"

#include <sys/syscall.h>

void free_sized(void *block, size_t size);

static size_t size;

__attribute__((noinline)) static char *victim(void) {
    leave_no_core();
    size = atol(arguments[2]);
    char *block = malloc(size); /* allocation */
    return opaque(block);
}

static char *freed_victim(void) {
    char *block = victim();
    free(opaque(block)); /* first free */
    return opaque(block);
}

static char *overrun(char *block) {
    block[size] = 0;
    return block;
}

static void push_through_the_quarantine(void) {
    for (int i = 0; i < 80; i++) free(opaque(malloc(MIB)));
    survived();
}

static void overflow(void) { free(overrun(victim())), survived(); }
static void overflow_in_another_thread(void) { in_thread(free_block, overrun(victim())), survived(); }
static void overflow_then_realloc(void) { opaque(realloc(overrun(victim()), 5)), survived(); }
static void overflow_then_check(void) { dfwmalloc_check(overrun(victim())), survived(); }
static void overflow_then_scan(void) {
    overrun(victim());
    for (int i = 0; i < 1000; i++) dfwmalloc_scan(1);
    survived();
}
static void overflow_then_exit(void) { overrun(victim()), exit(0); }

static void overflow_then_destroy(void) {
    struct dfwmalloc *arena = dfwmalloc_new();
    free(victim());
    overrun(dfwmalloc_malloc(arena, size));
    dfwmalloc_destroy(arena);
    survived();
}

static char *freed_in(struct dfwmalloc *arena) {
    char *block = dfwmalloc_malloc(arena, size);
    dfwmalloc_free(arena, opaque(block));
    for (int i = 0; i < 20; i++) free(opaque(malloc(MIB)));
    return block;
}

/* The first block's place in the quarantine outlasts its arena, and must not stand for the second block. */
static void write_after_free_in_a_reused_arena(void) {
    struct dfwmalloc *arena = dfwmalloc_new();
    free(victim());
    char *first = freed_in(arena);
    dfwmalloc_destroy(arena);
    char *second = freed_in(dfwmalloc_new());
    CHECK(second == first);
    second[0] = 0;
    push_through_the_quarantine();
}

static void overflow_after_shrinking(void) {
    char *block = victim();
    free(overrun(realloc(block, --size)));
    survived();
}

static void underflow(void) {
    char *block = victim();
    block[-1] = 0;
    free(block);
    survived();
}

static void write_after_free(void) {
    char *block = freed_victim();
    block[size - 1] = 0;
    push_through_the_quarantine();
}

static void write_after_free_then_exit(void) { freed_victim()[0] = 0, exit(0); }
static void overflow_after_free(void) { overrun(freed_victim()), push_through_the_quarantine(); }
static void overflow_after_free_then_truncate(void) { overrun(freed_victim()), dfwmalloc_truncate_heap(), survived(); }
static void realloc_after_free(void) { opaque(realloc(freed_victim(), 5)), survived(); }

static void double_free(void) {
    free(freed_victim()); /* second free */
    survived();
}

static void double_free_in_another_thread(void) { in_thread(free_block, freed_victim()), survived(); }

static void double_free_after_the_quarantine(void) {
    char *block = freed_victim();
    dfwmalloc_truncate_heap();
    free(block);
    survived();
}

static void free_inside_a_block(void) { free(opaque(victim() + 1)), survived(); }
static void free_of_a_variable(void) { victim(), free(opaque(&size)), survived(); }
static void free_of_a_wild_pointer(void) { victim(), free(opaque((void *)0x1230)), survived(); }

static void free_with_another_size(void) {
    char *block = victim();
    free_sized(block, size + 1);
    survived();
}

static void to_stdout(const char *text, size_t length, void *stream) {
    free(opaque(malloc(length)));
    fwrite(text, 1, length, stream);
    fflush(stream);
}

static void double_free_with_a_callback(void) {
    dfwmalloc_set_log_callback(to_stdout, stdout);
    double_free();
}

static void faulty_callback(const char *text, size_t length, void *context) { free(opaque(&size)); }

static void double_free_with_a_faulty_callback(void) {
    dfwmalloc_set_log_callback(faulty_callback, NULL);
    double_free();
}

static void patterns(void) {
    char *block = victim();
    CHECK(holds_only(block, size, 0xcd));
    COMPARE(malloc_usable_size(block), ==, size);
    memset(block, 1, size);
    block = realloc(block, size + 100);
    CHECK(holds_only(block, size, 1) && holds_only(block + size, 100, 0xcd));
    free(opaque(block));
    CHECK(holds_only(opaque(block), size + 100, 0xdd));
    char *zeros = calloc(1, size + 100);
    CHECK(zeros != block && holds_only(zeros, size + 100, 0));
}

static void audit_counts_damaged_blocks(void) {
    char *live = victim(), *freed = freed_victim();
    live[size] ^= 1, freed[0] ^= 1;
    COMPARE(dfwmalloc_audit(), ==, 2);
    live[size] ^= 1, freed[0] ^= 1;
}

static void accounts_are_exact(void) {
    struct dfwmalloc_statistics before, after;
    struct dfwmalloc *arena = dfwmalloc_new();
    dfwmalloc_stats(&before);
    void *blocks[] = {malloc(0), malloc(13), calloc(3, 7), realloc(malloc(100000), 100003), aligned_alloc(4096, 1)};
    dfwmalloc_malloc(arena, 1000);
    dfwmalloc_stats(&after);
    COMPARE(after.alloced_bytes - before.alloced_bytes, ==, 101038);
    COMPARE(after.blocks - before.blocks, ==, 6);
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    dfwmalloc_destroy(arena);
    COMPARE(dfwmalloc_alloced_bytes(), ==, before.alloced_bytes);
    dfwmalloc_stats(&after);
    COMPARE(after.peak_bytes, ==, before.alloced_bytes + 101038);
}

static struct dfwmalloc_leak seen[2];

static void note_leak(const struct dfwmalloc_leak *leak, void *count) {
    free(opaque(malloc(1)));
    if (leak->size == 7771 || leak->size == 7772) seen[(*(int *)count)++] = *leak;
}

static void *leak_in_thread(void *thread_id) {
    *(long *)thread_id = syscall(SYS_gettid);
    return malloc(7772);
}

static void leaks_name_thread_and_time(void) {
    long other;
    int count = 0;
    double start = seconds_on(CLOCK_MONOTONIC);
    void *first = malloc(7771);
    usleep(20000);
    COMPARE(dfwmalloc_enable_backtrace(), ==, 0);
    void *second = in_thread(leak_in_thread, &other);
    double elapsed = seconds_on(CLOCK_MONOTONIC) - start;
    COMPARE(dfwmalloc_dump_leaks(note_leak, &count), >=, 2);
    CHECK(count == 2 && seen[0].address == first && seen[1].address == second);
    CHECK(seen[0].thread == getpid() && seen[1].thread == other);
    CHECK(seen[0].depth == 0 && seen[1].depth > 0);
    /* Loose, because the process may be preempted while the clock is being calibrated. */
    COMPARE(seen[1].microseconds - seen[0].microseconds, >, 2000);
    COMPARE(seen[1].microseconds - seen[0].microseconds, <, elapsed * 1e7);
}

static void leaks_name_threads_after_a_bare_fork(void) {
    free(victim());
    pid_t child = syscall(SYS_fork);
    if (child == 0) {
        long thread;
        int count = 0;
        in_thread(leak_in_thread, &thread);
        dfwmalloc_dump_leaks(note_leak, &count);
        CHECK(count == 1 && seen[0].thread == thread);
        _exit(0);
    }
    expect_success(child);
}

static void leak(void) {
    for (size_t i = 0; i < opaque_size(3); i++) opaque(malloc(100)); /* small leak */
    opaque(malloc(5000)); /* large leak */
    free(victim());
    puts("The buffer of this stream is no leak.");
    fclose(stderr);
}

/* The loader's tables then have several parts, which it frees at exit. */
static void many_plugins(void) {
    for (char **path = arguments + 2; *path; path++) CHECK(dlopen(*path, RTLD_NOW));
    void *plugin = dlopen(arguments[2], RTLD_NOW);
    ((void (*)(int))dlsym(plugin, "plugin_exit"))(0);
}

MAIN(CASE(many_plugins), CASE(overflow), CASE(overflow_in_another_thread), CASE(overflow_then_realloc), CASE(overflow_then_check),
     CASE(overflow_then_scan), CASE(overflow_then_exit), CASE(overflow_then_destroy), CASE(overflow_after_shrinking),
     CASE(write_after_free_in_a_reused_arena),
     CASE(leaks_name_threads_after_a_bare_fork),
     CASE(underflow), CASE(write_after_free), CASE(write_after_free_then_exit), CASE(overflow_after_free),
     CASE(overflow_after_free_then_truncate), CASE(realloc_after_free), CASE(double_free),
     CASE(double_free_in_another_thread), CASE(double_free_after_the_quarantine), CASE(free_inside_a_block),
     CASE(free_of_a_variable), CASE(free_of_a_wild_pointer), CASE(free_with_another_size),
     CASE(double_free_with_a_callback), CASE(double_free_with_a_faulty_callback), CASE(patterns),
     CASE(audit_counts_damaged_blocks), CASE(accounts_are_exact), CASE(leaks_name_thread_and_time), CASE(leak))
