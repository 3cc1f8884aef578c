/* Random placement. Each case passes on the crypto library with odds of failure below 1e-9, and fails on glibc. */
#include "check.h"

#define DRAWS 200

static void order_is_random(void) {
    static const size_t sizes[] = {16, 32, 100, 1000, 5000};
    for (size_t s = 0; s < COUNT(sizes); s++) {
        int rises = 0;
        char *last = malloc(sizes[s]);
        for (int i = 0; i < 1000; i++) {
            char *next = malloc(sizes[s]);
            rises += next > last;
            last = next;
        }
        COMPARE(rises, >, 350);
        COMPARE(rises, <, 750);
    }
}

/* Allocating and freeing one block must visit the free slots evenly, the one just freed no more than others. */
static void reuse_is_uniform(void) {
    enum { ROUNDS = 100000 };
    static void *slots[8192];
    static double visits[COUNT(slots)];
    size_t seen = 0, repeats = 0;
    void *last = NULL;
    /* Let the size class settle on a control block first. */
    for (int i = 0; i < ROUNDS; i++) free(malloc(48));
    for (int i = 0; i < ROUNDS; i++) {
        void *block = malloc(48);
        size_t slot = 0;
        while (slot < seen && slots[slot] != block) slot++;
        if (slot == seen) slots[seen++] = block;
        CHECK(seen < COUNT(slots));
        visits[slot]++;
        repeats += block == last;
        last = block;
        free(block);
    }
    COMPARE(seen, >=, 8);
    double expected = (double)ROUNDS / seen, chi_square = 0;
    for (size_t i = 0; i < seen; i++) chi_square += (visits[i] - expected) * (visits[i] - expected) / expected;
    COMPARE(chi_square, <, 2 * seen + 70);
    COMPARE(repeats, <, 1.3 * expected + 50);
    COMPARE(repeats, >, 0.7 * expected - 50);
}

/* Records steps between blocks, which do not depend on where the heap starts. */
static void *draw(void *steps) {
    char *last = malloc(32);
    for (int i = 0; i < DRAWS; i++) {
        char *next = malloc(32);
        ((intptr_t *)steps)[i] = next - last;
        last = next;
    }
    return NULL;
}

static void expect_unrelated(const intptr_t *first, const intptr_t *second) {
    int equal = 0, same_start = 0;
    for (int i = 0; i < DRAWS; i++) equal += first[i] == second[i];
    /* Random numbers drawn ahead of time would show at the start. */
    while (same_start < DRAWS && first[same_start] == second[same_start]) same_start++;
    COMPARE(equal, <, DRAWS / 3);
    COMPARE(same_start, <, 14);
}

static void expect_children_to_differ(pid_t (*split)(void), int in_new_thread) {
    intptr_t(*steps)[DRAWS] = mmap(NULL, 3 * sizeof *steps, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    draw(steps[0]);
    if (in_new_thread) in_thread(draw, steps[0]);
    for (int i = 0; i < 3; i++) {
        pid_t child = i < 2 ? split() : 0;
        if (child) {
            expect_success(child);
            continue;
        }
        if (in_new_thread) in_thread(draw, steps[i]);
        else draw(steps[i]);
        if (i < 2) _exit(0);
    }
    for (int i = 0; i < 3; i++) expect_unrelated(steps[i], steps[(i + 1) % 3]);
}

static void fork_seeds_anew(void) { expect_children_to_differ(fork, 0); }
static void fork_seeds_idle_arenas_anew(void) { expect_children_to_differ(fork, 1); }

static void print_steps(void) {
    intptr_t steps[DRAWS];
    draw(steps);
    for (int i = 0; i < DRAWS; i++) printf("%ld\n", steps[i]);
}

static void print_address(void) { printf("%p\n", malloc(32)); }

MAIN(CASE(order_is_random), CASE(reuse_is_uniform), CASE(fork_seeds_anew), CASE(fork_seeds_idle_arenas_anew),
     CASE(print_steps), CASE(print_address))
