/* The edges of the C allocation functions. */
#include "check.h"

#include <sys/sysinfo.h>

#define EXPECT_ENOMEM(call)                                                        \
    do {                                                                           \
        errno = 0;                                                                 \
        if ((call) || errno != ENOMEM) FAIL("%s, size %zu: errno %d", #call, size, errno); \
    } while (0)

static void zero_bytes_are_unique(void) {
    static void *blocks[1400];
    for (size_t i = 0; i < COUNT(blocks); i += 7) {
        blocks[i] = malloc(0);
        blocks[i + 1] = calloc(0, 8);
        blocks[i + 2] = calloc(8, 0);
        blocks[i + 3] = realloc(NULL, 0);
        blocks[i + 4] = aligned_alloc(64, 0);
        blocks[i + 5] = memalign(128 * KIB, 0);
        COMPARE(posix_memalign(&blocks[i + 6], PAGE, 0), ==, 0);
    }
    for (size_t i = 0; i < COUNT(blocks); i++) {
        CHECK(blocks[i]);
        for (size_t j = 0; j < i; j++) CHECK(blocks[i] != blocks[j]);
    }
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    free(NULL);
    COMPARE(malloc_usable_size(NULL), ==, 0);
}

static void realloc_to_zero_frees(void) {
    long long before = bytes_in_use();
    for (int round = 0; round < 500; round++) {
        CHECK(realloc(filled(20000, 1), 0) == NULL);
        CHECK(reallocarray(stamped(200000, 1), 0, 8) == NULL);
    }
    COMPARE(bytes_in_use() - before, <, MIB);
}

static void failed_realloc_keeps_the_block(void) {
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        size_t size = SIZES[i];
        void *block = stamped(size, 7);
        EXPECT_ENOMEM(realloc(opaque(block), opaque_size(SIZE_MAX - 100)));
        EXPECT_ENOMEM(realloc(opaque(block), (size_t)1 << 47));
        EXPECT_ENOMEM(reallocarray(opaque(block), opaque_size(((size_t)1 << 63) + 1), 2));
        void *other = stamped(size, 8);
        CHECK(has_stamp(block, size, 7));
        free(other);
        free(block);
    }
}

static void refused_everywhere(size_t size) {
    size = opaque_size(size);
    EXPECT_ENOMEM(malloc(size));
    EXPECT_ENOMEM(calloc(1, size));
    EXPECT_ENOMEM(calloc(size, 1));
    EXPECT_ENOMEM(realloc(NULL, size));
    EXPECT_ENOMEM(reallocarray(NULL, size, 1));
    EXPECT_ENOMEM(valloc(size));
    EXPECT_ENOMEM(pvalloc(size));
    for (size_t alignment = 8; alignment <= GIB; alignment *= 8) {
        void *untouched = &size;
        EXPECT_ENOMEM(memalign(alignment, size));
        EXPECT_ENOMEM(aligned_alloc(alignment, size));
        COMPARE(posix_memalign(&untouched, alignment, size), ==, ENOMEM);
        CHECK(untouched == &size);
    }
    static const size_t old_sizes[] = {24, 300000, 70 * MIB};
    static void *old[COUNT(old_sizes)];
    for (size_t i = 0; i < COUNT(old); i++) {
        if (!old[i]) old[i] = stamped(old_sizes[i], 3);
        EXPECT_ENOMEM(realloc(opaque(old[i]), size));
        CHECK(has_stamp(old[i], old_sizes[i], 3));
    }
}

static void overflowing_sizes_are_refused(void) {
    for (int bits = 0; bits <= 40; bits++) {
        size_t step = (size_t)1 << bits;
        refused_everywhere(-step);
        refused_everywhere(-step - 1);
        refused_everywhere(PTRDIFF_MAX - step + 1);
    }
    for (int bits = 47; bits < 64; bits++) refused_everywhere((size_t)1 << bits);
    for (int bits = 1; bits < 64; bits++) {
        /* The product wraps round to a size that could be served. */
        size_t size = opaque_size((size_t)1 << bits), count = ((size_t)1 << (64 - bits)) + 1;
        EXPECT_ENOMEM(calloc(count, size));
        EXPECT_ENOMEM(reallocarray(NULL, count, size));
    }
    size_t size = 1;
    for (int bits = 48; bits < 64; bits++) EXPECT_ENOMEM(memalign((size_t)1 << bits, size));
}

static void ten_times_ram_is_refused(void) {
    /* In mode 1 the kernel grants any amount, to glibc too. */
    if (number_in("/proc/sys/vm/overcommit_memory", "") == 1) SKIP("this machine grants any amount of memory");
    struct sysinfo machine;
    CHECK(sysinfo(&machine) == 0);
    refused_everywhere(10 * (machine.totalram + machine.totalswap) * machine.mem_unit);
}

