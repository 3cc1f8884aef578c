/* Code of the program that runs in the middle of a call to the allocator. A deadlock ends in the alarm. */
#include "filter.h"

#include <sys/time.h>

static volatile sig_atomic_t forks, in_child;

static void fork_now(int signal) {
    int saved = errno;
    (void)signal;
    pid_t child = fork();
    if (child == 0) in_child = 1;
    else expect_success(child), forks++;
    errno = saved;
}

/* glibc allows this while there is one thread. The child returns into the call that was interrupted. */
static void fork_in_a_signal_handler(void) {
    signal(SIGPROF, fork_now);
    setitimer(ITIMER_PROF, &(struct itimerval){{0, 2000}, {0, 2000}}, NULL);
    while (forks < 15 && !in_child) free(opaque(malloc(5000))), free(opaque(malloc(100000)));
    signal(SIGPROF, SIG_IGN);
    for (int i = 0; i < 100; i++) free(filled(5000, 1));
}

static void *to_clean_up[COUNT(SIZES)];

static void clean_up(void) {
    for (size_t i = 0; i < COUNT(SIZES); i++) free(to_clean_up[i]), free(stamped(SIZES[i] + 3000, 1));
}

static void exit_now(int signal, siginfo_t *info, void *context) {
    static volatile sig_atomic_t exiting;
    (void)signal, (void)info;
    if (!exiting++) exit(0);
    ((ucontext_t *)context)->uc_mcontext.gregs[REG_RAX] = -EINVAL;
}

/* POSIX forbids it, yet many programs do it on SIGINT, and glibc takes no lock while there is one thread. The
 * filter raises the signal in the middle of a call. */
static void exit_in_a_signal_handler(void) {
    void *freed = filled(100000, 1);
    for (size_t i = 0; i < COUNT(SIZES); i++) to_clean_up[i] = stamped(SIZES[i], 1);
    free(freed);
    atexit(clean_up);
    sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = exit_now, .sa_flags = SA_SIGINFO | SA_NODEFER}, NULL);
    filter_call(SYS_madvise, SECCOMP_RET_TRAP);
    malloc_trim(0);
    FAIL("no signal came");
}

static void report_crash(int signal) {
    (void)signal;
    free(stamped(100000, 1));
    _exit(0);
}

/* Crash reporters allocate, and the fault may have been found under a lock. */
static void abort_handler_may_allocate(void) {
    void *blocks[12];
    signal(SIGABRT, report_crash);
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(2000, 1);
    free(opaque(blocks[5]));
    free(blocks[8]);
    free(blocks[5]);
    malloc_trim(0);
    FAIL("the double free went unnoticed");
}

#ifdef REPLACE_CLOCK
/* Like libfaketime, which reads its settings with stdio. */
int clock_gettime(clockid_t clock, struct timespec *time) {
    static __thread int busy;
    if (!busy) busy = 1, free(opaque(malloc(100000))), busy = 0;
    return syscall(SYS_clock_gettime, clock, time);
}
#endif

/* Changing between sizes makes the allocator give pages back and take them again. */
static void replaced_clock_may_allocate(void) {
    static void *blocks[1000];
    for (int round = 0; round < 6; round++) {
        size_t size = round % 2 ? 200000 : 4000, count = 4000000 / size;
        for (size_t i = 0; i < count; i++) blocks[i] = stamped(size, 1);
        for (size_t i = 0; i < count; i++) free(blocks[i]);
    }
}

MAIN(CASE(fork_in_a_signal_handler), CASE(exit_in_a_signal_handler), CASE(abort_handler_may_allocate),
     CASE(replaced_clock_may_allocate))
