/* Cliffs: ordinary programs on which an allocator can be far worse than glibc's. Each reports one figure. */
#pragma once
#include "../scenario.h"

#include <malloc.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <unistd.h>

#define KIB ((size_t)1 << 10)

/* A line of /proc/self/status, such as "VmData:". */
double status_mib(const char *name);

/* Anonymous memory and page tables. */
double held_mib(void);

/* The most that `held_mib` has been, taking page tables as they are now. */
double peak_mib(void);

/* User and system time of all threads so far. */
double cpu_ms(void);

void report_figure(double figure);

/* Makes no call to the allocator for a second. */
void stay_idle(void);

/* Runs the job in a child process, and returns whether that ended with status 0. */
bool succeeds_in_child(void (*job)(const size_t *), const size_t *parameters);
