// Each site asks for a size of its own, by which the test finds it. The comments mark lines that it expects.
#include <vector>

#include "../dropin/check.h"

static void *volatile kept;

namespace shop {
struct Order {
    char bytes[1001];
};
struct alignas(256) Aligned {
    char bytes[1280];
};

template <typename T> struct Factory {
    APART static void make(int) { kept = new T; }  // new
};

APART void *wrapper(size_t size) { return opaque(malloc(size)); }  // wrapper

__attribute__((always_inline)) inline void inlined() { kept = wrapper(1002); }  // inlined

APART void through_wrapper() { inlined(); }  // through_wrapper

APART void through_container() { kept = new std::vector<char>(1003); }

APART void through_libc() {
    char text[1004] = {};
    kept = strdup((char *)memset(text, 'x', sizeof text - 1));
}

APART void with_odd_frame(size_t size) {
    alignas(128) char aligned[128];
    opaque(aligned);
    opaque(__builtin_alloca(size));
    kept = calloc(1, size);
}

APART void handler(int) { kept = malloc(1006); }
APART void interrupted() { CHECK(raise(SIGUSR1) == 0); }

APART void recursive(int depth) {
    if (depth == 0) kept = malloc(1007);
    else recursive(depth - 1);
    opaque(nullptr);
}

APART void grown() { kept = realloc(opaque(malloc(8)), 1008); }
APART void shrunk_in_place(void *block) { kept = realloc(block, 1009); }
APART void before_shrinking() { kept = malloc(1020); }
APART void large() { kept = malloc(300001); }
APART void huge() { kept = realloc(opaque(malloc(70 * MIB)), 140 * MIB + 1); }
}  // namespace shop

extern "C" APART void all_sites() {
    using namespace shop;
    Factory<Order>::make(0);
    Factory<Aligned>::make(0);
    through_wrapper();
    through_container();
    through_libc();
    with_odd_frame(1005);
    signal(SIGUSR1, handler);
    interrupted();
    recursive(5);
    grown();
    before_shrinking();
    shrunk_in_place(kept);
    large();
    huge();
    opaque(nullptr);
}

int main() {
    all_sites();
    pause_at("ready");
}
