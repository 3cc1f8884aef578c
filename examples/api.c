/* The version, the figures and the log of dfwmalloc.h. It is valid C90 and C++98.
 *
 *     cc -Itarget/dist/include -o api examples/api.c target/dist/lib/libdfwmalloc.a
 *     ./api */
#include <dfwmalloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define COUNT 10000

static void write_to_stream(const char *text, size_t length, void *stream) {
    fwrite(text, 1, length, (FILE *)stream);
}

int main(void) {
    static void *blocks[COUNT];
    struct dfwmalloc_statistics statistics;
    size_t before;
    int i;

    dfwmalloc_set_log_callback(write_to_stream, stdout);
    printf("DFWMalloc %s\n", dfwmalloc_version_string());

    before = dfwmalloc_alloced_bytes();
    for (i = 0; i < COUNT; i++) {
        blocks[i] = malloc(1024);
        if (!blocks[i])
            return EXIT_FAILURE;
        memset(blocks[i], 1, dfwmalloc_check(blocks[i]));
    }
    dfwmalloc_stats(&statistics);
    printf("allocated %lu bytes\n", (unsigned long)(statistics.alloced_bytes - before));

    for (i = 0; i < COUNT; i++)
        free(blocks[i]);
    printf("gave back %lu bytes\n", (unsigned long)dfwmalloc_truncate_heap());
    return EXIT_SUCCESS;
}
