// Several threads hold known blocks. Each frees some of its own and some of its neighbour's, then sleeps.
// Prints "ADDRESS SIZE" for each block that is still held, then "ready".
#include <cstdio>
#include <cstdlib>
#include <malloc.h>
#include <pthread.h>
#include <random>
#include <sys/prctl.h>
#include <thread>
#include <unistd.h>

constexpr int THREADS = 4, BLOCKS = 6000;
// Sizes that nothing else in the process asks for, so that every bit of their masks is known.
constexpr size_t SMALL[] = {208, 416, 2048, 9000, 40000}, REGULAR = 300000, HUGE_SIZE = 200 << 20;

static char *blocks[THREADS][BLOCKS];
static pthread_barrier_t step;

static void free_some(int owner, std::minstd_rand &random) {
    for (char *&block : blocks[owner]) {
        if (random() % 3 == 0) {
            delete[] block;
            block = nullptr;
        }
    }
}

static void work(int self) {
    char name[16];
    snprintf(name, sizeof name, "worker %d", self);
    prctl(PR_SET_NAME, name);
    std::minstd_rand random(self + 1);
    for (int i = 0; i < BLOCKS; i++) {
        blocks[self][i] = new char[i < 3 ? HUGE_SIZE : i % 100 == 0 ? REGULAR : SMALL[random() % std::size(SMALL)]];
    }
    free_some(self, random);
    pthread_barrier_wait(&step);
    free_some((self + 1) % THREADS, random);
    pthread_barrier_wait(&step);
    for (;;) pause();
}

int main() {
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    pthread_barrier_init(&step, nullptr, THREADS + 1);
    for (int i = 0; i < THREADS; i++) std::thread(work, i).detach();
    pthread_barrier_wait(&step);
    pthread_barrier_wait(&step);
    for (auto &own : blocks) {
        for (char *block : own) {
            if (block) printf("%zu %zu\n", (size_t)block, malloc_usable_size(block));
        }
    }
    puts("ready");
    fflush(stdout);
    char byte;
    _exit(read(0, &byte, 1));
}
