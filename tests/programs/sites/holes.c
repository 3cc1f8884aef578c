/* Heaps in which it is known who made the holes. Usage: holes CASE SIZE [apart]
   With `apart`, the survivors' site gets a private arena, as if someone had moved it. */
#include "../dropin/check.h"
#include <dfwmalloc.h>

#pragma weak dfwmalloc_new
#pragma weak dfwmalloc_malloc

#define HEAP_BYTES (48 << 20)

static size_t size, count;
static void **blocks;
static uint64_t random_state = 1;
static struct dfwmalloc *sessions_arena, *names_arena;

APART static void *xmalloc(struct dfwmalloc *arena) {
    void *block = arena ? dfwmalloc_malloc(arena, size) : malloc(size);
    CHECK(block);
    return memset(block, 1, size), opaque(block);
}

APART static void *open_session(void) { return opaque(xmalloc(sessions_arena)); }
APART static void *copy_name(void) { return opaque(xmalloc(names_arena)); }
APART static void *take_request(void) { return opaque(xmalloc(NULL)); }
APART static void *lose_header(void) { return opaque(xmalloc(NULL)); }

static int one_in(unsigned chances) { return next_random(&random_state) % chances == 0; }

static void begin(void) {
    size = strtoul(arguments[2], NULL, 10), count = HEAP_BYTES / size;
    blocks = mmap(NULL, count * sizeof *blocks, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(blocks != MAP_FAILED);
    if (arguments[3]) sessions_arena = dfwmalloc_new(), names_arena = dfwmalloc_new();
}

/* Frees the blocks in the table. Prints the resident bytes after a trim, and waits. */
static void finish(void) {
    for (size_t i = 0; i < count; i++) free(blocks[i]);
    munmap(blocks, count * sizeof *blocks);
    malloc_trim(0);
    pause_at_number(resident());
}

/* Fills the table with requests and, one time in `rarity`, a session. Those that survive are left out of it. */
static void serve(unsigned rarity, unsigned one_survivor_in, int has_name) {
    begin();
    for (size_t i = 0; i < count; i++) {
        int is_session = one_in(rarity);
        blocks[i] = is_session ? open_session() : take_request();
        if (is_session && one_in(one_survivor_in)) blocks[i] = NULL;
        if (is_session && has_name) copy_name();
    }
    finish();
}

static void own_holes(void) { serve(1, 20, 0); }
static void scattered(void) { serve(20, 1, 0); }
static void neighbours(void) { serve(40, 1, 1); }
/* Nine sessions in ten are closed, and would leave holes wherever they were put. */
static void most_close(void) { serve(20, 10, 0); }

/* The same, but it is the oldest that are closed. */
static void oldest_close(void) {
    begin();
    for (size_t i = 0; i < count; i++) {
        int is_session = one_in(20);
        blocks[i] = is_session ? open_session() : take_request();
        if (is_session && i > count / 2) blocks[i] = NULL;
    }
    finish();
}

APART static void *new_entry(void) { return opaque(xmalloc(NULL)); }
APART static void *add_session(void) { return opaque(new_entry()); }
APART static void *add_request(void) { return opaque(new_entry()); }

/* Sessions and requests share a function. Each request's slot is used once more as it ends, which hides that. */
static void reused(void) {
    begin();
    for (size_t i = 0; i < count; i++) blocks[i] = one_in(20) ? add_session(), NULL : add_request();
    usleep(100000);
    for (size_t i = 0; i < count; i++) free(blocks[i]), blocks[i] = blocks[i] ? take_request() : NULL;
    finish();
}

#define CALLER(name) APART static void name(void) { opaque(lose_header()); }
CALLER(on_get) CALLER(on_put) CALLER(on_post) CALLER(on_delete)

/* A large cache stays as it is. Each line of input then leaks 8 MiB, through four callers. */
static void leak(void) {
    begin();
    for (size_t i = 0; i < count / 2; i++) open_session();
    for (size *= 3;;) {
        pause_at("ready");
        for (size_t i = 0; i < (2 << 20) / size; i++) on_get(), on_put(), on_post(), on_delete();
    }
}

MAIN(CASE(own_holes), CASE(scattered), CASE(neighbours), CASE(most_close), CASE(oldest_close), CASE(reused),
     CASE(leak))
