/* Limits on the address space, and ranges that someone else holds. */
#include "check.h"

#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)

struct range {
    uintptr_t start, end;
};
static struct range mappings[70000];

static size_t read_mappings(void) {
    static char text[8 * MIB];
    size_t count = 0;
    for (char *line = text_of("/proc/self/maps", text, sizeof text); *line; line = strchr(line, '\n') + 1, count++) {
        mappings[count].start = strtoul(line, &line, 16);
        mappings[count].end = strtoul(line + 1, &line, 16);
    }
    return count;
}

/* Allocates until `limit` bytes or the first failure, and chains the blocks through their first word. */
static size_t allocate_chain(void **chain, size_t size, size_t limit) {
    size_t total = 0;
    for (void **block; total < limit && (block = malloc(size)); total += size) *block = *chain, *chain = block;
    return total;
}

static void free_chain(void **chain) {
    for (void **block; (block = *chain); free(block)) *chain = *block;
}

static void *exhaust_and_free(void *size) {
    void *chain = NULL;
    errno = 0;
    size_t total = allocate_chain(&chain, (size_t)size, SIZE_MAX);
    COMPARE(errno, ==, ENOMEM);
    free_chain(&chain);
    return (void *)total;
}

/* Run under `ulimit -v` of 96 MiB. */
static void recovers_at_the_limit(void) {
    static const size_t sizes[] = {1000, 200000, 20000, 5 * MIB, 400, 50 * MIB, 60000};
    size_t room = 96 * MIB - status_bytes("VmSize:");
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size_t total = (size_t)exhaust_and_free((void *)sizes[i]);
        if (total < room / 2) FAIL("only %zu of %zu bytes in blocks of %zu", total, room, sizes[i]);
    }
}

static pthread_barrier_t turn;

static void *exhaust_then_sleep(void *size) {
    exhaust_and_free(size);
    pthread_barrier_wait(&turn);
    pthread_barrier_wait(&turn);
    return NULL;
}

static void recovers_what_a_sleeping_thread_freed(void) {
    size_t room = 96 * MIB - status_bytes("VmSize:");
    /* Otherwise glibc sometimes reserves 64 MiB for the thread, and keeps it. */
    mallopt(M_ARENA_MAX, 1);
    pthread_barrier_init(&turn, NULL, 2);
    pthread_t sleeper = start_thread(exhaust_then_sleep, (void *)20000);
    pthread_barrier_wait(&turn);
    COMPARE((size_t)exhaust_and_free((void *)300000), >, room / 2);
    pthread_barrier_wait(&turn);
    join(sleeper);
}

static void *allocate_each_size_or_fail(void *unused) {
    pthread_barrier_wait(&turn);
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        errno = 0;
        void *block = malloc(SIZES[i]);
        CHECK(block || errno == ENOMEM);
        free(block);
    }
    pthread_barrier_wait(&turn);
    pthread_barrier_wait(&turn);
    free(filled(5000, 1));
    return unused;
}

static void first_call_of_a_thread_at_the_limit(void) {
    void *chain = NULL;
    pthread_barrier_init(&turn, NULL, 2);
    pthread_t thread = start_thread(allocate_each_size_or_fail, NULL);
    for (size_t size = 16 * MIB; size >= 16; size /= 16) allocate_chain(&chain, size, SIZE_MAX);
    pthread_barrier_wait(&turn);
    pthread_barrier_wait(&turn);
    free_chain(&chain);
    pthread_barrier_wait(&turn);
    join(thread);
}

/* Leaves the heap large and free, and not a page of address space beside it. */
static void leave_only_freed_memory(void) {
    void *chain = NULL;
    allocate_chain(&chain, 3000, SIZE_MAX);
    /* The newest block stays, or glibc would shorten its heap at once. */
    free_chain(chain);
    for (size_t size = 16 * MIB; size >= PAGE; size /= 2)
        while (mmap(NULL, size, PROT_NONE, ANONYMOUS, -1, 0) != MAP_FAILED) continue;
}

