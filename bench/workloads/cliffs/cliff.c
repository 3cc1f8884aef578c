#include "cliff.h"

#include <fcntl.h>
#include <sys/wait.h>

/* Without stdio, which would allocate. */
double status_mib(const char *name) {
    char text[2 * PAGE] = {0};
    int file = open("/proc/self/status", O_RDONLY);
    const char *line = read(file, text, sizeof text - 1) > 0 ? strstr(text, name) : NULL;
    if (!line) fail("cannot read /proc/self/status");
    close(file);
    return strtol(line + strlen(name), NULL, 10) / 1024.0;
}

double held_mib(void) { return status_mib("RssAnon:") + status_mib("VmPTE:"); }

double peak_mib(void) { return status_mib("VmHWM:") - status_mib("RssFile:") + status_mib("VmPTE:"); }

double cpu_ms(void) {
    struct timespec t;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &t);
    return t.tv_sec * 1e3 + t.tv_nsec / 1e6;
}

void report_figure(double figure) { printf("measured figure=%.4f\n", figure); }

void stay_idle(void) {
    puts("quiet");
    sleep(1);
}

bool succeeds_in_child(void (*job)(const size_t *), const size_t *parameters) {
    int status;
    pid_t child = fork();
    if (child == 0) {
        job(parameters);
        _exit(0);
    }
    return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}
