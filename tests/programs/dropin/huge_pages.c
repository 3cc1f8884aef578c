/* Which memory gets transparent huge pages, and what becomes of them when a part goes back. */
#include "check.h"

static const size_t LARGE_SIZES[] = {50000, 900000, 9 * MIB, 40 * MIB};

static void need_huge_pages(void) {
    if (access("/sys/kernel/mm/transparent_hugepage", F_OK) != 0) SKIP("this kernel has no transparent huge pages");
}

static int wants_huge_pages(const char *address) {
    char line[512];
    int inside = 0, wants = 0;
    FILE *maps = fopen("/proc/self/smaps", "r");
    for (size_t start, end; fgets(line, sizeof line, maps);)
        if (sscanf(line, "%zx-%zx", &start, &end) == 2) inside = start <= (size_t)address && (size_t)address < end;
        else if (inside && strstr(line, "VmFlags:")) wants = strstr(line, " hg") != NULL;
    fclose(maps);
    return wants;
}

/* Some of them stay on small pages as samples. */
static void full_buffers_get_huge_pages(void) {
    need_huge_pages();
    for (size_t i = 0; i < COUNT(LARGE_SIZES); i++) {
        size_t size = LARGE_SIZES[i], each = MIB / size + 1, asked = 0, advised = 0;
        for (size_t count = 1; count * size < 48 * MIB + 3 * size; count++) {
            char *block = filled(size, 1);
            if (count % each == 0) asked++, advised += wants_huge_pages(block + size - 1);
        }
        COMPARE(2 * advised, >=, asked);
    }
}

/* Their contents vouch for the next ones, even if the program has protected them. Zeros cannot, so samples go on. */
static void full_buffers_need_no_more_samples(void) {
    need_huge_pages();
    for (int byte = 1; byte >= 0; byte--) {
        size_t on_small_pages = 0;
        for (size_t count = 0; count < 128; count++) {
            char *block = memset(opaque(aligned_alloc(MIB, MIB)), byte, MIB);
            on_small_pages += count >= 16 && !wants_huge_pages(block);
            CHECK(mprotect(block, MIB, PROT_NONE) == 0);
        }
        COMPARE(on_small_pages, <=, byte ? 0 : 16);
        COMPARE(on_small_pages, >=, byte ? 0 : 8);
    }
}

/* What twenty zeroed tables add to RSS, with one write in each MiB. */
static long long cost_of_sparse_tables(size_t size) {
    long long before = resident();
    for (size_t count = 0; count < 20; count++) {
        char *table = opaque(calloc(1, size));
        for (size_t at = 0; at < size; at += MIB) table[at] = 1;
    }
    return resident() - before;
}

/* A zeroed block gets huge pages only while all of it may be wasted. */
static void zeroed_tables_stay_within_the_credit(void) {
    need_huge_pages();
    size_t advised = 0;
    for (size_t count = 0; count < 24; count++)
        advised += wants_huge_pages((char *)memset(opaque(calloc(1, 4 * MIB)), 1, 4 * MIB) + 3 * MIB);
    COMPARE(advised, >=, 16);
    long long cost = cost_of_sparse_tables(12 * MIB);
    COMPARE(cost, <, 20 * MIB);
}

/* What full buffers have earned is not for tables. */
static void zeroed_tables_earn_their_own_credit(void) {
    for (size_t count = 0; count < 64; count++) filled(MIB, 1);
    long long cost = cost_of_sparse_tables(4 * MIB);
    COMPARE(cost, <, 3 * MIB);
}

/* Whichever of the two spends the last of the credit, it must not speak for both. */
static void full_and_roomy_buffers_in_turn_stay_small(void) {
    for (size_t size = MIB; size <= 3 * MIB; size += MIB) {
        for (size_t count = 0; count < 24; count++) filled(size, 1);
        long long before = resident();
        for (size_t count = 0; count < 48; count++) *(char *)opaque(malloc(size)) = 1, filled(size, 1);
        COMPARE(resident() - before, <, 48 * size + 32 * MIB);
    }
}

/* The same size is first filled and then barely touched, twice over. */
static void roomy_buffers_stay_small(void) {
    for (size_t i = 0; i < 2 * COUNT(LARGE_SIZES); i++) {
        size_t size = LARGE_SIZES[i / 2], count = 400 * MIB / size;
        for (size_t full = 0; full < 16 * MIB; full += size) filled(size, 1);
        long long before = resident();
        for (size_t roomy = 0; roomy < count; roomy++) *(char *)opaque(malloc(size)) = 1;
        COMPARE(resident() - before, <, count * PAGE + 20 * MIB);
    }
}

/* Otherwise khugepaged would fill them in again. That holds for the program's own advice too. */
static void pages_that_go_back_lose_the_advice(void) {
    char *blocks[32];
    need_huge_pages();
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(MIB, 1);
    CHECK(madvise(blocks[4], 4 * MIB, MADV_HUGEPAGE) == 0);
    for (size_t i = 0; i < COUNT(blocks); i++)
        if (i % 4 != 3) free(blocks[i]);
    malloc_trim(0);
    for (size_t i = 0; i < COUNT(blocks); i += 4) COMPARE(wants_huge_pages(blocks[i]), ==, 0);
}

