/* Built twice, with another NAME and FRAME, so that one address has two names and two ways to unwind. */
#include <stdlib.h>

__attribute__((noipa)) static void NAME(size_t size, void **block) {
    volatile char frame[FRAME];
    frame[0] = 0;
    *block = malloc(size + frame[0]);
}

void (*const entry)(size_t, void **) = NAME;
