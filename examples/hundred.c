/* One hundred allocations of 32 bytes: the smallest heap worth a picture.
 *
 *     cc -o hundred examples/hundred.c
 *     dfwmalloc-fragtool run -o plain.txt -- ./hundred
 *     dfwmalloc-fragtool run -o crypto.txt --crypto -- ./hundred
 *     dfwmalloc-svg plain.txt > plain.svg
 *
 * The slots fill in order, unless crypto mode scatters them. */
#include <stdlib.h>
#include <string.h>

/* Volatile, so that the compiler keeps allocations that nothing reads. */
static void *volatile held[100];

int main(void) {
    for (int i = 0; i < 100; i++) {
        void *slot = malloc(32);
        if (!slot)
            return EXIT_FAILURE;
        held[i] = memset(slot, i, 32);
    }
    return EXIT_SUCCESS;
}
