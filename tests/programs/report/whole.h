/* The steps of faults.c that concern the whole process: memory beside the heap, and workers that share its pages. */

static char variables[32 * MIB];
static pid_t workers[64];
static size_t worker_count;

static char *map(size_t mebibytes, int flags, int file) {
    char *memory = mmap(NULL, mebibytes * MIB, PROT_READ | PROT_WRITE, flags, file, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

/* The path is that of a file of so many MiB. */
static void read_mapped(size_t mebibytes, const char *path) {
    volatile char *memory = map(mebibytes, MAP_PRIVATE, open(path, O_RDONLY));
    for (size_t offset = 0; offset < mebibytes * MIB; offset += 4096)
        (void)memory[offset];
}

static void *go_deep(void *spins) {
    volatile char frame[4 * MIB];
    for (size_t offset = 0; offset < sizeof frame; offset += 4096)
        frame[offset] = 1;
    if (!spins)
        return finish_and_sleep();
    pthread_barrier_wait(&finished);
    for (;;)
        sched_yield();
}

static void give_up_lazily(size_t mebibytes) {
    size_t size = mebibytes * MIB;
    CHECK(madvise(memset(aligned_alloc(PAGE, size), 1, size), size, MADV_FREE) == 0);
}

/* Writes to one of the blocks in `every`, in runs of a thousand. */
static void touch(size_t every) {
    size_t index = 0;
    for (struct block *block = held; every && block; block = block->next)
        if (index++ / 1000 % every == 0)
            ++*(volatile char *)(block + 1);
}

/* Each worker touches some blocks, starts workers of its own, and sleeps. */
static void start_workers(size_t count, size_t touch_every, size_t below_each) {
    for (; count > 0; count--) {
        int ready[2];
        char byte;
        CHECK(pipe(ready) == 0);
        if ((workers[worker_count++] = fork()) == 0) {
            prctl(PR_SET_PDEATHSIG, SIGKILL);
            touch(touch_every);
            start_workers(below_each, 0, 0);
            CHECK(write(ready[1], "", 1) == 1);
            for (;;)
                pause();
        }
        close(ready[1]);
        CHECK(read(ready[0], &byte, 1) == 1);
        close(ready[0]);
    }
}

/* It stays a zombie. */
static void end_last_worker(void) {
    siginfo_t info;
    kill(workers[--worker_count], SIGKILL);
    waitid(P_PID, workers[worker_count], &info, WEXITED | WNOWAIT);
}

/* Returns whether the line is one of these steps. */
static int step_of_whole(const char *line) {
    size_t first, second = 0, third = 0;
    char path[200];
    if (sscanf(line, "map %zu", &first) == 1)
        memset(map(first, MAP_PRIVATE | MAP_ANONYMOUS, -1), 1, first * MIB);
    else if (sscanf(line, "share %zu", &first) == 1)
        memset(map(first, MAP_SHARED | MAP_ANONYMOUS, -1), 1, first * MIB);
    else if (sscanf(line, "read %zu %199s", &first, path) == 2)
        read_mapped(first, path);
    else if (sscanf(line, "variables %zu", &first) == 1)
        memset(variables, 1, first * MIB);
    else if (sscanf(line, "deep %zu %zu", &first, &second) >= 1)
        while (first-- > 0)
            run_in_thread(go_deep, second);
    else if (sscanf(line, "lazy %zu", &first) == 1)
        give_up_lazily(first);
    else if (sscanf(line, "fork %zu %zu %zu", &first, &second, &third) >= 1)
        start_workers(first, second, third);
    else if (sscanf(line, "touch %zu", &first) == 1)
        touch(first);
    else if (!strcmp(line, "end worker\n"))
        end_last_worker();
    else if (!strcmp(line, "lock\n"))
        return mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0;
    else if (!strcmp(line, "unlock\n"))
        munlockall();
    else
        return 0;
    return 1;
}
