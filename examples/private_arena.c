/* A text that grows in an arena of its own, where nothing gets in its way, and nodes that one call frees.
 *
 *     cc -Itarget/dist/include -o private_arena examples/private_arena.c target/dist/lib/libdfwmalloc.a
 *     ./private_arena */
#include <dfwmalloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PIECE 100000

int main(void) {
    struct dfwmalloc *arena = dfwmalloc_new();
    char *text = NULL;
    size_t length = 0, held;
    int i, places = 0;

    if (!arena)
        return EXIT_FAILURE;
    for (i = 0; i < 100; i++) {
        size_t old_address = (size_t)text;
        text = (char *)dfwmalloc_realloc(arena, text, length + PIECE);
        if (!text || !dfwmalloc_malloc(arena, 48))
            return EXIT_FAILURE;
        places += (size_t)text != old_address;
        memset(text + length, 'a', PIECE);
        length += PIECE;
    }
    printf("the text grew to %lu bytes and moved %d times\n", (unsigned long)length, places - 1);

    held = dfwmalloc_alloced_bytes();
    dfwmalloc_destroy(arena);
    printf("one call freed %lu bytes\n", (unsigned long)(held - dfwmalloc_alloced_bytes()));
    return EXIT_SUCCESS;
}
