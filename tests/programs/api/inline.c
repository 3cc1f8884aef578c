/* dfwmalloc_inline.h. Linked with --wrap for malloc, free and dfwmalloc_inline_prepare. */
#include "../dropin/check.h"

#include <dfwmalloc_inline.h>
#include <stdatomic.h>

enum { SIZE = 200, THREADS = 3, HELD = 24, TRAP_FLAG = 0x100 };

static struct malloc_calc calc;
static _Thread_local long mallocs, frees;
static unsigned layout_change;

void *__real_malloc(size_t);
void __real_free(void *);
int __real_dfwmalloc_inline_prepare(unsigned, size_t, struct malloc_calc *);
void *__wrap_malloc(size_t size) { return mallocs++, __real_malloc(size); }
void __wrap_free(void *block) { frees++, __real_free(block); }
int __wrap_dfwmalloc_inline_prepare(unsigned layout, size_t size, struct malloc_calc *precalc) {
    return __real_dfwmalloc_inline_prepare(layout + layout_change, size, precalc);
}

static void prepare(void) { COMPARE(dfwmalloc_prepare(&calc, SIZE), ==, 0); }

static void *new_block(int byte) {
    void *block = malloc_precalc(&calc);
    CHECK(block);
    return memset(block, byte, SIZE);
}

static void delete_block(void *block, int byte) {
    CHECK(holds_only(block, SIZE, byte));
    free_precalc(&calc, block);
}

static void *use_blocks(void *unused) {
    void *blocks[HELD];
    for (int i = 0; i < HELD; i++) blocks[i] = new_block(i + 1);
    for (int i = 0; i < HELD; i++) delete_block(blocks[i], i + 1);
    return unused;
}

/* Prints how many of 48,000 allocations and as many frees reached the library. */
static void print_calls(void) {
    for (int round = 0; round < 2000; round++) use_blocks(NULL);
    printf("%ld %ld\n", mallocs, frees);
}

static void calls(void) {
    prepare();
    print_calls();
}

static void mismatch(void) {
    layout_change = 1;
    for (int i = 0; i < 2; i++) {
        errno = 0;
        CHECK(dfwmalloc_prepare(&calc, SIZE) == -1 && errno == ENOTSUP);
    }
    print_calls();
}

/* Inline and plain calls mix, and a block of another size never lands in the prepared size's supply. */
static void sizes(void) {
    for (size_t i = 0; i <= COUNT(SIZES); i++) {
        size_t size = i < COUNT(SIZES) ? SIZES[i] : 0;
        COMPARE(dfwmalloc_prepare(&calc, size), ==, 0);
        for (size_t round = 0; round < 3 * COUNT(SIZES); round++) {
            free_precalc(&calc, NULL);
            free_precalc(&calc, malloc(SIZES[round % COUNT(SIZES)] % MIB));
            char *block = malloc_precalc(&calc), *plain = malloc(size ? size : 1);
            CHECK(block && block != plain && (uintptr_t)block % 16 == 0);
            COMPARE(malloc_usable_size(block), >=, size);
            if (size <= 65520) COMPARE(malloc_usable_size(block), ==, malloc_usable_size(plain));
            free_precalc(&calc, plain);
            free(round % 2 || size > MIB ? block : realloc(block, size + 100));
            if (size > MIB) break;
        }
    }
    COMPARE(dfwmalloc_prepare(&calc, SIZE_MAX), ==, 0);
    CHECK(!malloc_precalc(&calc) && errno == ENOMEM);
}

static void private_arena(void) {
    prepare();
    use_blocks(NULL);
    struct dfwmalloc *arena = dfwmalloc_new();
    void *foreign = dfwmalloc_malloc(arena, SIZE);
    free_precalc(&calc, foreign);
    dfwmalloc_destroy(arena);
    CHECK(new_block(1) != foreign);
}

static pthread_key_t key;
static void use_blocks_again(void *value) { pthread_setspecific(key, use_blocks(value)); }
static void *use_blocks_until_exit(void *value) { return use_blocks_again(value), NULL; }

/* A thread's first call, and calls from every round of key destructors, when it has no cache any more. */
static void thread_life(void) {
    prepare();
    COMPARE(pthread_key_create(&key, use_blocks_again), ==, 0);
    for (int i = 0; i < 20; i++) in_thread(use_blocks_until_exit, &key);
}

static atomic_int stop;
static atomic_long rounds;
static void *_Atomic mailbox;

