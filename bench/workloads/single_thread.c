/* Speed workloads on one thread. */
#include "common.h"

#include <stdbool.h>

/* Keeps `live` blocks and replaces a random one at each step, writing to every STRIDE-th byte of the new. */
static void churn(const size_t *p) {
    const size_t steps = p[0], live = p[1], least = p[2], most = p[3], stride = p[4];
    struct random random = seeded(1);
    unsigned char **blocks = map_table(live, sizeof *blocks);
    uint64_t checksum = 0;
    for (size_t step = 0; step < live + steps; step++) {
        size_t index = step < live ? step : below(&random, live);
        if (step >= live) checksum += read_and_free(blocks[index]);
        size_t size = skewed_size(&random, least, most);
        blocks[index] = checked(malloc(size));
        touch(blocks[index], size, stride, (unsigned char)step);
    }
    for (size_t i = 0; i < live; i++) checksum += read_and_free(blocks[i]);
    print_checksum(checksum);
}

/* Replaces a random one of a few large buffers at each step, and writes it whole. */
static void frames(const size_t *p) {
    const size_t steps = p[0], live = p[1], least = p[2], most = p[3];
    struct random random = seeded(6);
    unsigned char **buffers = map_table(live, sizeof *buffers);
    uint64_t checksum = 0;
    for (size_t step = 0; step < live + steps; step++) {
        size_t index = step < live ? step : below(&random, live), size = least + below(&random, most - least + 1);
        if (step >= live) checksum += read_and_free(buffers[index]);
        buffers[index] = memset(checked(malloc(size)), (unsigned char)step, size);
    }
    print_checksum(checksum);
}

/* Batches of 100 to 100,000 blocks, each length with the same share of the work.
 * Every other batch has a single size, like the nodes of one container. */
static void batches(size_t total, size_t least, size_t most, bool reverse) {
    enum { SHORTEST = 100, LONGEST = 100000, LENGTHS = 4 };
    struct random random = seeded(2);
    unsigned char **blocks = map_table(LONGEST, sizeof *blocks);
    uint64_t checksum = 0;
    for (size_t length = SHORTEST; length <= LONGEST; length *= 10)
        for (size_t round = 0; round * length < total / LENGTHS; round++) {
            size_t single_size = skewed_size(&random, least, most);
            for (size_t i = 0; i < length; i++)
                blocks[i] = new_marked(round % 2 ? skewed_size(&random, least, most) : single_size);
            for (size_t i = 0; i < length; i++) checksum += read_and_free(blocks[reverse ? length - 1 - i : i]);
        }
    print_checksum(checksum);
}

static void batches_same(const size_t *p) { batches(p[0], p[1], p[2], false); }
static void batches_reverse(const size_t *p) { batches(p[0], p[1], p[2], true); }

struct buffer {
    unsigned char *bytes;
    size_t size, final_size;
};

/* Grows random buffers by realloc, writing to the new part. One that reaches its final size starts anew. */
static void grow_buffers(const size_t *p, size_t (*next_size)(struct random *, size_t)) {
    const size_t steps = p[0], count = p[1], most = p[2];
    struct random random = seeded(3);
    struct buffer *buffers = map_table(count, sizeof *buffers);
    uint64_t checksum = 0;
    for (size_t step = 0; step < steps; step++) {
        struct buffer *buffer = &buffers[below(&random, count)];
        size_t size = next_size(&random, buffer->size);
        if (size > buffer->final_size) {
            if (buffer->bytes) checksum += read_and_free(buffer->bytes);
            *buffer = (struct buffer){.final_size = skewed_size(&random, 1, most)};
            continue;
        }
        buffer->bytes = checked(realloc(buffer->bytes, size));
        touch(buffer->bytes + buffer->size, size - buffer->size, CACHE_LINE, (unsigned char)step);
        buffer->size = size;
    }
    for (size_t i = 0; i < count; i++) free(buffers[i].bytes);
    print_checksum(checksum);
}

static size_t append_a_little(struct random *random, size_t size) { return size + 1 + below(random, 128); }
static size_t half_as_much_again(struct random *random, size_t size) {
    return size + size / 2 + 16 + below(random, 16);
}

static void realloc_steps(const size_t *p) { grow_buffers(p, append_a_little); }
static void realloc_geometric(const size_t *p) { grow_buffers(p, half_as_much_again); }

/* Fills a heap, frees a random half, fills the holes with new sizes and frees all: the work is linear in MIB. */
static void refill(const size_t *p) {
    const size_t bytes = p[0] * MIB, least = p[1], most = p[2];
    struct random random = seeded(4);
    unsigned char **blocks = map_table(bytes / least + 1, sizeof *blocks);
    size_t count = 0;
    uint64_t checksum = 0;
    for (size_t filled = 0, size; filled < bytes; filled += size, count++) {
        size = skewed_size(&random, least, most);
        touch(blocks[count] = new_marked(size), size, PAGE, 1);
    }
    for (size_t i = 0; i < count; i++)
        if (below(&random, 2)) checksum += read_and_free(blocks[i]), blocks[i] = NULL;
    for (size_t i = 0; i < count; i++) {
        if (blocks[i]) continue;
        size_t size = skewed_size(&random, least, most);
        touch(blocks[i] = new_marked(size), size, PAGE, 2);
    }
    for (size_t i = 0; i < count; i++) checksum += read_and_free(blocks[i]);
    print_checksum(checksum);
}

const struct workload single_thread_workloads[] = {
    {"churn", "STEPS LIVE_BLOCKS LEAST_SIZE MOST_SIZE STRIDE", churn},
    {"frames", "STEPS LIVE_BUFFERS LEAST_SIZE MOST_SIZE", frames},
    {"batches-same", "BLOCKS LEAST_SIZE MOST_SIZE", batches_same},
    {"batches-reverse", "BLOCKS LEAST_SIZE MOST_SIZE", batches_reverse},
    {"realloc-steps", "STEPS BUFFERS MOST_SIZE", realloc_steps},
    {"realloc-geometric", "STEPS BUFFERS MOST_SIZE", realloc_geometric},
    {"refill", "MIB LEAST_SIZE MOST_SIZE", refill},
    {0},
};
