/* A library that allocates as it is loaded. */
#include <stdlib.h>

void *volatile hoarded;

__attribute__((constructor)) static void hoard(void) {
    for (int count = 0; count < 1000; count++)
        hoarded = malloc(300);
}
