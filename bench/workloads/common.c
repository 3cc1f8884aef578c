#include "common.h"

#include <inttypes.h>
#include <sys/mman.h>
#include <unistd.h>

void fail(const char *message) {
    fprintf(stderr, "workloads: %s\n", message);
    _exit(1);
}

pthread_t start_thread(void *(*body)(void *), void *argument) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, body, argument)) fail("cannot start a thread");
    return thread;
}

void *map_table(size_t count, size_t item_size) {
    void *table = mmap(NULL, count * item_size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (table == MAP_FAILED) fail("cannot map a table");
    return table;
}

void unmap_table(void *table, size_t count, size_t item_size) { munmap(table, count * item_size); }

void print_checksum(uint64_t checksum) { printf("checksum %" PRIu64 "\n", checksum); }

void wait_for_harness(const char *line) {
    char byte;
    puts(line);
    if (read(STDIN_FILENO, &byte, 1) < 0) fail("cannot read stdin");
}

void serve_quietly(void *(*allocate)(size_t), void (*release)(void *)) {
    enum { REQUESTS = 200, PAUSE_US = 10000, BLOCKS = 48 };
    struct random random = seeded(99);
    puts("quiet");
    for (int request = 0; request < REQUESTS; request++) {
        void *blocks[BLOCKS];
        for (int i = 0; i < BLOCKS; i++) {
            size_t size = skewed_size(&random, 16, 1200);
            blocks[i] = memset(checked(allocate(size)), i, size);
        }
        for (int i = 0; i < BLOCKS; i++) release(blocks[i]);
        usleep(PAUSE_US);
    }
}
