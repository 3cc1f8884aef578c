/* A shadow model of the heap: which blocks the program holds, and what is in them. It knows no allocator's rules. */
#ifndef MODEL_H
#define MODEL_H

#include "check.h"

struct block {
    char *start;
    size_t usable;
    unsigned char byte;
};

struct model {
    struct block blocks[2048];
    size_t capacity;
    uint64_t random;
    /* One request in `large_odds` is of up to 2^large_bits bytes; the rest fit slots, or nearly. */
    unsigned large_odds, large_bits;
    /* Most requests of a phase are of one size, which fills control blocks and empties them again. */
    size_t favourite_size;
    unsigned percent_frees;
    int may_fail;
};

static inline uint64_t below(struct model *model, uint64_t limit) { return next_random(&model->random) % limit; }

static inline void begin_phase(struct model *model) {
    model->favourite_size = random_size(&model->random, 16);
    model->percent_frees = below(model, 3) ? 30 : 95;
}

static inline size_t choose_size(struct model *model) {
    if (below(model, model->large_odds) == 0) return 60000 + (random_size(&model->random, model->large_bits - 12) << 12);
    return below(model, 2) ? model->favourite_size : random_size(&model->random, 17);
}

static inline void check_block(const struct block *block) {
    if (!has_stamp(block->start, block->usable, block->byte)) FAIL("block %p was overwritten", block->start);
    COMPARE(malloc_usable_size(block->start), ==, block->usable);
}

static inline void adopt(struct model *model, struct block *block, char *start, size_t size, size_t alignment) {
    if (!start) {
        if (!model->may_fail || errno != ENOMEM) FAIL("no block of %zu bytes, errno %d", size, errno);
        return;
    }
    COMPARE((uintptr_t)start % alignment, ==, 0);
    *block = (struct block){start, malloc_usable_size(start), 1 + below(model, 255)};
    COMPARE(block->usable, >=, size);
    for (struct block *other = model->blocks; other < model->blocks + model->capacity; other++) {
        int apart = other->start + other->usable <= start || start + block->usable <= other->start;
        if (other != block && (!apart || other->start == start)) FAIL("%p overlaps %p", start, other->start);
    }
    stamp(start, block->usable, block->byte);
}

static inline void create(struct model *model, struct block *block) {
    size_t size = choose_size(model), alignment = size < 16 || (size % 16 && getenv("ALIGNMENT_IS_8")) ? 8 : 16;
    void *start = NULL;
    errno = 0;
    switch (below(model, 8)) {
    case 0:
        start = calloc(1, size);
        CHECK(!start || (has_stamp(start, size, 0) && holds_only(start, smaller(size, 256 * KIB), 0)));
        break;
    case 1:
        alignment = (size_t)8 << below(model, below(model, 8) ? 10 : 19);
        errno = posix_memalign(&start, alignment, size);
        break;
    default:
        start = malloc(size);
    }
    adopt(model, block, start, size, alignment);
}

static inline void resize(struct model *model, struct block *block) {
    size_t size = 1 + (below(model, 2) ? choose_size(model) : block->usable / 8 * (5 + below(model, 6)));
    errno = 0;
    char *start = realloc(opaque(block->start), size);
    if (!start) check_block(block);
    else if (size >= block->usable) CHECK(has_stamp(start, block->usable, block->byte));
    else CHECK(holds_only(start, smaller(size, STAMPED_END), block->byte));
    adopt(model, block, start, size, 8);
}

static inline void destroy(struct block *block) {
    errno = EDOM;
    free(block->start);
    COMPARE(*(volatile int *)&errno, ==, EDOM);
    *block = (struct block){0};
}

static inline void random_operation(struct model *model) {
    struct block *block = &model->blocks[below(model, model->capacity)];
    int freeing = below(model, 100) < model->percent_frees;
    if (block->start) check_block(block);
    if (freeing) destroy(block);
    else if (block->start) resize(model, block);
    else create(model, block);
}

static inline void check_all(struct model *model) {
    for (size_t i = 0; i < model->capacity; i++)
        if (model->blocks[i].start) check_block(&model->blocks[i]);
    audit();
}

static inline void destroy_all(struct model *model) {
    check_all(model);
    for (size_t i = 0; i < model->capacity; i++) destroy(&model->blocks[i]);
}

#endif
