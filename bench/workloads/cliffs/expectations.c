/* What programs have come to expect of glibc. A figure of 1 for a case that can fail means that it did. */
#include "cliff.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

/* Sizes of every kind, on two threads, through timed passes and a trim. */
static void tour(const size_t *p) {
    for (size_t size = 64; size <= p[0] * MIB; size *= 16) {
        struct pile pile = {.bytes = p[0] * MIB, .least = size, .most = 2 * size};
        on_sleeper(fill_job, &pile);
        thin(&pile, 50);
    }
    serve_quietly(malloc, free);
    malloc_trim(0);
}

#define KILL_ON(call) \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS)

/* These are the calls outside systemd's @system-service that an allocator might want. As under systemd, the
 * filter is in place before the program starts. */
static void start_tour_filtered(const size_t *p) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        KILL_ON(mincore), KILL_ON(pkey_alloc), KILL_ON(pkey_mprotect), KILL_ON(perf_event_open),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    if (setrlimit(RLIMIT_CORE, &(struct rlimit){0}) || prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter))
        fail("cannot install a filter");
    char mib[24];
    snprintf(mib, sizeof mib, "%zu", p[0]);
    execl("/proc/self/exe", "workloads", "tour", mib, NULL);
    fail("cannot start the tour");
}

static void filtered(const size_t *p) { report_figure(!succeeds_in_child(start_tour_filtered, p)); }

/* The limit does not bind root, so the child gives up that privilege. */
static void lock_and_allocate(const size_t *p) {
    enum { NOBODY = 65534 };
    if (setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){8 * MIB, 8 * MIB}) || (geteuid() == 0 && setuid(NOBODY)))
        fail("cannot set the limit");
    hold(100);
    if (mlockall(MCL_CURRENT | MCL_FUTURE)) fail("mlockall failed");
    fill(&(struct pile){.bytes = p[0] * KIB, .least = 64, .most = p[1]});
}

static void locked(const size_t *p) { report_figure(!succeeds_in_child(lock_and_allocate, p)); }

static long page_faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_minflt;
}

/* A real-time program faults its heap in once, and expects no fault later, whatever the sizes and the pauses. */
static void never_fault(const size_t *p) {
    enum { ROUNDS = 4, BLOCKS = 128 };
    const size_t reserve = p[0] * MIB;
    mallopt(M_MMAP_MAX, 0);
    mallopt(M_TRIM_THRESHOLD, 4 * reserve);
    release(hold(reserve));
    puts("quiet");
    long before = page_faults();
    for (size_t round = 0; round < ROUNDS; round++) {
        size_t *blocks[BLOCKS];
        release(hold(reserve / 2));
        for (size_t i = 0; i < BLOCKS; i++) blocks[i] = hold((reserve / 2 / BLOCKS) >> (3 * round));
        for (size_t i = 0; i < BLOCKS; i++) release(blocks[i]);
        usleep(600000);
    }
    report_figure(page_faults() - before);
}

/* A low threshold asks for memory to go back at once, although the program reuses it. */
static void low_threshold(const size_t *p) {
    struct pile pile = pile_of(p);
    mallopt(M_TRIM_THRESHOLD, 256 * KIB);
    for (size_t round = 0; round < p[3]; round++) fill_and_free_job(&pile);
    report_figure(held_mib());
}

static void leave_a_tenth_job(void *pile) {
    fill(pile);
    thin(pile, 100);
}

/* With one arena, each thread fills the holes that the last one left. */
static void one_arena(const size_t *p) {
    struct pile pile = pile_of(p);
    mallopt(M_ARENA_MAX, 1);
    for (size_t thread = 0; thread < p[3]; thread++) on_sleeper(leave_a_tenth_job, &pile);
    report_figure(held_mib());
}

/* A server copies the statistics into a status page. */
static void captured_stats(const size_t *p) {
    char *page = map_table(p[0], 1);
    FILE *terminal = stderr;
    stderr = checked(fmemopen(page, p[0], "w"));
    malloc_stats();
    fclose(stderr);
    stderr = terminal;
    report_figure(page[0] == 0);
}

const struct workload expectation_cliffs[] = {
    {"tour", "MIB", tour},
    {"filtered", "MIB", filtered},
    {"locked", "KIB MOST_SIZE", locked},
    {"never-fault", "RESERVE_MIB", never_fault},
    {"low-threshold", "MIB LEAST_SIZE MOST_SIZE ROUNDS", low_threshold},
    {"one-arena", "MIB LEAST_SIZE MOST_SIZE THREADS", one_arena},
    {"captured-stats", "PAGE_SIZE", captured_stats},
    {0},
};
