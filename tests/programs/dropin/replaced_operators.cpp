// A program that replaces only the four basic operators. The standard has the other sixteen call them.
// With -DARRAYS_ONLY it replaces the four basic array operators, which the other array forms call.
#include "check.h"

#include <link.h>
#include <new>

using std::align_val_t;
using std::nothrow;

static int news, deletes;

// The prefix makes these blocks useless to any operator that goes straight to the allocator.
static void *with_prefix(size_t size, size_t prefix) {
    char *block = static_cast<char *>(memalign(prefix, prefix + size));
    if (!block) throw std::bad_alloc();
    news++;
    return static_cast<char *>(memset(block, 0x5a, prefix)) + prefix;
}

static void free_with_prefix(void *block, size_t prefix) {
    char *start = static_cast<char *>(opaque(block)) - prefix;
    CHECK(holds_only(start, prefix, 0x5a));
    deletes++;
    free(start);
}

#ifdef ARRAYS_ONLY
#define NEW operator new[]
#define DELETE operator delete[]
const int REPLACED_PAIRS = 6;
#else
#define NEW operator new
#define DELETE operator delete
const int REPLACED_PAIRS = 12;
#endif

__attribute__((noinline)) void *NEW(size_t size) { return with_prefix(size, 16); }
__attribute__((noinline)) void *NEW(size_t size, align_val_t align) { return with_prefix(size, size_t(align)); }
__attribute__((noinline)) void DELETE(void *block) noexcept { free_with_prefix(block, 16); }
__attribute__((noinline)) void DELETE(void *block, align_val_t align) noexcept { free_with_prefix(block, size_t(align)); }

static void other_operators_call_the_replacements() {
    const size_t size = 100;
    const align_val_t align{64};
    news = deletes = 0;
    operator delete(operator new(size));
    operator delete(operator new(size), size);
    operator delete(operator new(size, nothrow), nothrow);
    operator delete[](operator new[](size));
    operator delete[](operator new[](size), size);
    operator delete[](operator new[](size, nothrow), nothrow);
    operator delete(operator new(size, align), align);
    operator delete(operator new(size, align), size, align);
    operator delete(operator new(size, align, nothrow), align, nothrow);
    operator delete[](operator new[](size, align), align);
    operator delete[](operator new[](size, align), size, align);
    operator delete[](operator new[](size, align, nothrow), align, nothrow);
    COMPARE(news, ==, REPLACED_PAIRS);
    COMPARE(deletes, ==, REPLACED_PAIRS);

    // The replacement throws, and the nothrow forms must catch that.
    const size_t impossible = size_t(1) << 50;
    CHECK(!operator new(impossible, nothrow) && !operator new[](impossible, nothrow));
    CHECK(!operator new(impossible, align, nothrow) && !operator new[](impossible, align, nothrow));
}

static void *allocate_without_throwing(void *) {
    operator delete[](operator new[](100, nothrow));
    operator delete[](operator new[](100, align_val_t{64}, nothrow), align_val_t{64});
    operator delete(operator new(100, nothrow));
    operator delete(operator new(100, align_val_t{64}, nothrow), align_val_t{64});
    return nullptr;
}

// A child of fork finds that lock taken for good, if another thread had it.
static void nothrow_forms_do_not_wait_for_the_loader() {
    dl_iterate_phdr([](dl_phdr_info *, size_t, void *) { return in_thread(allocate_without_throwing, nullptr), 1; }, nullptr);
}

MAIN(CASE(other_operators_call_the_replacements), CASE(nothrow_forms_do_not_wait_for_the_loader))
