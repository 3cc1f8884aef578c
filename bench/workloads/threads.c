/* Speed workloads in which blocks pass between threads. */
#include "common.h"

#include <sched.h>
#include <stdatomic.h>

struct connection {
    OWN_LINES pthread_t thread;
    unsigned char **blocks;
    size_t live, steps, least, most;
    struct random random;
    uint64_t checksum;
};

static void *serve_connection(void *argument) {
    struct connection *connection = argument;
    unsigned char **blocks = connection->blocks;
    const size_t live = connection->live, least = connection->least, most = connection->most;
    struct random random = connection->random;
    uint64_t checksum = 0;
    for (size_t steps = connection->steps; steps > 0; steps--) {
        size_t index = below(&random, live);
        checksum += read_and_free(blocks[index]);
        blocks[index] = new_marked(skewed_size(&random, least, most));
    }
    connection->random = random;
    connection->checksum += checksum;
    return NULL;
}

/* Each connection is served by one thread after another, which inherits the blocks of the last. */
static void server(const size_t *p) {
    const size_t generations = p[0], count = p[1], live = p[2], steps = p[3], least = p[4], most = p[5];
    struct connection *connections = map_table(count, sizeof *connections);
    for (size_t i = 0; i < count; i++) {
        struct connection *c = &connections[i];
        *c = (struct connection){.live = live, .steps = steps, .least = least, .most = most, .random = seeded(i)};
        c->blocks = map_table(live, sizeof *c->blocks);
        for (size_t j = 0; j < live; j++) c->blocks[j] = new_marked(skewed_size(&c->random, least, most));
    }
    for (size_t generation = 0; generation <= generations; generation++)
        for (struct connection *c = connections; c < connections + count; c++) {
            if (generation > 0) pthread_join(c->thread, NULL);
            if (generation < generations) c->thread = start_thread(serve_connection, c);
        }
    uint64_t checksum = 0;
    for (size_t i = 0; i < count; i++) {
        checksum += connections[i].checksum;
        for (size_t j = 0; j < live; j++) checksum += read_and_free(connections[i].blocks[j]);
    }
    print_checksum(checksum);
}

enum { PARCEL = 256, PARCELS_IN_FLIGHT = 64 };

/* A ring for one producer and one consumer. Each release store of a counter pairs with the other side's load. */
struct queue {
    OWN_LINES atomic_size_t produced;
    OWN_LINES atomic_size_t consumed;
    OWN_LINES size_t parcels;
    uint64_t checksum;
    OWN_LINES unsigned char *ring[PARCELS_IN_FLIGHT][PARCEL];
};

static void *consume(void *argument) {
    struct queue *queue = argument;
    uint64_t checksum = 0;
    for (size_t parcel = 0; parcel < queue->parcels; parcel++) {
        while (atomic_load_explicit(&queue->produced, memory_order_acquire) == parcel) sched_yield();
        for (int i = 0; i < PARCEL; i++) checksum += read_and_free(queue->ring[parcel % PARCELS_IN_FLIGHT][i]);
        atomic_store_explicit(&queue->consumed, parcel + 1, memory_order_release);
    }
    queue->checksum = checksum;
    return NULL;
}

/* One thread allocates and writes; another reads and frees. */
static void producer_consumer(const size_t *p) {
    const size_t parcels = p[0] / PARCEL, least = p[1], most = p[2];
    struct random random = seeded(5);
    struct queue *queue = map_table(1, sizeof *queue);
    queue->parcels = parcels;
    pthread_t consumer = start_thread(consume, queue);
    for (size_t parcel = 0; parcel < parcels; parcel++) {
        while (parcel - atomic_load_explicit(&queue->consumed, memory_order_acquire) == PARCELS_IN_FLIGHT)
            sched_yield();
        for (int i = 0; i < PARCEL; i++)
            queue->ring[parcel % PARCELS_IN_FLIGHT][i] = new_marked(skewed_size(&random, least, most));
        atomic_store_explicit(&queue->produced, parcel + 1, memory_order_release);
    }
    pthread_join(consumer, NULL);
    print_checksum(queue->checksum);
}

struct writer {
    OWN_LINES pthread_t thread;
    void *gift;
    size_t rounds, writes;
    uint64_t checksum;
};

static void *write_counters(void *argument) {
    struct writer *writer = argument;
    free(writer->gift);
    for (size_t round = 0; round < writer->rounds; round++) {
        volatile uint64_t *counter = checked(malloc(sizeof *counter));
        *counter = 0;
        for (size_t writes = writer->writes; writes > 0; writes--) *counter += 1;
        writer->checksum += *counter;
        free((void *)counter);
    }
    return NULL;
}

/* Each thread frees one of a row of neighbouring blocks, then writes hard to tiny blocks of its own.
 * It is slow if the allocator lets those share a cache line with another thread's. */
static void false_sharing(const size_t *p) {
    const size_t rounds = p[0], count = p[1], writes = p[2];
    struct writer *writers = map_table(count, sizeof *writers);
    for (size_t i = 0; i < count; i++)
        writers[i] = (struct writer){.gift = new_marked(sizeof(uint64_t)), .rounds = rounds, .writes = writes};
    for (size_t i = 0; i < count; i++) writers[i].thread = start_thread(write_counters, &writers[i]);
    uint64_t checksum = 0;
    for (size_t i = 0; i < count; i++) {
        pthread_join(writers[i].thread, NULL);
        checksum += writers[i].checksum;
    }
    print_checksum(checksum);
}

const struct workload thread_workloads[] = {
    {"server", "GENERATIONS CONNECTIONS LIVE_BLOCKS STEPS LEAST_SIZE MOST_SIZE", server},
    {"producer-consumer", "BLOCKS LEAST_SIZE MOST_SIZE", producer_consumer},
    {"false-sharing", "ROUNDS THREADS WRITES", false_sharing},
    {0},
};