/* Growth by `mremap` would inherit the advice that a full buffer has earned. */
static void roomy_growth_stays_small(void) {
    for (int i = 0; i < 3; i++) filled(40 * MIB, 1);
    char *grown = realloc(filled(40 * MIB, 1), 900 * MIB);
    long long before = resident();
    for (size_t at = 0; at < 900 * MIB; at += MIB) grown[at] = 1;
    COMPARE(resident() - before, <, 8 * MIB);
}

/* Only the allowance takes the newest huge page back here. Its free rest must not be taken again once it is in use. */
static void huge_page_that_went_back_is_chosen_again(void) {
    static char *blocks[600];
    const size_t size = 20 * PAGE;
    size_t count = 0;
    while (count < 500 || -(uintptr_t)blocks[count - 1] % (2 * MIB) > 2 * size) blocks[count++] = filled(size, 1);
    free(filled(220 * PAGE, 1));
    for (size_t i = 0; i + 2 < count; i += 2) free(blocks[i]);
    const size_t sizes[] = {60 * PAGE, 160 * PAGE, 90 * PAGE};
    for (size_t i = 0; i < COUNT(sizes); i++) blocks[i] = filled(sizes[i], 2);
    malloc_trim(0);
    for (size_t i = 0; i < COUNT(sizes); i++) CHECK(holds_only(blocks[i], sizes[i], 2));
}

/* Tides of full regular allocations, so that growth, huge pages and the allowance meet in many orders. */
static void regular_heap_stays_sound_in_tides(void) {
    static struct { char *start; size_t size; } live[160];
    uint64_t random = 5;
    for (size_t step = 0; step < 2500; step++) {
        size_t index = next_random(&random) % COUNT(live), size = (17 + next_random(&random) % 200) * PAGE;
        if (live[index].start) CHECK(holds_only(live[index].start, live[index].size, index + 1));
        free(live[index].start);
        live[index].start = NULL;
        if (step / 250 % 2 && next_random(&random) % 8) continue;
        char *block = step % 5 ? malloc(size) : calloc(1, size);
        CHECK(step % 5 || holds_only(block, size, 0));
        live[index].start = memset(block, index + 1, live[index].size = size);
        if (step % 16 == 0) audit();
        if (step % 700 == 0) malloc_trim(0);
    }
}

static uint64_t word_of(const char *path, uint64_t index) {
    uint64_t word = 0;
    int file = open(path, O_RDONLY);
    if (pread(file, &word, sizeof word, index * sizeof word) != sizeof word) SKIP("only root may see page frames");
    close(file);
    return word;
}

/* Whether the kernel still holds the frame of this address as a part of a huge page, mapped whole or not. */
static int is_in_a_huge_frame(const void *address) {
    const uint64_t FRAME = (1ull << 55) - 1, TRANSPARENT_HUGE = 1 << 22;
    uint64_t frame = word_of("/proc/self/pagemap", (uintptr_t)address / PAGE) & FRAME;
    return (word_of("/proc/kpageflags", frame) & TRANSPARENT_HUGE) != 0;
}

/* A survivor in an unsplit huge page would keep all 2 MiB from the machine, whatever RSS says. */
static void partly_free_huge_pages_are_split(void) {
    static void *blocks[32 * MIB / 512];
    size_t were_huge = 0, are_huge = 0;
    for (size_t size = 512; size < MIB; size *= 8) {
        size_t count = 32 * MIB / size, spacing = MIB / size;
        for (size_t i = 0; i < count; i++) blocks[i] = filled(size, 1);
        for (size_t i = 0; i < count; i += spacing) were_huge += is_in_a_huge_frame(blocks[i]);
        for (size_t i = 0; i < count; i++)
            if (i % spacing) free(blocks[i]);
        malloc_trim(0);
        for (size_t i = 0; i < count; i += spacing) are_huge += is_in_a_huge_frame(blocks[i]);
    }
    if (were_huge == 0) SKIP("the kernel gave no huge pages");
    /* The kernel may decline to split a page that it is working on. */
    COMPARE(10 * are_huge, <=, were_huge);
}

MAIN(CASE(regular_heap_stays_sound_in_tides), CASE(full_buffers_need_no_more_samples),
     CASE(zeroed_tables_stay_within_the_credit), CASE(zeroed_tables_earn_their_own_credit),
     CASE(full_and_roomy_buffers_in_turn_stay_small),
     CASE(roomy_growth_stays_small), CASE(huge_page_that_went_back_is_chosen_again),
     CASE(full_buffers_get_huge_pages), CASE(roomy_buffers_stay_small), CASE(pages_that_go_back_lose_the_advice),
     CASE(partly_free_huge_pages_are_split))
