/* A C host for plugins, and blocks from glibc's own allocator. The case's argument is the plugin's path. */
#include "check.h"

#include <sys/sendfile.h>

void *__libc_malloc(size_t size);
void *__libc_memalign(size_t alignment, size_t size);
struct mallinfo __libc_mallinfo(void);

static void *load(const char *path, int flags) {
    void *plugin = dlopen(path, flags);
    if (!plugin) FAIL("%s", dlerror());
    return plugin;
}

static void *find(void *plugin, const char *name) {
    void *symbol = dlsym(plugin, name);
    if (!symbol) FAIL("%s", dlerror());
    return symbol;
}

static void run_cxx_plugin(int flags) {
    CHECK(!dlopen("libstdc++.so.6", RTLD_LAZY | RTLD_NOLOAD));
    ((void (*)(void))find(load(arguments[2], flags), "run_plugin"))();
}

static void cxx_runtime_loaded_locally(void) { run_cxx_plugin(RTLD_NOW | RTLD_LOCAL); }
static void cxx_runtime_loaded_globally(void) { run_cxx_plugin(RTLD_LAZY | RTLD_GLOBAL); }
static void cxx_runtime_deeply_bound(void) { run_cxx_plugin(RTLD_NOW | RTLD_DEEPBIND); }

#define COPIES 150
static char *(*storage_of[COPIES])(void);
static pthread_barrier_t step;

/* The loader knows a library by its file, so each copy needs a file of its own. */
static void *load_copy(void) {
    char path[64];
    int original = open(arguments[2], O_RDONLY), copy = memfd_create("plugin", 0);
    CHECK(sendfile(copy, original, NULL, GIB) > 0);
    close(original);
    snprintf(path, sizeof path, "/proc/self/fd/%d", copy);
    return load(path, RTLD_NOW);
}

/* Each new library makes the loader grow this thread's table of storage, with malloc, in the middle of an access. */
static void *use_storage(void *mark) {
    for (int i = 0; i < COPIES; i++) {
        if (i % 10 == 0) pthread_barrier_wait(&step);
        free(filled(100 + i, 1));
        CHECK(holds_only(storage_of[i](), 3000, 0));
        memset(storage_of[i](), (intptr_t)mark, 3000);
    }
    for (int i = 0; i < COPIES; i++) CHECK(holds_only(storage_of[i](), 3000, (intptr_t)mark));
    return NULL;
}

static void many_libraries_with_tls(void) {
    void *plugins[COPIES];
    pthread_barrier_init(&step, NULL, 3);
    pthread_t threads[] = {start_thread(use_storage, (void *)1), start_thread(use_storage, (void *)2)};
    for (int i = 0; i < COPIES; i++) {
        storage_of[i] = find(plugins[i] = load_copy(), "plugin_storage");
        if (i % 10 == 9) pthread_barrier_wait(&step);
    }
    join_all(threads, COUNT(threads));
    for (int i = 0; i < COPIES; i++) CHECK(dlclose(plugins[i]) == 0);
}

static long long held_by_glibc(void) {
    struct mallinfo info = __libc_mallinfo();
    return (long long)info.uordblks + info.hblkhd;
}

static void *pass_blocks_back(void *unused) {
    long long before = held_by_glibc();
    for (size_t i = 0; i < 10 * COUNT(SIZES); i++) {
        size_t size = smaller(SIZES[i % COUNT(SIZES)], MIB);
        void *block = i % 2 ? __libc_malloc(size) : __libc_memalign(256, size);
        CHECK(block);
        COMPARE(malloc_usable_size(block), >=, size);
        stamp(block, size, 4);
        if (i % 3 == 0) CHECK((block = realloc(block, size + 5000)) && has_stamp(block, size, 4));
        if (i % 5 == 0) CHECK(realloc(block, 0) == NULL);
        else free(block);
    }
    COMPARE(held_by_glibc() - before, <, 64 * KIB);
    return unused;
}

static void glibc_blocks_go_back_to_glibc(void) {
    pass_blocks_back(NULL);
    in_thread(pass_blocks_back, NULL);
    in_thread(free_block, __libc_malloc(100));
}

static void trade_blocks(void *library, const char *const names[4]) {
    void *(*their_malloc)(size_t) = find(library, names[0]);
    void *(*their_realloc)(void *, size_t) = find(library, names[1]);
    size_t (*their_usable_size)(void *) = find(library, names[2]);
    void (*their_free)(void *) = find(library, names[3]);
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        free(their_malloc(SIZES[i]));
        their_free(stamped(SIZES[i], 1));
        void *block = stamped(SIZES[i], 2);
        COMPARE(their_usable_size(block), ==, malloc_usable_size(block));
        CHECK((block = their_realloc(block, SIZES[i] + 5000)) && has_stamp(block, SIZES[i], 2));
        free(block);
    }
}

static void trade_with_plugin(int flags) {
    static const char *const names[] = {"plugin_malloc", "plugin_realloc", "plugin_usable_size", "plugin_free"};
    trade_blocks(load(arguments[2], flags), names);
    glibc_blocks_go_back_to_glibc();
}

static void deepbind_plugin_bound_now(void) { trade_with_plugin(RTLD_NOW | RTLD_DEEPBIND); }
static void deepbind_plugin_bound_lazily(void) { trade_with_plugin(RTLD_LAZY | RTLD_DEEPBIND); }

/* What foreign function interfaces do: Python's ctypes.CDLL("libc.so.6").free(block). */
static void functions_looked_up_in_libc(void) {
    static const char *const names[] = {"malloc", "realloc", "malloc_usable_size", "free"};
    void *libc = load("libc.so.6", RTLD_NOW);
    trade_blocks(libc, names);
    CHECK(find(libc, "calloc") == find(RTLD_DEFAULT, "calloc"));
    CHECK(find(libc, "malloc_trim") == find(RTLD_DEFAULT, "malloc_trim"));
}

/* dlopen expands $ORIGIN to the folder of whoever called it. The argument is a path that starts with it. */
static void dlopen_knows_its_caller(void) {
    load(arguments[2], RTLD_NOW | RTLD_DEEPBIND);
    CHECK(!dlerror());
    CHECK(!dlopen("/no/such/plugin.so", RTLD_NOW) && strstr(dlerror(), "/no/such/plugin.so"));
}

MAIN(CASE(cxx_runtime_loaded_locally), CASE(cxx_runtime_loaded_globally), CASE(cxx_runtime_deeply_bound),
     CASE(many_libraries_with_tls), CASE(glibc_blocks_go_back_to_glibc), CASE(deepbind_plugin_bound_now),
     CASE(deepbind_plugin_bound_lazily), CASE(functions_looked_up_in_libc), CASE(dlopen_knows_its_caller))
