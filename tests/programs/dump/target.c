/* A process to inspect. It says "ready", then obeys one command a line and answers each with one line. */
#include "../dropin/check.h"

#include <poll.h>
#include <sys/auxv.h>

#define DUMP_SIGNAL (SIGRTMIN + 5)

static long first, second, third; /* the arguments of the command */
static char answer[64];
static pthread_barrier_t pair;
static void *serve(void *);

/* Writes to `second` blocks of `first` bytes, and keeps one in `third`. */
static void fragment(void) {
    char **blocks = malloc(second * sizeof *blocks);
    for (long i = 0; i < second; i++) memset(blocks[i] = malloc(first), 1, first);
    for (long i = 0; i < second; i++)
        if (i % third) free(blocks[i]);
    free(blocks);
}

static void *fragment_then_sleep(void *unused) {
    fragment();
    pthread_barrier_wait(&pair);
    for (;;) pause();
}

static void fragment_in_sleeper(void) {
    start_thread(fragment_then_sleep, NULL);
    pthread_barrier_wait(&pair);
}

/* Holds `second` untouched blocks of `first` bytes. */
static void hold(void) {
    void *last = NULL;
    for (long i = 0; i < second; i++) CHECK(last = malloc(first));
    sprintf(answer, "%p", last);
}

/* The same, in a new private arena. */
static void hold_in_private_arena(void) {
    void *arena = ((void *(*)(void))dlsym(RTLD_DEFAULT, "dfwmalloc_new"))();
    void *(*allocate)(void *, size_t) = dlsym(RTLD_DEFAULT, "dfwmalloc_malloc");
    for (long i = 0; i < second; i++) CHECK(allocate(arena, first));
}

static void read_zeros(void) {
    volatile char *block = calloc(1, first);
    for (long i = 0; i < first; i += 4096) CHECK(block[i] == 0);
    sprintf(answer, "%p", (void *)block);
}

/* Swaps blocks of all kinds with other threads, and checks their contents and errno. */
static void churn_a_while(unsigned *seed) {
    static size_t *shared[4096];
    for (int round = 0; round < 2000; round++) {
        unsigned random = rand_r(seed);
        size_t words = 2 + random % (random % 2003 == 0 ? 9000000 : random % 101 == 0 ? 50000 : 100);
        size_t *block = malloc(words * sizeof *block);
        block[0] = block[words - 1] = words;
        *(volatile int *)&errno = 4242;
        size_t *old = __atomic_exchange_n(&shared[rand_r(seed) % 4096], block, __ATOMIC_ACQ_REL);
        CHECK(!old || old[old[0] - 1] == old[0]);
        free(old);
        CHECK(*(volatile int *)&errno == 4242);
    }
}

static void *churn_for_ever(void *unused) {
    for (unsigned seed = gettid();;) churn_a_while(&seed);
    return NULL;
}

static void churn_in_thread(void) { start_thread(churn_for_ever, NULL); }

/* The main thread gets the signals, so they land inside malloc and free. An empty line ends it. */
static void churn(void) {
    puts("churning");
    struct pollfd input = {0, POLLIN, 0};
    for (unsigned seed = 1; poll(&input, 1, 0) != 1;) churn_a_while(&seed);
    CHECK(getchar() == '\n');
}

/* Waits for an empty line, and tells whether a signal came meanwhile. */
static void wait_in_poll(void) {
    sigset_t all, before;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, &before);
    puts("polling");
    struct pollfd input = {0, POLLIN, 0};
    strcpy(answer, ppoll(&input, 1, NULL, &before) == 1 ? "undisturbed" : "interrupted");
    sigprocmask(SIG_SETMASK, &before, NULL);
    CHECK(getchar() == '\n');
}

static void block(void) {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
}

static void pending(void) {
    sigset_t set;
    sigpending(&set);
    strcpy(answer, sigismember(&set, DUMP_SIGNAL) ? "pending" : "none");
}

static void *exit_on_any_signal(void *unused) {
    sigset_t all;
    sigfillset(&all);
    first = gettid();
    pthread_barrier_wait(&pair);
    int number;
    sigwait(&all, &number);
    _exit(number);
}

static void wait_for_any_signal(void) {
    block();
    start_thread(exit_on_any_signal, NULL);
    pthread_barrier_wait(&pair);
    sprintf(answer, "%ld", first);
}

/* Another thread serves. This one exits when it takes signal `first`, or any signal for 0. */
static void wait_for_signal_in_main(void) {
    sigset_t set;
    if (first) sigemptyset(&set), sigaddset(&set, first);
    else sigfillset(&set);
    start_thread(serve, NULL);
    pthread_sigmask(SIG_BLOCK, &set, NULL);
    int number;
    sigwait(&set, &number);
    _exit(number);
}

