/* Faults that must stop the program. The case's argument is the size of the block. */
#include "check.h"

static void *blocks[3000];
static size_t size, count;

/* Returns a block with used neighbours, so that its control block stays in use. */
static char *victim(void) {
    leave_no_core();
    size = atol(arguments[2]);
    count = smaller(COUNT(blocks), 32 * MIB / size + 3);
    for (size_t i = 0; i < count; i++) blocks[i] = stamped(size, 0);
    char *block = blocks[count / 2];
    blocks[count / 2] = NULL;
    return block;
}

static void free_every_other_block(size_t first) {
    for (size_t i = first; i < count; i += 2) free(blocks[i]);
}

static void *free_twice(void *block) {
    free(opaque(block));
    free(block);
    survived();
    return NULL;
}

static void immediate_double_free(void) { free_twice(victim()); }
static void immediate_double_free_in_another_thread(void) { in_thread(free_twice, victim()); }

static void double_free_that_reaches_the_bitmask(void) {
    char *block = victim();
    free(opaque(block));
    free_every_other_block(0);
    free(block);
    free_every_other_block(1);
    malloc_trim(0);
    survived();
}

static void double_free_by_two_threads(void) {
    char *block = victim();
    in_thread(free_block, block);
    free(block);
    malloc_trim(0);
    survived();
}

/* The remaining double frees must be caught in the very call. */
static void double_free_after_other_frees(void) {
    char *block = victim();
    free(opaque(block));
    for (size_t i = 0; i < 3; i++) free(blocks[i]);
    free(block);
    survived();
}

static void double_free_after_trim(void) {
    char *block = victim();
    free(opaque(block));
    free_every_other_block(0);
    free_every_other_block(1);
    malloc_trim(0);
    free(block);
    survived();
}

static void double_free_after_a_remote_free(void) {
    char *block = victim();
    in_thread(free_block, block);
    free(block);
    survived();
}

static void *free_and_survive(void *block) {
    free(block);
    survived();
    return NULL;
}

static void remote_double_free_after_a_local_free(void) {
    char *block = victim();
    free(opaque(block));
    in_thread(free_and_survive, block);
}

static void realloc_of_a_freed_block(void) {
    char *block = victim();
    free(opaque(block));
    CHECK(realloc(block, 3 * size));
    survived();
}

static void free_and_trim(void *pointer) {
    free(opaque(pointer));
    malloc_trim(0);
    survived();
}

static void free_inside_a_block(void) { free_and_trim(victim() + 16); }
static void free_of_a_misaligned_pointer(void) { free_and_trim(victim() + 1); }

static void free_inside_a_block_in_another_thread(void) {
    in_thread(free_block, victim() + 16);
    malloc_trim(0);
    survived();
}

/* A pointer that is no slot must not come back from malloc, where it would overlap two blocks. */
static void free_inside_a_block_then_allocate(void) {
    free(opaque(victim() + 16));
    for (size_t i = 0; i < count; i++) CHECK(malloc(size));
    survived();
}

static void realloc_inside_a_block(void) {
    CHECK(realloc(opaque(victim() + 16), 3 * size));
    malloc_trim(0);
    survived();
}

/* Control blocks are aligned to their size, at most 1 MiB, and start with their header. */
static void free_of_a_header(void) { free_and_trim((void *)((uintptr_t)victim() & -MIB)); }
static void free_beyond_the_heap(void) { free_and_trim(victim() + 512 * MIB); }

static void free_of_a_variable(void) {
    _Alignas(16) char variable[64] = {0};
    victim();
    free_and_trim(variable + 32);
}

MAIN(CASE(immediate_double_free), CASE(immediate_double_free_in_another_thread),
     CASE(double_free_that_reaches_the_bitmask), CASE(double_free_by_two_threads),
     CASE(double_free_after_other_frees), CASE(double_free_after_trim), CASE(double_free_after_a_remote_free),
     CASE(remote_double_free_after_a_local_free), CASE(realloc_of_a_freed_block), CASE(free_inside_a_block),
     CASE(free_of_a_misaligned_pointer), CASE(free_inside_a_block_in_another_thread),
     CASE(free_inside_a_block_then_allocate), CASE(realloc_inside_a_block), CASE(free_of_a_header),
     CASE(free_beyond_the_heap), CASE(free_of_a_variable))
