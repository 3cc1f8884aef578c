/* An allocator that never reuses memory, and reports how it was called. */
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

static _Alignas(16) char heap[64 << 20];
static atomic_size_t used, calls, marked;

void *malloc(size_t size) {
    calls++;
    marked += size == 7777;
    return heap + atomic_fetch_add(&used, (size + 16) & ~(size_t)15);
}

void *calloc(size_t count, size_t size) { return malloc(count * size); }

void *realloc(void *old, size_t size) { return old ? memmove(malloc(size), old, size) : malloc(size); }

void free(void *block) { (void)block; }

__attribute__((destructor)) static void report(void) { fprintf(stderr, "%zu %zu\n", marked, calls - marked); }
