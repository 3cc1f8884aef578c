/* Usage: measure REPORT TIMEOUT_SECONDS [NAME=VALUE]... PROGRAM [ARGUMENT]...
 *
 * Runs a program and writes its time and peak RSS to the file REPORT.
 * The kernel carries a process's peak RSS across exec, so a direct child of the harness would report at
 * least the harness's own. A child of this small program starts from less than any dynamic program needs. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { TIMED_OUT = 124, CANNOT_MEASURE = 125, CANNOT_RUN = 127 };

static pid_t child;
static volatile sig_atomic_t stopped_by;

/* The child leads a process group, so that its own children end with it. */
static void stop_child(int signal_number) {
    stopped_by = signal_number;
    kill(-child, SIGKILL);
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static double seconds(struct timeval t) { return t.tv_sec + t.tv_usec / 1e6; }

_Noreturn static void become(char **words) {
    setpgid(0, 0);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    for (; words[1] && strchr(*words, '=') && **words != '/'; words++) putenv(*words);
    execvp(*words, words);
    perror(*words);
    _exit(CANNOT_RUN);
}

_Noreturn static void fail(const char *what) {
    perror(what);
    exit(CANNOT_MEASURE);
}

int main(int argc, char **argv) {
    if (argc < 4) {
        fputs("usage: measure REPORT TIMEOUT_SECONDS [NAME=VALUE]... PROGRAM [ARGUMENT]...\n", stderr);
        return CANNOT_MEASURE;
    }
    double start = now();
    child = fork();
    if (child < 0) fail("fork");
    if (child == 0) become(argv + 3);
    setpgid(child, child);
    const int stops[] = {SIGALRM, SIGHUP, SIGINT, SIGTERM};
    for (size_t i = 0; i < sizeof stops / sizeof *stops; i++) signal(stops[i], stop_child);
    alarm(atoi(argv[2]));

    int status;
    struct rusage usage;
    if (wait4(child, &status, 0, &usage) < 0) fail("wait4");
    double elapsed = now() - start;
    alarm(0);
    if (stopped_by == SIGALRM) {
        fprintf(stderr, "stopped after %s s; --timeout allows more\n", argv[2]);
        return TIMED_OUT;
    }

    FILE *report = fopen(argv[1], "w");
    if (!report) fail(argv[1]);
    fprintf(report, "measured wall_s=%.6f cpu_s=%.6f system_s=%.6f peak_mib=%.3f page_faults=%ld\n", elapsed,
            seconds(usage.ru_utime) + seconds(usage.ru_stime), seconds(usage.ru_stime),
            usage.ru_maxrss / 1024.0, usage.ru_minflt + usage.ru_majflt);
    if (fclose(report)) fail(argv[1]);
    if (WIFSIGNALED(status)) {
        fprintf(stderr, "ended by signal: %s\n", strsignal(WTERMSIG(status)));
        return 128 + WTERMSIG(status);
    }
    return WEXITSTATUS(status);
}
