/* The effects of the build options, seen from outside. Each case gets the option's value as its arguments. */
#include "check.h"

#include <dfwmalloc.h>

#pragma weak dfwmalloc_stats
#pragma weak dfwmalloc_efficiency
#pragma weak dfwmalloc_set_log_callback

static size_t value(int index) { return strtoull(arguments[2 + index], NULL, 0); }

static size_t rounded(size_t size) {
    void *block = malloc(size);
    size = malloc_usable_size(block);
    free(block);
    return size;
}

static void alignment(void) {
    COMPARE(rounded(1), ==, value(0));
    for (size_t size = 1; size < 4000; size++)
        COMPARE((uintptr_t)opaque(malloc(size)) % (size % 16 || value(0) > 16 ? value(0) : 16), ==, 0);
}

/* From 1 KiB to 2 KiB, no step is larger than the ratio, and the first is nearly that. */
static void size_ratio(void) {
    COMPARE(rounded(1025) + 64, >, 1024 * value(0) / 1000);
    for (size_t size = 1024; size < 2048; size = rounded(size + 1))
        COMPARE(rounded(size + 1), <=, size * value(0) / 1000);
}

static char dump[1 << 20];
static size_t dump_length;

static void append(const char *text, size_t length, void *unused) {
    (void)unused;
    COMPARE(dump_length + length, <, sizeof dump);
    memcpy(dump + dump_length, text, length);
    dump_length += length;
}

/* Arguments: a size, then the bytes of the first control block that it gets, and of the largest. */
static void block_bytes(void) {
    size_t size = rounded(value(0)), smallest = SIZE_MAX, largest = 0;
    for (size_t total = 0; total < 8 * MIB; total += size) opaque(malloc(size));
    dfwmalloc_set_log_callback(append, NULL);
    COMPARE(dfwmalloc_efficiency(), ==, 0);
    for (char *row = strtok(dump, "\n"); row; row = strtok(NULL, "\n")) {
        size_t bytes, slot_size;
        if (sscanf(row, "%*u,%*u,%*x,%zu,%zu", &bytes, &slot_size) != 2 || slot_size != size) continue;
        smallest = smaller(smallest, bytes);
        largest = bytes > largest ? bytes : largest;
    }
    COMPARE(smallest, ==, value(1));
    COMPARE(largest, ==, value(2));
}

/* The three bits below the arena's name the heap, which is 6 for regular allocations. */
static void arena_bits(void) {
    uintptr_t slot = (uintptr_t)malloc(16), regular = (uintptr_t)malloc(MIB);
    COMPARE(regular >> (44 - value(0)), ==, (slot >> (47 - value(0))) * 8 + 6);
}

static pthread_barrier_t all_allocated;

static void *allocate_outside(void *unused) {
    for (size_t size = 8; size < 32 * MIB; size *= 16) {
        uintptr_t block = (uintptr_t)malloc(size);
        CHECK(block && (block + size <= value(0) || block >= value(1)));
    }
    pthread_barrier_wait(&all_allocated);
    return unused;
}

/* More threads than a small build has arenas. */
static void avoided_range(void) {
    pthread_t threads[80];
    pthread_barrier_init(&all_allocated, NULL, COUNT(threads));
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = start_thread(allocate_outside, NULL);
    join_all(threads, COUNT(threads));
}

#define REFUSED(call) CHECK((errno = 0, !opaque(call)) && errno == ENOMEM)

static void largest_allocation(void) {
    void *small = malloc(1), *largest = realloc(malloc(value(0) - PAGE), value(0));
    CHECK(largest && opaque(malloc(value(0))));
    REFUSED(malloc(value(0) + 1));
    REFUSED(calloc(value(0) + 1, 1));
    REFUSED(memalign(PAGE, value(0) + 1));
    REFUSED(realloc(opaque(small), value(0) + 1));
    REFUSED(realloc(opaque(largest), value(0) + 1));
}

/* Allocates and fills 32 MiB in blocks of one size, then frees them. */
static void fill_and_free(size_t size) {
    static void *blocks[32 * KIB];
    for (size_t i = 0; i < 32 * MIB / size; i++) blocks[i] = filled(size, 1);
    for (size_t i = 0; i < 32 * MIB / size; i++) free(blocks[i]);
}

static void stack_bytes(void) {
    struct dfwmalloc_statistics before, after;
    free(opaque(malloc(1)));
    dfwmalloc_stats(&before);
    fill_and_free(KIB);
    dfwmalloc_stats(&after);
    COMPARE(after.cached_bytes - before.cached_bytes, >=, value(0) / 2);
    COMPARE(after.cached_bytes - before.cached_bytes, <=, value(0));
}

static void outlast_the_usual_delay(void) {
    for (int i = 0; i < 120; i++) usleep(10000), free(opaque(malloc(1)));
}

/* Neither growth elsewhere nor the usual delay takes free pages away; malloc_trim does. */
static void keeps_free_pages(void) {
    fill_and_free(KIB);
    fill_and_free(MIB);
    outlast_the_usual_delay();
    COMPARE(resident(), >=, 64 * MIB);
    malloc_trim(0);
    COMPARE(resident(), <, 8 * MIB);
}

/* With a long default delay, the usual one passes and the pages stay. */
static void long_delay(void) {
    fill_and_free(KIB);
    outlast_the_usual_delay();
    COMPARE(resident(), >=, 32 * MIB);
}

/* Whether a heap of 32 MiB asks for huge pages. */
static void huge_pages(void) {
    static char mappings[1 << 18];
    if (access("/sys/kernel/mm/transparent_hugepage", F_OK) != 0) SKIP("this kernel has no transparent huge pages");
    for (size_t i = 0; i < 32 * KIB; i++) opaque(filled(KIB, 1));
    COMPARE(strstr(text_of("/proc/self/smaps", mappings, sizeof mappings), " hg") != NULL, ==, value(0));
}

static void unchecked_double_free(void) {
    void *block = malloc(100);
    free(opaque(block));
    free(opaque(block));
    _exit(0);
}

static void whole_pages(void) { CHECK(rounded(1) == PAGE && rounded(PAGE + 1) == 2 * PAGE); }

MAIN(CASE(alignment), CASE(size_ratio), CASE(block_bytes), CASE(arena_bits), CASE(avoided_range),
     CASE(largest_allocation), CASE(stack_bytes), CASE(keeps_free_pages), CASE(long_delay), CASE(huge_pages),
     CASE(unchecked_double_free), CASE(whole_pages))