static void *expect_aligned(void *block, size_t alignment, size_t size) {
    if (!block || (uintptr_t)block % alignment) FAIL("%p for alignment %zu, size %zu", block, alignment, size);
    COMPARE(malloc_usable_size(block), >=, size);
    stamp(block, malloc_usable_size(block), 5);
    return block;
}

static void every_alignment_works(void) {
    for (size_t alignment = 1; alignment <= GIB; alignment *= 2) {
        size_t near = smaller(alignment, 4 * MIB);
        size_t sizes[] = {1, 100, near - 1, near, near + 1, 3 * near, 65520, 300000};
        for (size_t i = 0; i < COUNT(sizes); i++) {
            size_t size = sizes[i];
            void *third = NULL;
            void *first = expect_aligned(memalign(alignment, size), alignment, size);
            void *second = expect_aligned(aligned_alloc(alignment, size), alignment, size);
            COMPARE(posix_memalign(&third, alignment < 8 ? 8 : alignment, size), ==, 0);
            expect_aligned(third, alignment, size);
            first = realloc(first, 2 * size + 1);
            CHECK(first && holds_only(first, smaller(size, STAMPED_END), 5));
            free(first);
            free(second);
            free(third);
        }
    }
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        free(expect_aligned(valloc(SIZES[i]), PAGE, SIZES[i]));
        free(expect_aligned(pvalloc(SIZES[i]), PAGE, (SIZES[i] + PAGE - 1) / PAGE * PAGE));
    }
}

/* Slots end flush with their control block, so alignment must hold for each slot and each size of block. */
static void alignment_holds_for_every_slot(void) {
    static void *blocks[300];
    for (size_t alignment = 16; alignment <= 64 * KIB; alignment *= 2) {
        for (size_t size = alignment; size <= smaller(7 * alignment, 64 * KIB); size += 2 * alignment) {
            for (size_t i = 0; i < COUNT(blocks); i++) {
                blocks[i] = memalign(alignment, size - i % 2);
                CHECK(blocks[i] && (uintptr_t)blocks[i] % alignment == 0);
            }
            for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
        }
    }
    for (size_t size = 1; size < 3000; size++) expect_aligned(malloc(size), size < 16 ? 8 : 16, size);
}

static void odd_alignments_follow_glibc(void) {
    static const size_t invalid[] = {0, 1, 4, 12, 24, 100, 4097, SIZE_MAX};
    for (size_t i = 0; i < COUNT(invalid); i++) {
        void *untouched = &i;
        COMPARE(posix_memalign(&untouched, invalid[i], 10), ==, EINVAL);
        CHECK(untouched == &i);
    }
    free(expect_aligned(memalign(opaque_size(0), 10), 8, 10));
    free(expect_aligned(memalign(opaque_size(24), 10), 32, 10));
    free(expect_aligned(memalign(opaque_size(5000), 10), 8192, 10));
    errno = 0;
    CHECK(!memalign(opaque_size(SIZE_MAX), 10) && errno == EINVAL);
    /* glibc rounds this one up before 2.38, and refuses it since. */
    errno = 0;
    void *block = aligned_alloc(opaque_size(24), 48);
    CHECK(block ? (uintptr_t)block % 32 == 0 : errno == EINVAL);
}

static void usable_size_is_writable_and_survives_realloc(void) {
    for (size_t size = 1; size < 3 * MIB; size += 1 + size / 12) {
        void *blocks[3];
        size_t usable[3];
        for (int i = 0; i < 3; i++) {
            CHECK(blocks[i] = i == 2 ? memalign(256, size) : malloc(size));
            usable[i] = malloc_usable_size(blocks[i]);
            COMPARE(usable[i], >=, size);
            memset(blocks[i], i + 1, usable[i]);
        }
        size_t resized[] = {usable[0] + 1, usable[1] / 2 + 1, usable[2] * 3};
        for (int i = 0; i < 3; i++) {
            COMPARE(malloc_usable_size(blocks[i]), ==, usable[i]);
            CHECK(blocks[i] = realloc(blocks[i], resized[i]));
            CHECK(holds_only(blocks[i], smaller(usable[i], resized[i]), i + 1));
        }
        for (int i = 0; i < 3; i++) free(blocks[i]);
    }
}

static void *free_all_watching_errno(void *list) {
    for (void **block = list; *block; block++) {
        errno = EDOM;
        free(*block);
        COMPARE(*(volatile int *)&errno, ==, EDOM);
    }
    return NULL;
}

static void free_keeps_errno(void) {
    static void *blocks[2001];
    for (size_t i = 0; i < 2 * COUNT(SIZES); i++) {
        size_t size = SIZES[i / 2], count = smaller(2000, 8 * MIB / size + 1);
        for (size_t j = 0; j < count; j++) blocks[j] = stamped(size, 1);
        blocks[count] = NULL;
        /* Giving a locked page back fails, which is what would set errno. */
        mlock(blocks[count / 2], 1);
        if (i % 2) in_thread(free_all_watching_errno, blocks);
        else free_all_watching_errno(blocks);
    }
}

