/* Scans the heap a little at a time, as a server would when idle, after a stray write has hit a bitmask.
 *
 *     cc -Itarget/dist/include -o heap_scan examples/heap_scan.c target/dist/lib/libdfwmalloc.a
 *     ./heap_scan */
#include <dfwmalloc.h>
#include <stdio.h>
#include <stdlib.h>

int main(void) {
    struct dfwmalloc_statistics statistics;
    struct dfwmalloc *arena = dfwmalloc_new();
    void *slot = arena ? dfwmalloc_malloc(arena, 48) : NULL;

    if (!slot)
        return EXIT_FAILURE;
    /* An arena's first small slot lies in a control block of 1 KiB, which starts with its bitmask. */
    *(unsigned char *)((size_t)slot / 1024 * 1024) ^= 1;

    do {
        dfwmalloc_scan(4);
        dfwmalloc_stats(&statistics);
    } while (statistics.scan_passes == 0);

    printf("repaired %lu, retired %lu, faults left %lu\n", (unsigned long)statistics.scan_repaired,
           (unsigned long)statistics.scan_retired, (unsigned long)dfwmalloc_audit());
    dfwmalloc_free(arena, slot);
    return EXIT_SUCCESS;
}
