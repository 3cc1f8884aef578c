/* Workloads that free most of a heap between two looks by the harness, which compares what the process lost
 * with what the machine gained. */
#include "scenario.h"

#include <malloc.h>
#include <sys/wait.h>
#include <unistd.h>

/* One block survives in about this much of the heap, so that nearly every huge page stays partly in use. */
#define SURVIVOR_SPACING (MIB / 4)

/* The pile's table stays, or its pages would count as returned. */
static void free_most(struct pile *pile) {
    struct random random = seeded(11);
    size_t one_in = SURVIVOR_SPACING / pile->least + 4;
    for (size_t run = 0; run < pile->count; run += one_in) {
        size_t survivor = run + below(&random, one_in);
        for (size_t i = run; i < run + one_in && i < pile->count; i++)
            if (i != survivor) release(pile->blocks[i]);
    }
}

static void shrink_all(struct pile *pile) {
    for (size_t i = 0; i < pile->count; i++) pile->blocks[i] = checked(realloc(pile->blocks[i], pile->least / 8));
}

/* A child that has come and gone leaves every page write-protected, and marked as perhaps shared. */
static void fork_and_wait(void) {
    pid_t child = fork();
    if (child == 0) _exit(0);
    if (child < 0 || waitpid(child, NULL, 0) < 0) fail("cannot fork");
}

static void trim(void) { malloc_trim(0); }
static void wait_for_pass(void) { serve_quietly(malloc, free); }

static void give_back(const size_t *p, void (*prepare)(void), void (*let_go)(struct pile *), void (*then)(void)) {
    struct pile pile = {.bytes = p[0] * MIB, .least = p[1], .most = p[1]};
    fill(&pile);
    if (prepare) prepare();
    wait_for_harness("filled");
    let_go(&pile);
    then();
    wait_for_harness("finished");
}

static void free_trim(const size_t *p) { give_back(p, NULL, free_most, trim); }
static void free_wait(const size_t *p) { give_back(p, NULL, free_most, wait_for_pass); }
static void shrink_trim(const size_t *p) { give_back(p, NULL, shrink_all, trim); }
static void shrink_wait(const size_t *p) { give_back(p, NULL, shrink_all, wait_for_pass); }
static void fork_free_trim(const size_t *p) { give_back(p, fork_and_wait, free_most, trim); }
static void fork_free_wait(const size_t *p) { give_back(p, fork_and_wait, free_most, wait_for_pass); }

const struct workload returning_workloads[] = {
    {"free-trim", "MIB SIZE", free_trim},
    {"free-wait", "MIB SIZE", free_wait},
    {"shrink-trim", "MIB SIZE", shrink_trim},
    {"shrink-wait", "MIB SIZE", shrink_wait},
    {"fork-free-trim", "MIB SIZE", fork_free_trim},
    {"fork-free-wait", "MIB SIZE", fork_free_wait},
    {0},
};
