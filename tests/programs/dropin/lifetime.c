/* Allocation at the very start and end of a process. Linked with early_library.c. */
#include "check.h"

extern int early_library_calls;
static void *earliest;

static void before_all_constructors(int argc, char **argv) {
    if (argc > 1 && strcmp(argv[1], "before_start_and_after_exit") == 0) earliest = filled(100, 1);
}
__attribute__((section(".preinit_array"), used)) static void (*preinit)(int, char **) = before_all_constructors;

static void at_exit(void) {
    CHECK(earliest = realloc(earliest, 200000));
    CHECK(holds_only(earliest, 100, 1));
}

/* Streams are flushed after every destructor. */
static ssize_t write_last(void *cookie, const char *text, size_t length) {
    free(cookie);
    free(earliest);
    for (size_t i = 0; i < COUNT(SIZES); i++) free(stamped(SIZES[i], 1));
    return write(1, text, length);
}

static void before_start_and_after_exit(void) {
    COMPARE(early_library_calls, ==, 1);
    atexit(at_exit);
    fputs("stream flushed\n", fopencookie(filled(10, 1), "w", (cookie_io_functions_t){.write = write_last}));
}

static void fork_handlers_may_allocate(void) {
    pid_t child = fork();
    COMPARE(early_library_calls, ==, 3);
    if (child == 0) audit(), _exit(0);
    expect_success(child);
}

MAIN(CASE(before_start_and_after_exit), CASE(fork_handlers_may_allocate))
