/* Prints the size classes up to 1 KiB of the loaded library, which its build options decide. */
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>

int main(void) {
    size_t size = 0;
    while (size < 1024) {
        void *block = malloc(size + 1);
        if (!block) return 1;
        size = malloc_usable_size(block);
        free(block);
        printf("%lu%c", (unsigned long)size, size < 1024 ? ' ' : '\n');
    }
    return 0;
}
