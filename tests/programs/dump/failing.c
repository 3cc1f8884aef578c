/* Stands in for a library that fails. Usage: failing BEACON hang|exit|mute|garbage|exec
   It prints the path of the pipe that it is asked to answer through. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

static volatile uint64_t call;
static siginfo_t received;

static void remember(int number, siginfo_t *info, void *context) {
    received = *info;
    call = (uint64_t)info->si_value.sival_ptr;
}

static void mask_signal(int how) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGRTMIN + 5);
    sigprocmask(how, &set, NULL);
}

/* As if the tool's signal had come while `exec` was under way. */
static void exec_with_signal_pending(char *program) {
    mask_signal(SIG_BLOCK);
    if (syscall(SYS_rt_sigqueueinfo, getpid(), SIGRTMIN + 5, &received) == 0) execl(program, program, NULL);
    _exit(1);
}

int main(int count, char **arguments) {
    static const char *const directories[] = {"/tmp", "/dev/shm", "/var/tmp", "/run"};
    if (count == 1) {
        mask_signal(SIG_UNBLOCK);
        return puts("alive") == EOF;
    }
    const char *mode = arguments[2];
    sigaction(SIGRTMIN + 5, &(struct sigaction){.sa_sigaction = remember, .sa_flags = SA_SIGINFO}, NULL);
    mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE, memfd_create(arguments[1], 0), 0);
    dprintf(1, "ready\n");
    while (!call) usleep(1000);
    if (!strcmp(mode, "exec")) exec_with_signal_pending(arguments[0]);

    char path[64];
    sprintf(path, "%s/dfwmalloc-pipe-%lx", directories[call >> 48 & 3], call & 0xffffffffffff);
    dprintf(1, "%s\n", path);
    if (strcmp(mode, "mute")) {
        int pipe = open(path, O_WRONLY);
        dprintf(pipe, "# dfwmalloc-dump 1\n# pid: 1\n");
        if (!strcmp(mode, "garbage")) dprintf(pipe, "\033[2J\n# end: 0\n");
    }
    return strcmp(mode, "exit") ? getchar() : 0;
}
