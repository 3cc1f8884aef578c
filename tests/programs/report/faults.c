/* A heap with faults to order. Each line of input is one step, and is answered with "ok". */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MIB (1u << 20)

/* The blocks form a list, so that the program has no table outside the heap. */
struct block {
    struct block *next;
};

static struct block *held;
static pthread_barrier_t finished;

static void grow(size_t size, size_t mebibytes) {
    for (size_t count = mebibytes * MIB / size; count > 0; count--) {
        struct block *block = malloc(size);
        if (!block)
            abort();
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

static void churn(size_t rounds) {
    for (size_t round = 0; round < rounds; round++) {
        void *blocks[64];
        for (size_t index = 0; index < 64; index++)
            blocks[index] = memset(malloc(16 + 24 * index), 1, 16 + 24 * index);
        for (size_t index = 0; index < 64; index++)
            free(blocks[index]);
    }
}

static void *grow_and_sleep(void *mebibytes) {
    pthread_setname_np(pthread_self(), "sleeper");
    grow(400, (size_t)mebibytes);
    pthread_barrier_wait(&finished);
    for (;;)
        pause();
    return NULL;
}

static void grow_in_thread(size_t mebibytes) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, grow_and_sleep, (void *)mebibytes))
        abort();
    pthread_barrier_wait(&finished);
}

/* Holds memory that is never written: every page is read, which maps the kernel's shared zero page. */
static void reserve(size_t mebibytes) {
    volatile char *block = calloc(mebibytes, MIB);
    for (size_t offset = 0; offset < mebibytes * MIB; offset += 4096)
        if (block[offset])
            abort();
}

int main(void) {
    char line[80];
    size_t first, second;
    pthread_barrier_init(&finished, NULL, 2);
    while (fgets(line, sizeof line, stdin)) {
        if (sscanf(line, "grow %zu %zu", &first, &second) == 2)
            grow(first, second);
        else if (sscanf(line, "thin %zu", &first) == 1)
            thin(first);
        else if (sscanf(line, "churn %zu", &first) == 1)
            churn(first);
        else if (sscanf(line, "thread %zu", &first) == 1)
            grow_in_thread(first);
        else if (sscanf(line, "reserve %zu", &first) == 1)
            reserve(first);
        else
            return 1;
        puts("ok");
        fflush(stdout);
    }
    return 0;
}
