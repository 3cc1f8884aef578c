// Sized deletes on the debug library. With OWN_NEW the program replaces only the plain new and delete.
#include "../dropin/check.h"

#include <new>
#include <string>

#ifdef OWN_NEW
static int deletes;
void *operator new(size_t size) { return malloc(size + 8); }
void operator delete(void *block) noexcept { deletes++, free(block); }
#endif

struct Base {
    char first[8];
};
struct Derived : Base {
    char more[16];
};
struct alignas(128) Wide {
    std::string text;
};

static void correct() {
    delete static_cast<Derived *>(opaque(new Derived));
    delete[] static_cast<std::string *>(opaque(new std::string[3]));
    delete static_cast<Wide *>(opaque(new Wide));
    delete[] static_cast<Wide *>(opaque(new Wide[3]));
    operator delete(nullptr, 5);
#ifdef OWN_NEW
    COMPARE(deletes, ==, 3);
#endif
}

static void through_base() {
    leave_no_core();
    delete static_cast<Base *>(opaque(new Derived));
}

static void aligned_array() {
    leave_no_core();
    operator delete[](operator new[](24, std::align_val_t(64)), 8, std::align_val_t(64));
}

MAIN(CASE(correct), CASE(through_base), CASE(aligned_array))
