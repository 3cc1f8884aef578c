/* A malloc that the tool has never heard of. It frees nothing, and serves one thread. */
#include <stddef.h>
#include <string.h>

static _Alignas(16) char memory[64 << 20];
static size_t used;

void *malloc(size_t size) {
    size = (size + 16) & ~(size_t)15;
    return size > sizeof memory - used ? NULL : memory + (used += size) - size;
}

void *calloc(size_t count, size_t size) { return malloc(count * size); }

void *realloc(void *old, size_t size) {
    void *block = malloc(size);
    return old && block ? memmove(block, old, size) : block;
}

void free(void *block) { (void)block; }
