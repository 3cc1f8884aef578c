/* A heap with faults to order. Each line of input is one step, and is answered with "ok". */
#include "../dropin/check.h"

/* The blocks form a list, so that the program has no table outside the heap. */
struct block {
    struct block *next;
};

static struct block *held;
static pthread_barrier_t finished;

static void grow(size_t size, size_t mebibytes) {
    for (size_t count = mebibytes * MIB / size; count > 0; count--) {
        struct block *block = malloc(size);
        CHECK(block);
        memset(block, 1, size);
        block->next = held;
        held = block;
    }
}

/* Keeps one block in `every`, or none for 0. */
static void thin(size_t every) {
    struct block **link = &held;
    for (size_t index = 0; *link; index++) {
        struct block *block = *link;
        if (every && index % every == 0) {
            link = &block->next;
        } else {
            *link = block->next;
            free(block);
        }
    }
}

/* Copies every block before it frees any, or each copy would land where the one before it was. */
static void repack(void) {
    struct block *originals = held;
    held = NULL;
    for (struct block *block = originals; block; block = block->next) {
        size_t size = malloc_usable_size(block);
        struct block *copy = memcpy(malloc(size), block, size);
        copy->next = held;
        held = copy;
    }
    while (originals) {
        struct block *next = originals->next;
        free(originals);
        originals = next;
    }
}

static void churn(size_t rounds) {
    for (size_t round = 0; round < rounds; round++) {
        void *blocks[64];
        for (size_t index = 0; index < 64; index++)
            blocks[index] = filled(16 + 24 * index, 1);
        for (size_t index = 0; index < 64; index++)
            free(blocks[index]);
    }
}

static void *finish_and_sleep(void) {
    pthread_barrier_wait(&finished);
    for (;;)
        pause();
    return NULL;
}

static void *grow_and_sleep(void *mebibytes) {
    pthread_setname_np(pthread_self(), "sleeper");
    grow(400, (size_t)mebibytes);
    return finish_and_sleep();
}

static void hold_a_little(void) {
    for (size_t size = 40; size <= 400; size += 40)
        filled(size, 1);
}

static void *hold_and_sleep(void *is_holding) {
    if (is_holding)
        hold_a_little();
    return finish_and_sleep();
}

static void run_in_thread(void *(*work)(void *), size_t argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, work, (void *)argument) == 0);
    pthread_barrier_wait(&finished);
}

/* The same threads and blocks either way: each thread allocates its own, or this one allocates for all. */
static void crowd(size_t threads, size_t is_spread) {
    for (; threads > 0; threads--) {
        run_in_thread(hold_and_sleep, is_spread);
        if (!is_spread)
            hold_a_little();
    }
}

/* Holds memory that is never written: every page is read, which maps the kernel's shared zero page. */
static void reserve(size_t mebibytes) {
    volatile char *block = calloc(mebibytes, MIB);
    for (size_t offset = 0; offset < mebibytes * MIB; offset += 4096)
        CHECK(block[offset] == 0);
}

#include "whole.h"

int main(void) {
    char line[256];
    size_t first, second;
    pthread_barrier_init(&finished, NULL, 2);
    while (fgets(line, sizeof line, stdin)) {
        if (sscanf(line, "grow %zu %zu", &first, &second) == 2)
            grow(first, second);
        else if (sscanf(line, "thin %zu", &first) == 1)
            thin(first);
        else if (!strcmp(line, "repack\n"))
            repack();
        else if (sscanf(line, "churn %zu", &first) == 1)
            churn(first);
        else if (sscanf(line, "thread %zu", &first) == 1)
            run_in_thread(grow_and_sleep, first);
        else if (sscanf(line, "crowd %zu %zu", &first, &second) == 2)
            crowd(first, second);
        else if (sscanf(line, "reserve %zu", &first) == 1)
            reserve(first);
        else if (!step_of_whole(line))
            return 1;
        puts("ok");
        fflush(stdout);
    }
    return 0;
}
