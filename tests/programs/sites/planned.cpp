// Sessions among requests, through each way of allocating. Usage: planned CASE [PLUGIN]
// It prints how many of the pages of sessions also held a request, and waits.
#include "../dropin/check.h"

#include <algorithm>
#include <new>

static const size_t SIZE = 256, COUNT = 40000, THREADS = 4;
static void *blocks[COUNT];
static void *(*allocate)(size_t);

APART static void *recursing(size_t size, int depth) { return opaque(depth ? recursing(size, depth - 1) : malloc(size)); }
APART static void *open_session() { return opaque(allocate(SIZE)); }
APART static void *take_request() { return opaque(allocate(SIZE)); }

static bool is_session(size_t index) { return index % 23 == 0; }

APART static void *serve(void *part) {
    for (size_t i = size_t(part) * COUNT / THREADS; i < (size_t(part) + 1) * COUNT / THREADS; i++)
        blocks[i] = memset(is_session(i) ? open_session() : take_request(), 1, SIZE);
    return nullptr;
}

static void finish() {
    static uintptr_t pages[COUNT];
    size_t count = 0, shared = 0;
    for (size_t i = 0; i < COUNT; i++)
        if (!is_session(i)) pages[count++] = uintptr_t(blocks[i]) / PAGE, free(blocks[i]);
    std::sort(pages, pages + count);
    for (size_t i = 0; i < COUNT; i++)
        shared += is_session(i) && std::binary_search(pages, pages + count, uintptr_t(blocks[i]) / PAGE);
    pause_at_number(shared);
    for (size_t i = 0; i < COUNT; i++)
        if (is_session(i)) free(realloc(blocks[i], 3 * SIZE));
}

static void run(void *(*way)(size_t)) {
    allocate = way;
    for (size_t part = 0; part < THREADS; part++) serve((void *)part);
    finish();
}

static void by_malloc() { run(malloc); }
static void by_new() { run(operator new); }
static void by_nothrow_new() { run([](size_t size) { return opaque(operator new[](size, std::nothrow)); }); }
static void by_realloc() { run([](size_t size) { return opaque(realloc(opaque(malloc(8)), size)); }); }

static void by_calloc() {
    run([](size_t size) {
        void *block = calloc(1, size);
        CHECK(holds_only(block, size, 0));
        return block;
    });
}

static void by_memalign() {
    run([](size_t size) {
        void *block = memalign(SIZE, size - 100);
        COMPARE(uintptr_t(opaque(block)) % SIZE, ==, 0);
        return block;
    });
}

static void through_recursion() {
    static unsigned calls;
    run([](size_t size) { return opaque(recursing(size, 1 + calls++ % 5)); });
}

static void through_a_plugin() {
    static void *plugin = dlopen(arguments[2], RTLD_NOW);
    CHECK(plugin);
    static auto entry = *static_cast<void (**)(size_t, void **)>(dlsym(plugin, "entry"));
    run([](size_t size) {
        void *block;
        return entry(size, &block), block;
    });
}

static void in_threads_that_fork() {
    allocate = malloc;
    pthread_t threads[THREADS];
    for (size_t part = 0; part < THREADS; part++) threads[part] = start_thread(serve, (void *)part);
    for (int i = 0; i < 5; i++) {
        pid_t child = fork();
        if (child == 0) serve(nullptr), _exit(0);
        expect_success(child);
    }
    join_all(threads, THREADS);
    finish();
}

MAIN(CASE(by_malloc), CASE(by_new), CASE(by_nothrow_new), CASE(by_realloc), CASE(by_calloc), CASE(by_memalign),
     CASE(through_recursion), CASE(through_a_plugin), CASE(in_threads_that_fork))
