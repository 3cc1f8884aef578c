/* Three mistakes for the debug library to find. The program itself knows nothing of DFWMalloc.
 *
 *     cc -g -o mistakes examples/mistakes.c
 *     DFWMALLOC_BACKTRACE=1 LD_PRELOAD=target/dist/lib/libdfwmalloc-debug.so ./mistakes overflow
 *
 * The others are `double-free` and `leak`. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Volatile, so that the compiler neither warns of the mistakes nor removes them. */
static char *volatile name;

int main(int argc, char **argv) {
    const char *mistake = argc == 2 ? argv[1] : "";

    name = malloc(5);
    if (!name)
        return EXIT_FAILURE;
    if (strcmp(mistake, "overflow") == 0) {
        strcpy(name, "hello");
        free(name);
    } else if (strcmp(mistake, "double-free") == 0) {
        free(name);
        free(name);
    } else if (strcmp(mistake, "leak") != 0) {
        fputs("usage: mistakes overflow|double-free|leak\n", stderr);
        return EXIT_FAILURE;
    }
    return EXIT_SUCCESS;
}
