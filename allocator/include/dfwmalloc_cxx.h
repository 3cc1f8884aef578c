/* new and delete for one class, inline in the caller. Valid from C++98 on. Link with -ldfwmalloc.
 *
 *     extern dfwmalloc_class widgets;
 *     class widget : public malloc_object<dfwmalloc_class, widgets> { ... };
 *     dfwmalloc_class widgets(sizeof(widget));
 */
#ifndef DFWMALLOC_CXX_H
#define DFWMALLOC_CXX_H

#include <new>

#include "dfwmalloc_inline.h"

#if __cplusplus >= 201103L
#define DFWMALLOC_NOEXCEPT noexcept
#else
#define DFWMALLOC_NOEXCEPT throw()
#endif
#define DFWMALLOC_INLINE __attribute__((__always_inline__))

/* Allocates objects of one size inline. One with static storage works before its constructor has run,
 * through malloc, and it has no destructor, so the order of initialisation and exit does not matter. */
class dfwmalloc_class {
public:
    explicit dfwmalloc_class(size_t size) DFWMALLOC_NOEXCEPT { dfwmalloc_prepare(&precalc, size); }

    /* Like operator new. A derived class may ask for another size, which malloc serves. */
    DFWMALLOC_INLINE void *allocate(size_t size) const {
        void *block;
        if (__builtin_expect(size == precalc.size && dfwmalloc_inline_pop(&precalc, &block), 1)) return block;
        return allocate_with_malloc(size);
    }

    DFWMALLOC_INLINE void deallocate(void *block) const DFWMALLOC_NOEXCEPT { free_precalc(&precalc, block); }

private:
    malloc_calc precalc;

    /* Not the global operator new: a program may have replaced it with one whose blocks free does not accept. */
    __attribute__((__noinline__)) static void *allocate_with_malloc(size_t size) {
        for (;;) {
            if (void *block = malloc(size)) return block;
#if __cplusplus >= 201103L
            std::new_handler handler = std::get_new_handler();
#else
            std::new_handler handler = std::set_new_handler(0);
            std::set_new_handler(handler);
#endif
#ifdef __EXCEPTIONS
            if (!handler) throw std::bad_alloc();
#else
            if (!handler) abort();
#endif
            handler();
        }
    }
};

/* A base class whose new and delete go to `allocator`. It adds nothing to an object's size. Arrays are left to
 * the global operators. */
template <class Allocator, Allocator &allocator> class malloc_object {
public:
    DFWMALLOC_INLINE static void *operator new(size_t size) { return allocator.allocate(size); }
    DFWMALLOC_INLINE static void operator delete(void *block) DFWMALLOC_NOEXCEPT { allocator.deallocate(block); }

    /* A class's own operator hides all the global forms, so here are the others. */
    DFWMALLOC_INLINE static void *operator new(size_t size, const std::nothrow_t &) DFWMALLOC_NOEXCEPT {
#ifdef __EXCEPTIONS
        try {
            return allocator.allocate(size);
        } catch (...) {
            return NULL;
        }
#else
        return malloc(size);
#endif
    }
    static void operator delete(void *block, const std::nothrow_t &) DFWMALLOC_NOEXCEPT {
        allocator.deallocate(block);
    }

    static void *operator new(size_t, void *place) DFWMALLOC_NOEXCEPT { return place; }
    static void operator delete(void *, void *) DFWMALLOC_NOEXCEPT {}

#ifdef __cpp_aligned_new
    static void *operator new(size_t size, std::align_val_t align) { return ::operator new(size, align); }
    static void *operator new(size_t size, std::align_val_t align, const std::nothrow_t &tag) DFWMALLOC_NOEXCEPT {
        return ::operator new(size, align, tag);
    }
    static void operator delete(void *block, std::align_val_t align) DFWMALLOC_NOEXCEPT {
        ::operator delete(block, align);
    }
    static void operator delete(void *block, std::align_val_t align, const std::nothrow_t &) DFWMALLOC_NOEXCEPT {
        ::operator delete(block, align);
    }
#endif
};

#undef DFWMALLOC_INLINE
#undef DFWMALLOC_NOEXCEPT

#endif