/* A slot that is both popped and taken gets a second owner or a zeroed page, or is freed twice. */
static void *churn(void *number) {
    void *blocks[HELD];
    for (int first = (uintptr_t)number * HELD + 1; !stop; rounds++) {
        for (int repeat = 0; repeat < 16; repeat++) {
            for (int i = 0; i < HELD; i++) *(volatile long *)(blocks[i] = malloc_precalc(&calc)) = first + i;
            for (int i = 0; i < HELD; i++) {
                COMPARE(*(volatile long *)blocks[i], ==, first + i);
                free_precalc(&calc, blocks[i]);
            }
        }
        void *received = atomic_exchange(&mailbox, new_block(0xee));
        if (received) delete_block(received, 0xee);
    }
    return NULL;
}

/* Threads pass blocks to each other, while malloc_trim keeps taking their cached slots. */
static void robbed(void) {
    pthread_t threads[THREADS];
    prepare();
    for (uintptr_t i = 0; i < THREADS; i++) threads[i] = start_thread(churn, (void *)i);
    for (double end = seconds_on(CLOCK_PROCESS_CPUTIME_ID) + 0.4; seconds_on(CLOCK_PROCESS_CPUTIME_ID) < end;) {
        for (long seen = rounds; rounds == seen;) continue;
        malloc_trim(0);
    }
    stop = 1;
    join_all(threads, THREADS);
}

static volatile long steps_left;

static void *trim(void *unused) { return malloc_trim(0), unused; }

static void trim_after_steps(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)info;
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    extern char __executable_start[], etext[];
    int in_program = (char *)registers[REG_RIP] >= __executable_start && (char *)registers[REG_RIP] < etext;
    if (in_program && steps_left-- > 0) return;
    registers[REG_EFL] &= ~TRAP_FLAG;
    if (in_program) in_thread(trim, NULL);
}

/* Another thread takes the cached slots at each instruction of the inline code in turn. Timed passes are off. */
static void robbed_at_each_instruction(void) {
    prepare();
    sigaction(SIGTRAP, &(struct sigaction){.sa_sigaction = trim_after_steps, .sa_flags = SA_SIGINFO}, NULL);
    /* Threads are made in the handler, so let glibc allocate their stack now. */
    in_thread(free_block, NULL);
    for (long steps = 0; steps == 0 || steps_left < 0; steps++) {
        use_blocks(NULL);
        use_blocks(NULL);
        long calls = mallocs + frees;
        steps_left = steps;
        __asm__ volatile("pushf; orq %0, (%%rsp); popf" ::"i"(TRAP_FLAG) : "memory", "cc");
        long *first = malloc_precalc(&calc);
        *first = 1;
        free_precalc(&calc, first);
        long *second = malloc_precalc(&calc);
        *second = 2;
        __asm__ volatile("pushf; andq %0, (%%rsp); popf" ::"i"(~TRAP_FLAG) : "memory", "cc");
        /* The last round, which ends before its step comes, shows that all of this is inline. */
        CHECK(steps_left < 0 || (steps > 30 && calls == mallocs + frees));
        COMPARE(dfwmalloc_check(second), >=, SIZE);
        COMPARE(*second, ==, 2);
        audit();
        free_precalc(&calc, second);
    }
}

/* Prints the blocks that it holds, and waits for a dump. */
static void dumped(void) {
    static char line[1 << 14];
    char *end = line;
    void *blocks[900];
    prepare();
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = new_block(1);
    for (size_t i = 0; i < COUNT(blocks); i++) {
        if (i % 3) delete_block(blocks[i], 1);
        else end += sprintf(end, "%lx ", (uintptr_t)blocks[i]);
    }
    pause_at(line);
}

static void double_free(void) {
    leave_no_core();
    prepare();
    use_blocks(NULL);
    void *block = new_block(1);
    free_precalc(&calc, opaque(block));
    free_precalc(&calc, opaque(block));
}

static void interior_free(void) {
    leave_no_core();
    prepare();
    use_blocks(NULL);
    free_precalc(&calc, opaque((char *)new_block(1) + 16));
}

static void unprepared(void) { leave_no_core(), new_block(1); }

MAIN(CASE(calls), CASE(mismatch), CASE(sizes), CASE(private_arena), CASE(thread_life), CASE(robbed),
     CASE(robbed_at_each_instruction), CASE(dumped), CASE(double_free), CASE(interior_free), CASE(unprepared))
