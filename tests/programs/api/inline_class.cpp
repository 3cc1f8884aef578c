// dfwmalloc_cxx.h, in any C++ standard. Linked with --wrap=malloc.
#include "../dropin/check.h"

#include <dfwmalloc_cxx.h>

static long mallocs;
extern "C" void *__real_malloc(size_t);
extern "C" void *__wrap_malloc(size_t size) { return mallocs++, __real_malloc(size); }

extern dfwmalloc_class widgets;

struct widget : malloc_object<dfwmalloc_class, widgets> {
    explicit widget(bool fail = false) {
        if (fail) throw 1;
    }
    virtual ~widget() {}
    char bytes[40];
};

struct larger : widget {
    char more[1000];
};

struct absurd : widget {
    char more[1L << 50];
};

// Made before `widgets` is.
static widget *early = new widget;
dfwmalloc_class widgets(sizeof(widget));

static void calls(void) {
    for (int i = 0; i < 48000; i++) delete static_cast<widget *>(opaque(new widget));
    printf("%ld\n", mallocs);
}

static void forms(void) {
    COMPARE(sizeof(widget), ==, sizeof(void *) + 40);
    delete early;
    for (int i = 0; i < 100; i++) {
        widget *derived = new larger;
        COMPARE(malloc_usable_size(derived), >=, sizeof(larger));
        delete derived;
        widget *plain = new (std::nothrow) widget;
        COMPARE(malloc_usable_size(plain), ==, sizeof(widget));
        plain->~widget();
        CHECK(new (plain) widget == plain);
        delete plain;
        delete[] new widget[3];
#ifdef __cpp_aligned_new
        struct alignas(512) aligned : widget {};
        widget *first = new aligned, *second = new (std::nothrow) aligned;
        COMPARE(((uintptr_t)opaque(first) | (uintptr_t)opaque(second)) % 512, ==, 0);
        delete first;
        delete second;
#endif
    }
}

static void throw_from_constructors(void) {
    for (int i = 0; i < 100; i++) {
        try {
            opaque(i % 2 ? new widget(true) : new (std::nothrow) widget(true));
            FAIL("no exception");
        } catch (int) {
        }
    }
}

static int handler_calls;
static void give_up_at_third_call() {
    if (++handler_calls == 3) std::set_new_handler(NULL);
}

static void failures(void) {
    throw_from_constructors();
    size_t before = dfwmalloc_alloced_bytes();
    throw_from_constructors();
    COMPARE(dfwmalloc_alloced_bytes(), ==, before);

    CHECK(!opaque(new (std::nothrow) absurd));
    std::set_new_handler(give_up_at_third_call);
    try {
        opaque(new absurd);
        FAIL("no exception");
    } catch (std::bad_alloc &) {
        COMPARE(handler_calls, ==, 3);
    }
}

MAIN(CASE(calls), CASE(forms), CASE(failures))
