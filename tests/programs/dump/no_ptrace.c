/* Preloaded into the tool, it refuses the files in /proc that Yama refuses where ptrace is restricted. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdarg.h>
#include <sys/syscall.h>
#include <unistd.h>

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    if (fnmatch("/proc/*/mem", path, 0) == 0 || fnmatch("/proc/*/syscall", path, 0) == 0) return errno = EACCES, -1;
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}
