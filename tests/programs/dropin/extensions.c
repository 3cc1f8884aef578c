/* glibc's statistics and controls, and the sized frees of C23. */
#include "check.h"

#pragma GCC diagnostic ignored "-Wdeprecated-declarations" /* mallinfo */

void free_sized(void *block, size_t size) __attribute__((weak));
void free_aligned_sized(void *block, size_t alignment, size_t size) __attribute__((weak));

#define HELD (16 * MIB)
static void *blocks[HELD / 1000 + 1];

static void *hold(void *size) {
    for (size_t i = 0; i * (size_t)size < HELD; i++) blocks[i] = filled((size_t)size, 1);
    return NULL;
}

static void release(void) {
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]), blocks[i] = NULL;
}

static void mallinfo_follows_the_heap(void) {
    static const size_t sizes[] = {1000, 32 * KIB, 512 * KIB, HELD};
    for (size_t i = 0; i < 2 * COUNT(sizes); i++) {
        long long before = bytes_in_use();
        if (i % 2) in_thread(hold, (void *)sizes[i / 2]);
        else hold((void *)sizes[i / 2]);
        COMPARE(bytes_in_use() - before, >=, HELD - 64 * KIB);
        COMPARE(bytes_in_use() - before, <, HELD + HELD / 3);
        struct mallinfo2 wide = mallinfo2();
        struct mallinfo narrow = mallinfo();
        COMPARE(wide.arena, >=, wide.uordblks);
        COMPARE(wide.arena, >=, wide.fordblks);
        COMPARE(narrow.uordblks, ==, wide.uordblks);
        COMPARE(narrow.hblkhd, ==, wide.hblkhd);
        release();
        COMPARE(bytes_in_use() - before, <, MIB);
    }
}

static void mallinfo_counts_huge_blocks(void) {
    long long before = bytes_in_use();
    void *room = mmap(NULL, 3 * GIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (room == MAP_FAILED) SKIP("this machine does not grant 3 GiB");
    munmap(room, 3 * GIB);
    void *block = malloc(5 * GIB / 2);
    CHECK(block);
    COMPARE(bytes_in_use() - before, >=, 5 * GIB / 2);
    free(block);
    COMPARE(bytes_in_use() - before, <, MIB);
}

/* The number after the last `key`: the totals come last. */
static long long last_number(const char *text, const char *key) {
    const char *last = NULL;
    for (const char *at = text; (at = strstr(at, key)); at++) last = at;
    if (!last) FAIL("no '%s' in: %.200s", key, text);
    return atoll(last + strcspn(last, "0123456789"));
}

static void malloc_info_describes_the_heap(void) {
    char *text;
    size_t length;
    hold((void *)1000);
    /* This stream allocates as it is written to. */
    FILE *stream = open_memstream(&text, &length);
    COMPARE(malloc_info(0, stream), ==, 0);
    CHECK(malloc_info(1, stream) != 0);
    fclose(stream);
    CHECK(strncmp(text, "<malloc version=", 16) == 0 && strcmp(text + length - 10, "</malloc>\n") == 0);
    COMPARE(last_number(text, "<system type=\"current\""), >=, HELD);
    COMPARE(last_number(text, "<system type=\"current\""), <, 2 * HELD);
}

static void malloc_stats_describes_the_heap(void) {
    static char text[64 * KIB];
    int log = memfd_create("stderr", 0), saved = dup(2);
    hold((void *)1000);
    dup2(log, 2);
    malloc_stats();
    dup2(saved, 2);
    CHECK(pread(log, text, sizeof text - 1, 0) > 0);
    COMPARE(last_number(text, "in use bytes"), >=, HELD);
    COMPARE(last_number(text, "in use bytes"), <, HELD + HELD / 3);
    COMPARE(last_number(text, "system bytes"), >=, last_number(text, "in use bytes"));
}

static void malloc_trim_gives_memory_back(void) {
    static const size_t sizes[] = {1000, 40000, 100000};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        long long before = resident();
        hold((void *)sizes[i]);
        void *survivor = filled(sizes[i], 2);
        release();
        long long untrimmed = resident();
        int released = malloc_trim(0);
        COMPARE(resident() - before, <, HELD / 4);
        if (untrimmed - resident() > (long long)MIB) COMPARE(released, ==, 1);
        CHECK(holds_only(survivor, sizes[i], 2));
    }
}

static void mallopt_accepts_glibc_options(void) {
    COMPARE(mallopt(M_ARENA_MAX, 2), ==, 1);
    COMPARE(mallopt(M_MMAP_THRESHOLD, 128 * KIB), ==, 1);
    COMPARE(mallopt(M_TRIM_THRESHOLD, MIB), ==, 1);
    COMPARE(mallopt(M_TOP_PAD, 0), ==, 1);
    hold((void *)1000);
    release();
}

static void sized_frees_free(void) {
    if (on_glibc() && !free_sized) SKIP("the control run on glibc, which has free_sized only from 2.43 on");
    long long before = bytes_in_use();
    free_sized(NULL, 0);
    free_aligned_sized(NULL, 64, 0);
    for (size_t size = 0; size < 2 * MIB; size += 1 + size / 16) {
        free_sized(stamped(size, 1), size);
        /* A block that shrank in place is larger than its size says. */
        free_sized(realloc(stamped(size + size / 3 + 1, 1), size + 1), size + 1);
        for (size_t alignment = 16; alignment <= MIB; alignment *= 16)
            free_aligned_sized(aligned_alloc(alignment, size), alignment, size);
    }
    COMPARE(bytes_in_use() - before, <, MIB);
}

/* Programs built before glibc 2.26 may call it. */
void cfree(void *);
__asm__(".symver cfree, cfree@GLIBC_2.2.5");

static void cfree_frees(void) {
    long long before = bytes_in_use();
    for (size_t i = 0; i < COUNT(SIZES); i++) cfree(stamped(SIZES[i], 1));
    COMPARE(bytes_in_use() - before, <, MIB);
}

MAIN(CASE(mallinfo_follows_the_heap), CASE(mallinfo_counts_huge_blocks), CASE(malloc_info_describes_the_heap),
     CASE(malloc_stats_describes_the_heap), CASE(malloc_trim_gives_memory_back),
     CASE(mallopt_accepts_glibc_options), CASE(sized_frees_free), CASE(cfree_frees))