static void unblock(void) {
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
}

/* As a server's worker does. With `second`, the process stays open to its new user. */
static void drop_root(void) {
    CHECK(setgid(first) == 0 && setuid(first) == 0 && prctl(PR_SET_DUMPABLE, second) == 0);
}

static void reset(void) { signal(DUMP_SIGNAL, SIG_DFL); }
static void ignore(void) { signal(DUMP_SIGNAL, SIG_IGN); }
static void do_nothing(int number) {}
static void replace_handler(void) { signal(DUMP_SIGNAL, do_nothing); }
static void exit_with_signal(int number) { exit(number); }
static void exit_on_signal(void) { signal(first, exit_with_signal); }

/* An alternate stack with 2 KiB to spare, and a guard page below it. */
static void small_signal_stack(void) {
    size_t frame = getauxval(AT_MINSIGSTKSZ), size = (frame ? frame : 4096) + 2048;
    char *pages = mmap(NULL, 4096 + size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(mprotect(pages, 4096, PROT_NONE) == 0);
    CHECK(sigaltstack(&(stack_t){.ss_sp = pages + 4096, .ss_size = size}, NULL) == 0);
}

static void use_up_descriptors(void) {
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){16, 16});
    while (dup(0) >= 0) {}
}

static void close_descriptors(void) {
    for (int descriptor = 3; descriptor < 1024; descriptor++) close(descriptor);
}

/* The child answers with its id, and obeys the commands that follow. */
static void hand_over_to_child(void) {
    if (fork()) {
        wait(NULL);
        _exit(0);
    }
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    sprintf(answer, "%d", getpid());
}

static void become_daemon(void) {
    if (fork()) exit(0);
    setsid();
    if (fork()) exit(0);
    sprintf(answer, "%d", getpid());
}

static void run_a_child(void) {
    if (!fork()) exit(0);
    wait(NULL);
    CHECK(system("true") == 0);
}

static void end_main_thread(void) {
    start_thread(serve, NULL);
    pthread_exit(NULL);
}

static void efficiency(void) { ((void (*)(void))dlsym(RTLD_DEFAULT, "dfwmalloc_efficiency"))(); }
static void raise_dump_signal(void) { raise(DUMP_SIGNAL); }
static void poke(void) { memset((void *)first, third, second); }
static void leave(void) { exit(first); }
static void leave_at_once(void) { _exit(first); }

static void dump_core(void) {
    struct rlimit limit;
    getrlimit(RLIMIT_CORE, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_CORE, &limit);
    abort();
}

static const struct { const char *name; void (*run)(void); } commands[] = {
    {"fragment", fragment}, {"fragment-in-sleeper", fragment_in_sleeper}, {"hold", hold},
    {"read-zeros", read_zeros}, {"churn", churn}, {"churn-in-thread", churn_in_thread}, {"poll", wait_in_poll},
    {"block", block}, {"pending", pending}, {"sigwait", wait_for_any_signal}, {"reset", reset},
    {"ignore", ignore}, {"replace-handler", replace_handler}, {"exit-on", exit_on_signal},
    {"small-signal-stack", small_signal_stack}, {"use-up-descriptors", use_up_descriptors},
    {"close-descriptors", close_descriptors}, {"fork", hand_over_to_child}, {"run-a-child", run_a_child},
    {"end-main-thread", end_main_thread}, {"efficiency", efficiency}, {"raise", raise_dump_signal},
    {"hold-in-private-arena", hold_in_private_arena},
    {"sigwait-in-main", wait_for_signal_in_main}, {"unblock", unblock}, {"drop-root", drop_root},
    {"daemon", become_daemon},
    {"poke", poke}, {"exit", leave}, {"_exit", leave_at_once}, {"abort", dump_core},
};

static void *serve(void *unused) {
    char line[256], name[256];
    puts("ready");
    while (fgets(line, sizeof line, stdin)) {
        CHECK(sscanf(line, "%s %li %li %li", name, &first, &second, &third) >= 1);
        strcpy(answer, "ok");
        size_t i = 0;
        while (strcmp(commands[i].name, name)) CHECK(++i < COUNT(commands));
        commands[i].run();
        puts(answer);
    }
    exit(0);
}

int main(void) {
    /* With buffers of its own, stdio leaves the heap alone. */
    static char input[256], output[256];
    setvbuf(stdin, input, _IOFBF, sizeof input);
    setvbuf(stdout, output, _IOLBF, sizeof output);
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    pthread_barrier_init(&pair, NULL, 2);
    serve(NULL);
}
