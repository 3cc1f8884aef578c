/* malloc and free for one size, inline in the caller. Valid from C90 and C++98 on, with GCC or Clang.
 * Link with -ldfwmalloc.
 *
 *     static struct malloc_calc widgets;
 *     dfwmalloc_prepare(&widgets, sizeof(struct widget));
 *     widget = malloc_precalc(&widgets);
 *     free_precalc(&widgets, widget);
 *
 * The blocks are ordinary ones: free and realloc accept them, and free_precalc accepts any of malloc's. */
#ifndef DFWMALLOC_INLINE_H
#define DFWMALLOC_INLINE_H

#include <stdlib.h>

#include "dfwmalloc.h"

#if !defined(__GNUC__) || !defined(__x86_64__) || !defined(__LP64__)
#error "dfwmalloc_inline.h needs GCC or Clang on x86-64"
#endif

/* Only the library and this header use the fields. Any number of threads may share a prepared one. */
struct malloc_calc {
    size_t size;       /* Zero until prepared. */
    long cache_word;   /* From the thread pointer to the address of the thread's cache; zero if nothing is inline. */
    size_t top, limit; /* From the cache to the two pointers of the size class's supply. */
    size_t size_class;
    unsigned heap_shift, class_map_shift;
};

/* ---- The library's insides, as in allocator/src/features/inline.rs. Not for programs to use. ---- */

#define DFWMALLOC_INLINE_LAYOUT 1
#define DFWMALLOC_INLINE static __inline__ __attribute__((__always_inline__, __unused__))

struct dfwmalloc_inline_window {
    size_t start, size, block_mask;
    const size_t *multipliers;
};

struct dfwmalloc_inline_cache {
    struct dfwmalloc_inline_window windows[8];
    const unsigned char *class_map;
    size_t countdown;
};

#ifdef __cplusplus
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wold-style-cast"
extern "C" {
#endif
int dfwmalloc_inline_prepare(unsigned layout, size_t size, struct malloc_calc *precalc);
void dfwmalloc_inline_unprepared(void) __attribute__((__noreturn__, __cold__));
#ifdef __cplusplus
}
#endif

/* Volatile, because a call in between may have given the thread a cache, or moved a coroutine to another. */
DFWMALLOC_INLINE struct dfwmalloc_inline_cache *dfwmalloc_inline_current(const struct malloc_calc *precalc) {
    struct dfwmalloc_inline_cache *cache;
    __asm__ __volatile__("{movq %%fs:(%1), %0|mov %0, qword ptr fs:[%1]}" : "=r"(cache) : "r"(precalc->cache_word));
    return cache;
}

DFWMALLOC_INLINE size_t **dfwmalloc_inline_field(struct dfwmalloc_inline_cache *cache, size_t offset) {
    return (size_t **)(void *)((char *)cache + offset);
}

/* Returns whether it took a slot off the thread's supply. */
DFWMALLOC_INLINE int dfwmalloc_inline_pop(const struct malloc_calc *precalc, void **block) {
    struct dfwmalloc_inline_cache *cache;
    size_t **top_at, *top, left, entry;
    if (__builtin_expect(!precalc->cache_word, 0)) return 0;
    cache = dfwmalloc_inline_current(precalc);
    top_at = dfwmalloc_inline_field(cache, precalc->top);
    /* The library looks at the clock when this runs out. It always has in a thread with no cache. */
    left = __atomic_load_n(&cache->countdown, __ATOMIC_RELAXED) - 1;
    __atomic_store_n(&cache->countdown, left, __ATOMIC_RELAXED);
    if (__builtin_expect((long)left < 0, 0)) return 0;
    /* The top goes down before the entry is read: a thread that takes our slots relies on that order. */
    top = __atomic_load_n(top_at, __ATOMIC_RELAXED);
    __atomic_store_n(top_at, top - 1, __ATOMIC_RELEASE);
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    entry = __atomic_load_n(top - 1, __ATOMIC_RELAXED);
    /* Zero is no slot, and a negative entry is being taken. The low bits are tags. */
    if (__builtin_expect((long)entry <= 0, 0)) {
        __atomic_store_n(top_at, top, __ATOMIC_RELEASE);
        return 0;
    }
    *block = (void *)(entry & ~(size_t)7);
    return 1;
}

/* Returns whether it put the block on the thread's supply. It makes the checks that free makes. */
DFWMALLOC_INLINE int dfwmalloc_inline_push(const struct malloc_calc *precalc, void *block) {
    const size_t address = (size_t)block;
    struct dfwmalloc_inline_cache *cache;
    const struct dfwmalloc_inline_window *window;
    size_t **top_at, *top, *limit;
    if (__builtin_expect(!precalc->cache_word, 0)) return 0;
    cache = dfwmalloc_inline_current(precalc);
    window = &cache->windows[address >> precalc->heap_shift & 7];
    /* It must be in this thread's arena, of this size class, and the start of a slot. */
    if (__builtin_expect(address - window->start >= window->size, 0)) return 0;
    if (__builtin_expect(cache->class_map[address >> precalc->class_map_shift] != precalc->size_class, 0)) return 0;
    if (__builtin_expect((address | window->block_mask) * window->multipliers[precalc->size_class] >> 40 != 0, 0))
        return 0;
    top_at = dfwmalloc_inline_field(cache, precalc->top);
    top = __atomic_load_n(top_at, __ATOMIC_RELAXED);
    limit = __atomic_load_n(dfwmalloc_inline_field(cache, precalc->limit), __ATOMIC_RELAXED);
    if (__builtin_expect(top >= limit || __atomic_load_n(top - 1, __ATOMIC_RELAXED) == address, 0)) return 0;
    __atomic_store_n(top, address, __ATOMIC_RELAXED);
    /* Release: whoever sees the entry also sees the program's last writes to the block. */
    __atomic_store_n(top_at, top + 1, __ATOMIC_RELEASE);
    return 1;
}

#ifdef __cplusplus
#pragma GCC diagnostic pop
#endif

/* ---- The interface ---- */

/* Prepares for blocks of `size` bytes, and returns 0. Call it before any thread uses `precalc`.
 *
 * If the library is of a release whose insides differ from this header's, it logs that and returns -1 with
 * errno ENOTSUP. The two functions below work all the same: they call malloc and free. */
DFWMALLOC_INLINE int dfwmalloc_prepare(struct malloc_calc *precalc, size_t size) {
    precalc->size = size ? size : 1;
    precalc->cache_word = 0;
    return dfwmalloc_inline_prepare(DFWMALLOC_INLINE_LAYOUT, precalc->size, precalc);
}

/* malloc of the prepared size. */
DFWMALLOC_INLINE void *malloc_precalc(const struct malloc_calc *precalc) {
    void *block;
    if (__builtin_expect(dfwmalloc_inline_pop(precalc, &block), 1)) return block;
    if (!precalc->size) dfwmalloc_inline_unprepared();
    return malloc(precalc->size);
}

/* free. It is inline for a block of the prepared size that this thread allocated. */
DFWMALLOC_INLINE void free_precalc(const struct malloc_calc *precalc, void *block) {
    if (__builtin_expect(!dfwmalloc_inline_push(precalc, block), 0)) free(block);
}

#undef DFWMALLOC_INLINE

#endif
