/* A library that the loader starts before a preloaded allocator, and ends after it. */
#include "check.h"

static void *blocks[COUNT(SIZES) - 1];
int early_library_calls;

static void *renew_blocks(void *unused) {
    for (size_t i = 0; i < COUNT(blocks); i++) {
        CHECK(!blocks[i] || has_stamp(blocks[i], SIZES[i], i));
        free(blocks[i]);
        blocks[i] = stamped(SIZES[i], i);
    }
    return unused;
}

static void allocate(void) {
    renew_blocks(NULL);
    early_library_calls++;
}

__attribute__((constructor)) static void start(void) {
    /* Registered before the first allocation, so these run inside the allocator's own fork handlers. */
    pthread_atfork(allocate, allocate, allocate);
    /* With the first 32 keys gone, pthread_setspecific allocates. */
    for (int i = 0; i < 40; i++) CHECK(pthread_key_create(&(pthread_key_t){0}, NULL) == 0);
    allocate();
    in_thread(renew_blocks, NULL);
}

__attribute__((destructor)) static void end(void) {
    allocate();
    in_thread(renew_blocks, NULL);
    CHECK(write(1, "library ended\n", 14) == 14);
}
