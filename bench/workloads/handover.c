/* Speed workloads in which many threads hand blocks on. */
#include "common.h"

#include <semaphore.h>

struct sender {
    OWN_LINES pthread_t thread;
    sem_t emptied, filled;
    unsigned char **messages;
    size_t rounds, count, least, most;
    struct random random;
};

static void *send_messages(void *argument) {
    struct sender *sender = argument;
    for (size_t round = 0; round < sender->rounds; round++) {
        while (sem_wait(&sender->emptied)) continue;
        for (size_t i = 0; i < sender->count; i++)
            sender->messages[i] = new_marked(skewed_size(&sender->random, sender->least, sender->most));
        sem_post(&sender->filled);
    }
    return NULL;
}

/* Each sender fills a mailbox. One receiver then empties them all, taking a message from each in turn. */
static void fan_in(const size_t *p) {
    const size_t rounds = p[0], count = p[1], messages = p[2];
    struct sender *senders = map_table(count, sizeof *senders), *end = senders + count;
    for (struct sender *s = senders; s < end; s++) {
        *s = (struct sender){.rounds = rounds, .count = messages, .least = p[3], .most = p[4]};
        s->random = seeded(s - senders);
        s->messages = map_table(messages, sizeof *s->messages);
        sem_init(&s->emptied, 0, 0);
        sem_init(&s->filled, 0, 0);
        s->thread = start_thread(send_messages, s);
    }
    uint64_t checksum = 0;
    for (size_t round = 0; round < rounds; round++) {
        for (struct sender *s = senders; s < end; s++) sem_post(&s->emptied);
        for (struct sender *s = senders; s < end; s++)
            while (sem_wait(&s->filled)) continue;
        for (size_t i = 0; i < messages; i++)
            for (struct sender *s = senders; s < end; s++) checksum += read_and_free(s->messages[i]);
    }
    for (struct sender *s = senders; s < end; s++) pthread_join(s->thread, NULL);
    print_checksum(checksum);
}

struct runner {
    OWN_LINES pthread_t thread;
    struct runner *previous;
    pthread_barrier_t *lap_done;
    /* Two batons alternate, so that one barrier a lap keeps the writer and the reader apart. */
    unsigned char **batons[2];
    size_t laps, live, handed, least, most;
    struct random random;
    uint64_t checksum;
};

/* Every doubling of the size is equally likely. */
static size_t spread_size(struct random *random, size_t least, size_t most) {
    size_t lower = least << below(random, __builtin_ctzl(most / least));
    return lower + below(random, lower + 1);
}

static void replace_batch(struct runner *runner, unsigned char **blocks) {
    const size_t length = 1 + below(&runner->random, runner->live);
    unsigned char **batch = blocks + below(&runner->random, runner->live - length + 1);
    for (size_t i = 0; i < length; i++) runner->checksum += read_and_free(batch[i]);
    for (size_t i = 0; i < length; i++) batch[i] = new_marked(spread_size(&runner->random, runner->least, runner->most));
}

static void *run_laps(void *argument) {
    enum { BATCHES_IN_A_LAP = 8 };
    struct runner *runner = argument;
    unsigned char **blocks = map_table(runner->live, sizeof *blocks);
    for (size_t i = 0; i < runner->live; i++) blocks[i] = new_marked(runner->least);
    for (size_t lap = 0; lap < runner->laps; lap++) {
        for (int batch = 0; batch < BATCHES_IN_A_LAP; batch++) replace_batch(runner, blocks);
        unsigned char **share = blocks + below(&runner->random, runner->live - runner->handed + 1);
        memcpy(runner->batons[lap % 2], share, runner->handed * sizeof *share);
        pthread_barrier_wait(runner->lap_done);
        memcpy(share, runner->previous->batons[lap % 2], runner->handed * sizeof *share);
    }
    for (size_t i = 0; i < runner->live; i++) runner->checksum += read_and_free(blocks[i]);
    return NULL;
}

/* Threads in a ring replace their blocks in batches of changing length, and hand a share to the next thread. */
static void relay(const size_t *p) {
    const size_t count = p[1], live = p[2], handed = p[3], least = p[4], most = p[5];
    if (handed > live || most / least < 2) fail("relay hands on too many blocks, or has too few sizes");
    struct runner *runners = map_table(count, sizeof *runners);
    pthread_barrier_t lap_done;
    pthread_barrier_init(&lap_done, NULL, count);
    for (size_t i = 0; i < count; i++) {
        struct runner *r = &runners[i];
        *r = (struct runner){.laps = p[0], .live = live, .handed = handed, .least = least, .most = most};
        r->previous = &runners[(i + count - 1) % count];
        r->lap_done = &lap_done;
        r->random = seeded(i);
        for (int baton = 0; baton < 2; baton++) r->batons[baton] = map_table(handed, sizeof *r->batons[baton]);
    }
    for (size_t i = 0; i < count; i++) runners[i].thread = start_thread(run_laps, &runners[i]);
    uint64_t checksum = 0;
    for (size_t i = 0; i < count; i++) {
        pthread_join(runners[i].thread, NULL);
        checksum += runners[i].checksum;
    }
    print_checksum(checksum);
}

const struct workload handover_workloads[] = {
    {"fan-in", "ROUNDS SENDERS MESSAGES LEAST_SIZE MOST_SIZE", fan_in},
    {"relay", "LAPS THREADS LIVE_BLOCKS HANDED_BLOCKS LEAST_SIZE MOST_SIZE", relay},
    {0},
};
