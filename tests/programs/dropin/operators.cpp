// The twenty replaceable C++ operators. Also built as a plugin, for a host that has no C++ runtime.
#include "check.h"

#include <new>

using std::align_val_t;
using std::nothrow;

static const size_t IMPOSSIBLE[] = {size_t(1) << 47, size_t(1) << 62, PTRDIFF_MAX};
static const align_val_t WIDE{256};

static void *(*const THROWING[])(size_t) = {
    [](size_t size) { return operator new(size); },
    [](size_t size) { return operator new[](size); },
    [](size_t size) { return operator new(size, WIDE); },
    [](size_t size) { return operator new[](size, WIDE); },
};

static void *(*const NOT_THROWING[])(size_t) = {
    [](size_t size) { return operator new(size, nothrow); },
    [](size_t size) { return operator new[](size, nothrow); },
    [](size_t size) { return operator new(size, WIDE, nothrow); },
    [](size_t size) { return operator new[](size, WIDE, nothrow); },
};

static void *used(void *block, size_t size, align_val_t alignment = align_val_t(8)) {
    CHECK(block && uintptr_t(block) % size_t(alignment) == 0);
    COMPARE(malloc_usable_size(block), >=, size);
    stamp(block, size, 1);
    return block;
}

static void use_every_pair(size_t size, align_val_t align) {
    operator delete(used(operator new(size), size));
    operator delete(used(operator new(size), size), size);
    operator delete(used(operator new(size, nothrow), size), nothrow);
    operator delete[](used(operator new[](size), size));
    operator delete[](used(operator new[](size), size), size);
    operator delete[](used(operator new[](size, nothrow), size), nothrow);
    operator delete(used(operator new(size, align), size, align), align);
    operator delete(used(operator new(size, align), size, align), size, align);
    operator delete(used(operator new(size, align, nothrow), size, align), align, nothrow);
    operator delete[](used(operator new[](size, align), size, align), align);
    operator delete[](used(operator new[](size, align), size, align), size, align);
    operator delete[](used(operator new[](size, align, nothrow), size, align), align, nothrow);
}

static void every_operator_allocates_or_frees() {
    long long before = bytes_in_use();
    for (size_t size = 0; size < 2 * MIB; size += 1 + size / 2)
        for (size_t alignment = 8; alignment <= 2 * MIB; alignment *= 8) use_every_pair(size, align_val_t(alignment));
    COMPARE(bytes_in_use() - before, <, MIB);
    operator delete(nullptr);
    operator delete[](nullptr, size_t(8));
    operator delete(nullptr, size_t(8), WIDE);
}

static void a_wrapper_sees_every_call() {
    long *allocations = static_cast<long *>(dlsym(RTLD_DEFAULT, "wrapped_allocations"));
    long *frees = static_cast<long *>(dlsym(RTLD_DEFAULT, "wrapped_frees"));
    *allocations = *frees = 0;
    for (size_t size = 0; size < 1000; size++) use_every_pair(size, WIDE);
    COMPARE(*allocations, ==, 12000);
    COMPARE(*frees, ==, 12000);
}

template <class Exception> static bool throws(void *(*allocate)(size_t), size_t size) {
    try {
        allocate(size);
    } catch (const Exception &) {
        return true;
    }
    return false;
}

static void failure_throws_or_gives_null() {
    for (size_t size : IMPOSSIBLE) {
        for (auto allocate : THROWING) CHECK(throws<std::bad_alloc>(allocate, size));
        for (auto allocate : NOT_THROWING) CHECK(!allocate(size));
    }
}

static int handler_calls;

static void give_up_at_the_third_call() {
    if (++handler_calls == 3) std::set_new_handler(nullptr);
}

static void failure_runs_the_new_handler() {
    struct Custom : std::bad_alloc {};
    for (size_t i = 0; i < COUNT(THROWING); i++) {
        handler_calls = 0;
        std::set_new_handler(give_up_at_the_third_call);
        CHECK(throws<std::bad_alloc>(THROWING[i], IMPOSSIBLE[0]));
        COMPARE(handler_calls, ==, 3);

        handler_calls = 0;
        std::set_new_handler(give_up_at_the_third_call);
        CHECK(!NOT_THROWING[i](IMPOSSIBLE[0]));
        COMPARE(handler_calls, ==, 3);

        std::set_new_handler([] { throw Custom(); });
        CHECK(throws<Custom>(THROWING[i], IMPOSSIBLE[0]));
        CHECK(!NOT_THROWING[i](IMPOSSIBLE[0]));
    }
    std::set_new_handler(nullptr);
}

static void limit_address_space(rlim_t bytes) {
    rlimit limit;
    CHECK(getrlimit(RLIMIT_AS, &limit) == 0);
    limit.rlim_cur = smaller(bytes, limit.rlim_max);
    CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
}

static void new_succeeds_once_the_handler_makes_room() {
    std::set_new_handler([] { handler_calls++, limit_address_space(RLIM_INFINITY); });
    for (size_t i = 0; i < 2 * COUNT(THROWING); i++) {
        handler_calls = 0;
        limit_address_space(status_bytes("VmSize:") + 8 * MIB);
        used((i % 2 ? THROWING : NOT_THROWING)[i / 2](80 * MIB), 80 * MIB, i / 2 < 2 ? align_val_t(16) : WIDE);
        COMPARE(handler_calls, ==, 1);
    }
    std::set_new_handler(nullptr);
}

extern "C" void run_plugin() {
    every_operator_allocates_or_frees();
    failure_throws_or_gives_null();
    failure_runs_the_new_handler();
}

MAIN(CASE(every_operator_allocates_or_frees), CASE(a_wrapper_sees_every_call), CASE(failure_throws_or_gives_null),
     CASE(failure_runs_the_new_handler), CASE(new_succeeds_once_the_handler_makes_room))
