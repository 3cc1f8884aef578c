/* Fails each memory system call of a workload in turn, in a traced child. Prints how many calls it failed. */
#include "filter.h"
#include "model.h"

#include <sys/ptrace.h>
#include <sys/user.h>

static struct model model = {.capacity = 48, .random = 7, .large_odds = 4, .large_bits = 22, .may_fail = 1};

/* Shared with the child, which ends the failures to show that it recovers. */
static volatile int *failures_over;

static void *operate(void *unused) {
    model.favourite_size = 3000;
    model.percent_frees = 35;
    for (int i = 0; i < 70; i++) random_operation(&model);
    return unused;
}

static void resize_a_huge_block(void) {
    static const size_t sizes[] = {70 * MIB, 150 * MIB, 400 * MIB, 80 * MIB, 100000};
    char *block = NULL;
    for (size_t i = 0; i < COUNT(sizes); i++) {
        errno = 0;
        char *resized = realloc(opaque(block), sizes[i]);
        CHECK(resized || errno == ENOMEM);
        if (block) CHECK(holds_only(resized ? resized : block, PAGE, 6));
        if (resized) block = memset(resized, 6, PAGE), block[sizes[i] - 1] = 6;
    }
    free(block);
}

/* The thread brings its stack, so that starting it needs no mapping. It may still need a block. */
static void operate_in_thread(void) {
    static _Alignas(4096) char stack[256 * KIB];
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, stack, sizeof stack);
    if (pthread_create(&thread, &attributes, operate, NULL) == 0) join(thread);
}

static void workload(void) {
    operate(NULL);
    malloc_trim(0);
    operate_in_thread();
    resize_a_huge_block();
    destroy_all(&model);
    malloc_trim(0);
    *failures_over = 1;
    model.may_fail = 0;
    operate(NULL);
    destroy_all(&model);
}

static void stop_at_each(long call) {
    CHECK(ptrace(PTRACE_TRACEME, 0, 0, 0) == 0);
    raise(SIGSTOP);
    filter_call(call, SECCOMP_RET_TRACE);
}

static void fail_current_call(pid_t thread, int error) {
    struct user_regs_struct registers;
    CHECK(ptrace(PTRACE_GETREGS, thread, 0, &registers) == 0);
    registers.orig_rax = -1;
    registers.rax = -error;
    CHECK(ptrace(PTRACE_SETREGS, thread, 0, &registers) == 0);
}

/* Fails the calls numbered `first` to `last`. Returns whether the workload got as far as `first`. */
static int run_failing(long call, int error, long first, long last) {
    int status;
    long seen = 0;
    *failures_over = 0;
    pid_t child = fork();
    if (child == 0) stop_at_each(call), workload(), _exit(0);
    CHECK(waitpid(child, &status, 0) == child && WIFSTOPPED(status));
    CHECK(ptrace(PTRACE_SETOPTIONS, child, 0, PTRACE_O_TRACESECCOMP | PTRACE_O_TRACECLONE | PTRACE_O_EXITKILL) == 0);
    for (pid_t thread = child; thread != child || WIFSTOPPED(status); thread = waitpid(-1, &status, __WALL)) {
        CHECK(thread > 0);
        if (!WIFSTOPPED(status)) continue;
        if (status >> 16 == PTRACE_EVENT_SECCOMP && !*failures_over && ++seen >= first && seen <= last)
            fail_current_call(thread, error);
        int signal = WSTOPSIG(status);
        ptrace(PTRACE_CONT, thread, 0, signal == SIGTRAP || signal == SIGSTOP ? 0 : signal);
    }
    if (status != 0) FAIL("wait status %#x with calls %ld to %ld failing", status, first, last);
    return seen >= first;
}

/* Each call fails alone, and then with all that follow it, which defeats any retry. */
static void fail_in_turn(long call, int error) {
    long number = 1;
    failures_over = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (; run_failing(call, error, number, number); number++) run_failing(call, error, number, INT32_MAX);
    COMPARE(number, >, 1);
    printf("%ld\n", number - 1);
}

static void each_mmap(void) { fail_in_turn(SYS_mmap, ENOMEM); }
static void each_mremap(void) { fail_in_turn(SYS_mremap, ENOMEM); }
static void each_munmap(void) { fail_in_turn(SYS_munmap, ENOMEM); }
static void each_madvise(void) { fail_in_turn(SYS_madvise, EINVAL); }

/* The calls that docs/compatibility.md lets a sandbox refuse. */
static void optional_calls_refused(void) {
    static const long calls[] = {SYS_madvise, SYS_mremap, SYS_mincore, SYS_membarrier, SYS_getrandom, SYS_tgkill};
    static volatile int unused;
    for (size_t i = 0; i < COUNT(calls); i++) filter_call(calls[i], SECCOMP_RET_ERRNO | EPERM);
    failures_over = &unused;
    model.may_fail = 0;
    workload();
}

MAIN(CASE(each_mmap), CASE(each_mremap), CASE(each_munmap), CASE(each_madvise), CASE(optional_calls_refused))
