/* Starts a program in unusual conditions: launch [WORD NUMBER]... -- PROGRAM [ARGUMENT]... */
#include "../dropin/filter.h"

int main(int argc, char **argv) {
    for (argv++; strcmp(*argv, "--") != 0; argv += 2) {
        int number = atoi(argv[1]);
        uint64_t set = (uint64_t)1 << ((number - 1) & 63);
        if (!strcmp(*argv, "ignore")) CHECK(signal(number, SIG_IGN) != SIG_ERR);
        else if (!strcmp(*argv, "block")) CHECK(syscall(SYS_rt_sigprocmask, SIG_BLOCK, &set, NULL, sizeof set) == 0);
        else if (!strcmp(*argv, "close")) CHECK(close(number) == 0);
        else if (!strcmp(*argv, "alarm")) alarm(number);
        else if (!strcmp(*argv, "lack")) filter_call(number, SECCOMP_RET_ERRNO | ENOSYS);
        else if (!strcmp(*argv, "forbid")) filter_call(number, SECCOMP_RET_ERRNO | EPERM);
        else FAIL("unknown word: %s", *argv);
    }
    execvp(argv[1], argv + 1);
    FAIL("cannot run %s", argv[1]);
}
