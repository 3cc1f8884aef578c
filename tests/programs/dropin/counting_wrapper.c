/* Stands in front of the allocator and counts calls, as a heap profiler does. */
#include "check.h"

long wrapped_allocations, wrapped_frees;

#define NEXT(function)                                \
    static __typeof__(function) *next;                \
    if (!next) next = dlsym(RTLD_NEXT, #function)

void *malloc(size_t size) {
    NEXT(malloc);
    wrapped_allocations++;
    return next(size);
}

void *aligned_alloc(size_t alignment, size_t size) {
    NEXT(aligned_alloc);
    wrapped_allocations++;
    return next(alignment, size);
}

void free(void *block) {
    NEXT(free);
    wrapped_frees++;
    next(block);
}
