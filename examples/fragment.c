/* Fragments its heap as a server might, prints "ready", and waits to be killed. `make demo` draws it.

   Three threads show three patterns: a cache that has lost most of its entries, a queue that was drained
   from the front, and an index that is dense and healthy. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define COUNT 36000

static pthread_barrier_t finished;

static char *filled(size_t size) {
    char *block = malloc(size);
    if (!block) abort();
    return memset(block, 1, size);
}

static void *report_and_sleep(const char *name) {
    pthread_setname_np(pthread_self(), name);
    pthread_barrier_wait(&finished);
    for (;;) pause();
    return NULL;
}

/* The few survivors are scattered, so each pins a page that is otherwise free. */
static void *cache(void *entries) {
    char **entry = entries;
    unsigned seed = 1;
    for (int i = 0; i < COUNT; i++) entry[i] = filled(i % 3 ? 256 : 96);
    for (int i = 0; i < COUNT; i++)
        if (rand_r(&seed) % 12) free(entry[i]);
    return report_and_sleep("cache");
}

/* The freed messages lie side by side, so their pages can go back to the kernel. */
static void *queue(void *messages) {
    char **message = messages;
    for (int i = 0; i < COUNT / 8; i++) message[i] = filled(1024);
    for (int i = 0; i < COUNT / 12; i++) free(message[i]);
    return report_and_sleep("queue");
}

int main(void) {
    static char *entries[COUNT], *messages[COUNT];
    static char *volatile nodes[COUNT];
    pthread_t thread;
    pthread_barrier_init(&finished, NULL, 3);
    if (pthread_create(&thread, NULL, cache, entries) || pthread_create(&thread, NULL, queue, messages)) abort();
    for (int i = 0; i < COUNT; i++) nodes[i] = filled(i % 6000 ? 64 : 100000);
    pthread_barrier_wait(&finished);
    puts("ready");
    fflush(stdout);
    /* The signal that asks for a dump ends a pause. */
    while (nodes[0]) pause();
}