/* Each alignment gives new addresses in the same slots: the debug library's records grow, and its heap does not. */
static void freed_memory_serves_new_addresses(void) {
    static void *blocks[8000];
    leave_only_freed_memory();
    for (size_t align = 64; align <= 1024; align *= 2) {
        for (size_t i = 0; i < COUNT(blocks); i++) CHECK(blocks[i] = memalign(align, 3032 - align));
        for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    }
}

static void freed_memory_serves_a_private_arena(void) {
    void *(*new_arena)(void) = dlsym(RTLD_DEFAULT, "dfwmalloc_new");
    leave_only_freed_memory();
    CHECK(new_arena());
}

static void freed_memory_serves_the_list_of_leaks(void) {
    long (*log_leaks)(void) = dlsym(RTLD_DEFAULT, "dfwmalloc_log_leaks");
    long before = log_leaks();
    leave_only_freed_memory();
    COMPARE(log_leaks(), ==, before + 1);
}

static char *canaries[20000];
static size_t canary_count;

static void place_canary(uintptr_t address) {
    char *page = mmap((void *)(address & -PAGE), PAGE, PROT_READ | PROT_WRITE, ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    if (page == MAP_FAILED) return;
    CHECK(canary_count < COUNT(canaries));
    canaries[canary_count++] = memset(page, 0xca, PAGE);
}

static void check_canaries(void) {
    CHECK(canary_count > 0);
    for (size_t i = 0; i < canary_count; i++) CHECK(holds_only(canaries[i], PAGE, 0xca));
}

static void *fill_and_empty_every_heap(void *unused) {
    static void *blocks[COUNT(SIZES)][1000];
    for (size_t s = 0; s < COUNT(SIZES); s++)
        for (size_t i = 0; i < smaller(1000, 3 * MIB / SIZES[s] + 1); i++) blocks[s][i] = stamped(SIZES[s], s);
    for (size_t s = 0; s < COUNT(SIZES); s++) {
        for (size_t i = 0; i < 1000 && blocks[s][i]; i++) {
            if (i % 8 == 0) CHECK(blocks[s][i] = realloc(blocks[s][i], 2 * SIZES[s]));
            CHECK(has_stamp(blocks[s][i], SIZES[s], s));
            free(blocks[s][i]);
        }
    }
    malloc_trim(0);
    return unused;
}

/* Runs before any constructor. Takes all of the lower 85 TiB but for a gap of 64 GiB in each `stride`. */
static void take_ranges(int argc, char **argv) {
    if (argc < 3 || strcmp(argv[1], "ranges_taken_from_the_start") != 0) return;
    size_t stride = atol(argv[2]) * GIB;
    for (uintptr_t start = 64 * GIB; start < 85 * KIB * GIB; start += stride) {
        size_t length = smaller(stride - 64 * GIB, 85 * KIB * GIB - start);
        place_canary(start);
        mmap((void *)(start + PAGE), length - PAGE, PROT_NONE, ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    }
}
__attribute__((section(".preinit_array"), used)) static void (*preinit)(int, char **) = take_ranges;

static void ranges_taken_from_the_start(void) {
    fill_and_empty_every_heap(NULL);
    in_thread(fill_and_empty_every_heap, NULL);
    check_canaries();
}

static void ranges_taken_later(void) {
    for (size_t round = 0; round < 4; round++) {
        for (size_t i = 0; i < COUNT(SIZES); i++) stamped(SIZES[i], 1);
        /* Wall in every mapping but the stack. In odd rounds leave a gap, so that growth meets the wall later. */
        size_t count = read_mappings(), gap = round % 2 * (MIB + PAGE);
        for (size_t i = 0; i < count && mappings[i].end < (uintptr_t)&count - 64 * MIB; i++) {
            place_canary(mappings[i].end + gap);
            place_canary(mappings[i].start - PAGE - gap);
        }
        fill_and_empty_every_heap(NULL);
        check_canaries();
    }
}

/* Once the allocator has unmapped a range, the range is anyone's, glibc's allocator included. */
static void ranges_taken_after_release(void) {
    static void *blocks[COUNT(SIZES) * 20];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = stamped(smaller(SIZES[i / 20], 40 * MIB), 1);
    for (size_t i = 0; i < COUNT(blocks); i++) free(opaque(blocks[i]));
    malloc_trim(0);
    for (size_t i = 0; i < COUNT(blocks); i++) place_canary((uintptr_t)blocks[i]);
    fill_and_empty_every_heap(NULL);
    check_canaries();
}

/* A heap's range is 16 GiB. The blocks stay untouched, so this needs address space only. */
static void one_thread_outgrows_a_heap(void) {
    static void *blocks[300000];
    size_t size = atol(arguments[2]), count = 17 * GIB / size;
    if (number_in("/proc/sys/vm/overcommit_memory", "") == 2) SKIP("this machine does not overcommit memory");
    for (size_t i = 0; i < count; i++) {
        CHECK(blocks[i] = malloc(size));
        if (i % (count / 64) == 0) {
            stamp(blocks[i], size, i / (count / 64));
            COMPARE(resident(), <, 600 * MIB);
        }
    }
    for (size_t i = 0; i < count; i++) {
        if (i % (count / 64) == 0) CHECK(has_stamp(blocks[i], size, i / (count / 64)));
        free(blocks[i]);
    }
}

/* Arenas are limited, so a heap that was full once and has shrunk must serve again. Bits 37 and up name the arena. */
static void full_heap_is_used_again(void) {
    static char seen[1024];
    long long arenas = 0;
    if (number_in("/proc/sys/vm/overcommit_memory", "") == 2) SKIP("this machine does not overcommit memory");
    for (int round = 0; round < 4; round++) {
        static void *blocks[17 * GIB / (30 * MIB)];
        for (size_t i = 0; i < COUNT(blocks); i++) {
            CHECK(blocks[i] = malloc(30 * MIB));
            arenas += !seen[(uintptr_t)blocks[i] >> 37];
            seen[(uintptr_t)blocks[i] >> 37] = 1;
        }
        for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
        while (status_bytes("VmSize:") > (long long)GIB) free(opaque(malloc(1)));
    }
    COMPARE(arenas, ==, 2);
}

static void fragments_need_few_mappings(void) {
    static void *blocks[4][3000];
    static const size_t sizes[] = {3000, 30000, 100000, MIB};
    /* Otherwise glibc gives each of the largest a mapping. */
    mallopt(M_MMAP_THRESHOLD, 4 * MIB);
    for (size_t i = 0; i < 3000; i++)
        for (size_t s = 0; s < 4; s++) CHECK(blocks[s][i] = i % 4 ? malloc(sizes[s]) : memalign(PAGE, sizes[s]));
    for (size_t i = 0; i < 3000; i += 2)
        for (size_t s = 0; s < 4; s++) free(blocks[s][i]);
    malloc_trim(0);
    COMPARE(read_mappings(), <, 300);
}

static void *hold_a_little(void *unused) {
    for (size_t i = 0; i < 6; i++) filled(SIZES[i], 1);
    pthread_barrier_wait(&turn);
    pause();
    return unused;
}

/* Prints RSS and the writable private bytes, which bound a core file, and then dumps core if it may. */
static void crash_with_a_heap(void) {
    struct rlimit limit;
    void *chain = NULL;
    pthread_barrier_init(&turn, NULL, 5);
    for (int i = 0; i < 4; i++) start_thread(hold_a_little, NULL);
    pthread_barrier_wait(&turn);
    allocate_chain(&chain, 1000, 32 * MIB);
    dprintf(1, "%lld %lld\n", status_bytes("VmRSS:"), status_bytes("VmData:"));
    getrlimit(RLIMIT_CORE, &limit);
    limit.rlim_cur = smaller(limit.rlim_max, 512 * MIB);
    setrlimit(RLIMIT_CORE, &limit);
    abort();
}

MAIN(CASE(recovers_at_the_limit), CASE(recovers_what_a_sleeping_thread_freed),
     CASE(first_call_of_a_thread_at_the_limit), CASE(freed_memory_serves_new_addresses),
     CASE(freed_memory_serves_a_private_arena), CASE(freed_memory_serves_the_list_of_leaks),
     CASE(ranges_taken_from_the_start), CASE(ranges_taken_later),
     CASE(ranges_taken_after_release), CASE(one_thread_outgrows_a_heap), CASE(fragments_need_few_mappings),
     CASE(full_heap_is_used_again), CASE(crash_with_a_heap))
