/* glibc's allocator, except that a run of `churn` misbehaves as the variable FAULT says. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

void *__libc_malloc(size_t size);
void *malloc(size_t size) { return __libc_malloc(size); }

__attribute__((constructor)) static void misbehave(int argc, char **argv) {
    const char *fault = getenv("FAULT");
    if (argc < 2 || strcmp(argv[1], "churn") || !fault) return;
    if (!strcmp(fault, "output")) puts("something else");
    if (!strcmp(fault, "hang")) pause();
    if (!strcmp(fault, "exit")) _exit(3);
}
