/* Programs for the recorder. Sizes from 7001 to 7999 are theirs; libc's own blocks have others. */
#include <dfwmalloc.h>

#include "../dropin/check.h"

#include <stdatomic.h>
#include <sys/stat.h>
#include <sys/syscall.h>

/* Enough to make the file grow several times. */
static void churn(size_t size) {
    for (int i = 0; i < 5000; i++) {
        errno = EDOM;
        free(malloc(size));
        CHECK(errno == EDOM);
    }
}

static void calls(void) {
    volatile size_t too_much = SIZE_MAX / 2;
    void *plain = malloc(7001), *zeroed = calloc(2, 3501), *aligned = aligned_alloc(4096, 7003);
    plain = realloc(plain, 7004);
    CHECK(!malloc(too_much) && !realloc(plain, too_much));
    free(NULL);
    free(zeroed);
    free(aligned);
    CHECK(!realloc(realloc(NULL, 7005), 0));
    struct dfwmalloc *arena = dfwmalloc_new();
    dfwmalloc_malloc(arena, 7006);
    dfwmalloc_destroy(arena);
}

static void *pass_blocks_around(void *unused) {
    static void *_Atomic shared[16];
    for (int i = 0; i < 5000; i++) {
        void *block = realloc(atomic_exchange(&shared[i % 16], NULL), 7001);
        free(atomic_exchange(&shared[i * 7 % 16], block));
    }
    return unused;
}

static void threads(void) {
    pthread_t ids[4];
    for (int i = 0; i < 4; i++) ids[i] = start_thread(pass_blocks_around, NULL);
    for (int i = 0; i < 5; i++) {
        pid_t child = fork();
        if (child == 0) free(malloc(7002)), _exit(0);
        expect_success(child);
    }
    join_all(ids, COUNT(ids));
}

static void family(char *self) {
    void *inherited = malloc(7001);
    pid_t child = fork();
    if (child == 0) {
        CHECK(chdir("/") == 0);
        free(inherited), free(malloc(7002)), exit(0);
    }
    expect_success(child);
    if ((child = syscall(SYS_fork)) == 0) free(malloc(7003)), _exit(0);
    expect_success(child);
    if ((child = fork()) == 0) exit(0);
    expect_success(child);
    if ((child = fork()) == 0) execl(self, self, "one", "7004", NULL), _exit(1);
    expect_success(child);
    free(inherited);
    execl(self, self, "one", "7005", NULL);
    abort();
}

static void closing(void) {
    int own = open("own", O_CREAT | O_RDWR, 0600);
    for (int number = own + 1; number < 1000; number++) dup2(own, number);
    churn(7001);
    struct stat status;
    CHECK(fstat(own, &status) == 0 && status.st_size == 0);
    for (int number = own; number < 1000; number++) CHECK(close(number) == 0);
    for (int number = 1000; number < 1024; number++) close(number);
    churn(7001);
}

/* Churns with no address space left, under a limit of `mib`. */
static void crowded(rlim_t mib) {
    free(malloc(7001));
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){mib << 20, mib << 20}) == 0);
    while (mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED) continue;
    churn(7001);
}

int main(int count, char **words) {
    const char *name = words[count > 1];
    if (!strcmp(name, "one")) free(malloc(atoi(words[2])));
    else if (!strcmp(name, "calls")) calls();
    else if (!strcmp(name, "threads")) threads();
    else if (!strcmp(name, "family")) family(words[0]);
    else if (!strcmp(name, "closing")) closing();
    else if (!strcmp(name, "crowded")) crowded(atoi(words[2]));
    else if (!strcmp(name, "killed")) churn(7001), raise(SIGKILL);
    else if (!strcmp(name, "limited")) setrlimit(RLIMIT_FSIZE, &(struct rlimit){100000, 100000}), churn(7001);
    else return 2;
    return 0;
}