static void calloc_is_zero_after_reuse(void) {
    static void *blocks[500];
    for (size_t size = 1; size < 40 * MIB; size = size * 3 + 1) {
        size_t count = smaller(COUNT(blocks), 2 * MIB / size + 1);
        for (size_t i = 0; i < count; i++) blocks[i] = filled(size, 0xff);
        for (size_t i = 0; i < count; i++) free(blocks[i]);
        for (size_t i = 0; i < count; i++) CHECK((blocks[i] = calloc(size, 1)) && holds_only(blocks[i], size, 0));
        for (size_t i = 0; i < count; i++) free(blocks[i]);
    }
}

static void calloc_is_zero_over_locked_pages(void) {
    static void *blocks[400];
    static const size_t sizes[] = {5000, 40000, 100000, MIB, 3 * MIB};
    for (size_t s = 0; s < COUNT(sizes); s++) {
        size_t size = sizes[s], count = smaller(COUNT(blocks), 4 * MIB / size + 1);
        for (size_t i = 0; i < count; i++) blocks[i] = filled(size, 0xff);
        /* One locked page in the middle: madvise clears the pages before it, then fails. */
        CHECK(mlock((char *)blocks[count / 2] + size / 2, 1) == 0);
        void *keeps_the_heap_mapped = filled(size, 1);
        for (size_t i = 0; i < count; i++) free(blocks[i]);
        malloc_trim(0);
        for (size_t i = 0; i < count; i++) CHECK((blocks[i] = calloc(size, 1)) && holds_only(blocks[i], size, 0));
        for (size_t i = 0; i < count; i++) free(blocks[i]);
        free(keeps_the_heap_mapped);
    }
}

static void calloc_leaves_fresh_pages_untouched(void) {
    for (size_t size = 256 * KIB; size <= 256 * MIB; size *= 4) {
        long long before = resident();
        for (size_t total = 0; total < 256 * MIB; total += size) CHECK(calloc(size, 1));
        COMPARE(resident() - before, <, 16 * MIB);
    }
}

/* Moves at geometric sizes copy a constant multiple of the final size. A move at each page copies 4,000 times it. */
static void growth_in_small_steps_is_linear(void) {
    const size_t step = 256, final = 32 * MIB;
    char *block = NULL;
    size_t moved = 0;
    for (size_t size = 0; size < final; size += step) {
        uintptr_t old = (uintptr_t)block;
        CHECK(block = realloc(block, size + step));
        if ((uintptr_t)block != old) moved += size;
        COMPARE(moved, <, 64 * final);
        block[size] = (char)(size / step);
    }
    for (size_t size = 0; size < final; size += step) CHECK(block[size] == (char)(size / step));
}

/* Each block stands in the other's way. Linear growth takes a twentieth of the limit, quadratic ten times it. */
static void growth_of_rival_blocks_is_linear(void) {
    char *blocks[4] = {NULL};
    for (size_t size = 0; size < 24 * MIB; size += KIB) {
        for (size_t i = 0; i < COUNT(blocks); i++) {
            CHECK(blocks[i] = realloc(blocks[i], size + KIB));
            blocks[i][size] = 1;
        }
        if (size % MIB == 0) CHECK(seconds_on(CLOCK_PROCESS_CPUTIME_ID) < 8);
    }
}

static void growing_a_huge_block_does_not_double_rss(void) {
    const size_t size = 128 * MIB;
    char *block = filled(size, 9);
    /* Take the next page, so that the block has to move. */
    char *next = (char *)(((uintptr_t)block + malloc_usable_size(block) + PAGE - 1) & -PAGE);
    mmap(next, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    for (size_t times = 2; times <= 8; times *= 2) CHECK(block = realloc(block, times * size));
    CHECK(holds_only(block, size, 9));
    COMPARE(status_bytes("VmHWM:"), <, size + size / 4);
    CHECK(block = realloc(block, MIB));
    malloc_trim(0);
    CHECK(holds_only(block, MIB, 9));
    COMPARE(resident(), <, size / 4);
}

MAIN(CASE(zero_bytes_are_unique), CASE(realloc_to_zero_frees), CASE(failed_realloc_keeps_the_block),
     CASE(overflowing_sizes_are_refused), CASE(ten_times_ram_is_refused), CASE(every_alignment_works),
     CASE(alignment_holds_for_every_slot), CASE(odd_alignments_follow_glibc),
     CASE(usable_size_is_writable_and_survives_realloc), CASE(free_keeps_errno), CASE(calloc_is_zero_after_reuse),
     CASE(calloc_is_zero_over_locked_pages), CASE(calloc_leaves_fresh_pages_untouched),
     CASE(growth_in_small_steps_is_linear), CASE(growth_of_rival_blocks_is_linear),
     CASE(growing_a_huge_block_does_not_double_rss))
