/* Sites across threads, fork and dlclose. Each asks for a size of its own, by which the test finds it. */
#include "../dropin/check.h"

#include <link.h>
#include <ucontext.h>

#define THREADS 8
#define KEPT_BY_EACH 100

static void *volatile kept;
static volatile int stopping;

APART static void keep_in_thread(void) { kept = malloc(1001); }
APART static void discard(void) { free(opaque(malloc(1002))); }
APART static void keep_in_parent(void) { kept = malloc(1003); }
APART static void keep_in_child(void) { kept = malloc(1004); }
APART static void keep_in_coroutine(void) { kept = malloc(1005); }

static void *worker(void *unused) {
    for (int i = 0; i < KEPT_BY_EACH; i++) {
        discard();
        keep_in_thread();
    }
    return unused;
}

static void threads(void) {
    pthread_t started[THREADS];
    for (int i = 0; i < THREADS; i++) started[i] = start_thread(worker, NULL);
    join_all(started, THREADS);
    pause_at("ready");
}

static void *load_and_unload(void *unused) {
    while (!stopping) {
        discard();
        void *plugin = dlopen(arguments[2], RTLD_NOW), *block;
        CHECK(plugin);
        (*(void (**)(size_t, void **))dlsym(plugin, "entry"))(1002, &block);
        free(block);
        dlclose(plugin);
    }
    return unused;
}

/* Forks while another thread takes stacks and holds the loader's locks. The last child says its id and waits. */
static void forks(void) {
    keep_in_parent();
    pthread_t busy = start_thread(load_and_unload, NULL);
    for (int left = 50; left >= 0; left--) {
        if (left == 0) stopping = 1;
        pid_t child = fork();
        if (child == 0) {
            alarm(HANG_SECONDS);
            keep_in_child();
            if (left == 0) pause_at_number(getpid());
            _exit(0);
        }
        expect_success(child);
    }
    join(busy);
}

static int hold_the_loader(struct dl_phdr_info *info, size_t size, void *barrier) {
    pthread_barrier_wait(barrier);
    pthread_barrier_wait(barrier);
    return 1;
}

static void *in_the_loader(void *barrier) {
    discard();
    dl_iterate_phdr(hold_the_loader, barrier);
    return NULL;
}

/* fork does not reset the lock of dl_iterate_phdr, so the child must take its call stacks without it. */
static void fork_while_the_loader_is_held(void) {
    void *plugin = dlopen(arguments[2], RTLD_NOW), *block;
    CHECK(plugin);
    void (*entry)(size_t, void **) = *(void (**)(size_t, void **))dlsym(plugin, "entry");
    pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, NULL, 2);
    pthread_t holder = start_thread(in_the_loader, &barrier);
    pthread_barrier_wait(&barrier);
    pid_t child = fork();
    if (child == 0) alarm(HANG_SECONDS), entry(1001, &block), _exit(0);
    pthread_barrier_wait(&barrier);
    expect_success(child);
    join(holder);
}

static void plugins(void) {
    void *first_entry = NULL, *block;
    for (int i = 0; i < 2; i++) {
        void *plugin = dlopen(arguments[2 + i], RTLD_NOW);
        CHECK(plugin);
        void (*entry)(size_t, void **) = *(void (**)(size_t, void **))dlsym(plugin, "entry");
        entry(1001 + i, &block);
        CHECK(dlclose(plugin) == 0);
        if (i == 0) first_entry = entry;
        else pause_at(first_entry == entry ? "same address" : "another address");
    }
}

static void coroutine(void) {
    ucontext_t caller, context;
    CHECK(getcontext(&context) == 0);
    context.uc_stack = (stack_t){.ss_sp = malloc(32 * KIB), .ss_size = 32 * KIB};
    context.uc_link = &caller;
    makecontext(&context, keep_in_coroutine, 0);
    CHECK(swapcontext(&caller, &context) == 0);
    pause_at("ready");
}

static void private_arena(void) {
    void *(*create)(void) = dlsym(RTLD_DEFAULT, "dfwmalloc_new");
    void *(*allocate)(void *, size_t) = dlsym(RTLD_DEFAULT, "dfwmalloc_malloc");
    kept = allocate(create(), 1006);
    pause_at("ready");
}

#ifdef STOP_THE_CLOCK
int clock_gettime(clockid_t clock, struct timespec *now) {
    (void)clock;
    *now = (struct timespec){1, 0};
    return 0;
}
#endif

/* With the clock stopped, the budget for stacks runs out and stays so. */
static void hot_slot(void) {
    for (int i = 0; i < 4; i++) {
        for (int reuses = 0; reuses < 20000; reuses++) discard();
        keep_in_thread();
    }
    keep_in_parent();
    pause_at("ready");
}

/* One block from before the test's pause, and one from after it. */
static void ages(void) {
    keep_in_parent();
    pause_at("waiting");
    keep_in_child();
    pause_at("ready");
}

MAIN(CASE(threads), CASE(forks), CASE(plugins), CASE(coroutine), CASE(private_arena), CASE(hot_slot),
     CASE(ages), CASE(fork_while_the_loader_is_held))
