/* A heap that a test shapes by commands, one on each line. Each gets one line in answer. Its own records lie
   outside the heap, and it prints without stdio's buffers. "thread COMMAND" obeys in a new thread, which stays. */
#define _GNU_SOURCE
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

#define MOST_BLOCKS (1 << 25)
#define SECRET "hunter2!"

static void **held;
static long held_count;
static unsigned seed = 1;
static sem_t done;

static void say(const char *format, ...) {
    char line[256];
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    if (write(1, line, length) != length) exit(1);
}

static void *table(long count) {
    return mmap(0, count * sizeof(void *), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
}

static void *filled(void *block, long size) {
    if (!block) exit(2);
    memset(block, 'x', size);
    if (size >= 24) memcpy((char *)block + 16, SECRET, 8);
    return block;
}

/* Allocates blocks of random sizes, and then keeps one in so many: none for 0. */
static void thin(long least, long most, long count, long one_in) {
    void **blocks = table(count);
    for (long i = 0; i < count; i++) {
        long size = least + rand_r(&seed) % (most - least + 1);
        blocks[i] = filled(malloc(size), size);
    }
    for (long i = 0; i < count; i++) {
        if (one_in && rand_r(&seed) % one_in == 0) held[held_count++] = blocks[i];
        else free(blocks[i]);
    }
    munmap(blocks, count * sizeof *blocks);
}

/* Small blocks that stay, each followed by one that does not. */
static void interleave(long kept_size, long freed_size, long count) {
    void **blocks = table(count);
    for (long i = 0; i < count; i++) {
        held[held_count++] = filled(malloc(kept_size), kept_size);
        blocks[i] = filled(malloc(freed_size), freed_size);
    }
    for (long i = 0; i < count; i++) free(blocks[i]);
    munmap(blocks, count * sizeof *blocks);
}

static void *churn(void *unused) {
    void *blocks[2000] = {0};
    for (unsigned own_seed = (uintptr_t)blocks;;) {
        void **place = &blocks[rand_r(&own_seed) % 2000];
        long size = 1 + rand_r(&own_seed) % (rand_r(&own_seed) % 100 ? 1500 : 200000);
        free(*place);
        *place = filled(malloc(size), size);
    }
    return unused;
}

/* The next call of brk fails. */
static void block_brk(void) {
    void *end = (void *)(((uintptr_t)sbrk(0) + 4095) & ~4095ul);
    if (mmap(end, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0) != end) exit(3);
}

static void *obey_and_stay(void *line);

static void obey(char *line) {
    char name[32] = "";
    long a = 0, b = 0, c = 0, d = 0;
    pthread_t thread;
    sscanf(line, "%31s %li %li %li %li", name, &a, &b, &c, &d);
#define IS(command) (!strcmp(name, command))
    if (IS("thread")) {
        pthread_create(&thread, 0, obey_and_stay, line + sizeof "thread");
        while (sem_wait(&done)) {}
        return;
    } else if (IS("held")) {
        for (long i = 0; i < held_count; i++) say("%lu:%zu ", (uintptr_t)held[i], malloc_usable_size(held[i]));
#ifdef __GLIBC__
    } else if (IS("trim")) {
        malloc_trim(0);
    } else if (IS("mallinfo")) {
        struct mallinfo info = mallinfo();
        say("%d %d %d %d ", info.arena, info.uordblks, info.hblkhd, info.fsmblks);
#endif
    } else if (IS("thin")) thin(a, b, c, d);
    else if (IS("interleave")) interleave(a, b, c);
    else if (IS("aligned")) held[held_count++] = filled(aligned_alloc(a, b), b);
    else if (IS("untouched")) held[held_count++] = malloc(a);
    else if (IS("block-brk")) block_brk();
    else if (IS("sbrk")) filled(sbrk(a), a);
    else if (IS("poke")) memset((void *)a, c, b);
    else if (IS("churn")) while (a--) pthread_create(&thread, 0, churn, 0);
    else if (IS("fork")) {
        pid_t child = fork();
        if (!child) for (prctl(PR_SET_PDEATHSIG, 9);;) pause();
        say("%d ", child);
    } else exit(4);
    say("\n");
}

static void *obey_and_stay(void *line) {
    obey(line);
    sem_post(&done);
    while (pause()) {}
    return 0;
}

int main(void) {
    char line[256];
    /* The kernel would fill trimmed pages in again at a time of its own. */
    prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
    held = table(MOST_BLOCKS);
    sem_init(&done, 0, 0);
    free(malloc(1));
    say("ready\n");
    for (int length = 0; length < 255 && read(0, line + length, 1) == 1;) {
        if (line[length++] != '\n') continue;
        line[length] = 0;
        length = 0;
        obey(line);
    }
}
