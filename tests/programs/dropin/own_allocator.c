/* A program with an allocator of its own, which defines only the four functions that glibc demands. */
#include "check.h"

void free_sized(void *, size_t) __attribute__((weak));
void free_aligned_sized(void *, size_t, size_t) __attribute__((weak));

static _Alignas(16) char pool[MIB];
static size_t used;
static int frees;

void *malloc(size_t size) {
    if (size > sizeof pool / 16) return errno = ENOMEM, NULL;
    char *block = pool + used + 16;
    used += 16 + (size + 15) / 16 * 16;
    CHECK(used <= sizeof pool);
    ((size_t *)block)[-1] = size;
    return block;
}

void free(void *block) { frees += block != NULL; }
void *calloc(size_t count, size_t size) { return malloc(count * size); }

void *realloc(void *old, size_t size) {
    void *block = malloc(size);
    return block && old ? memcpy(block, old, smaller(size, ((size_t *)old)[-1])) : block;
}

static void derived_functions_call_the_replacements(void) {
    char *block = reallocarray(filled(100, 7), 20, 10);
    CHECK(pool < block && block < pool + sizeof pool && holds_only(block, 100, 7));
    COMPARE(((size_t *)block)[-1], ==, 200);
    CHECK(!reallocarray(block, opaque_size(SIZE_MAX / 2 + 2), 2) && errno == ENOMEM);
    if (on_glibc() && !free_sized) SKIP("the control run on glibc, which has free_sized only from 2.43 on");
    frees = 0;
    free_sized(filled(10, 1), 10);
    free_aligned_sized(filled(16, 1), 16, 16);
    COMPARE(frees, ==, 2);
}

MAIN(CASE(derived_functions_call_the_replacements))
