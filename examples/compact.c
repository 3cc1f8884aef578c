/* A cache that evicts at random keeps nearly all of its pages. It knows every pointer to its entries, so it can
 * move them together.
 *
 *     cc -Itarget/dist/include -o compact examples/compact.c target/dist/lib/libdfwmalloc.a
 *     ./compact */
#include <dfwmalloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define ENTRIES 1000000
#define ENTRY_SIZE 200

static long resident_kib(void) {
    long kib = 0;
    char line[100];
    FILE *status = fopen("/proc/self/status", "r");
    while (status && fgets(line, sizeof line, status))
        sscanf(line, "RssAnon: %ld", &kib);
    if (status)
        fclose(status);
    return kib;
}

static void show(const char *moment, long live_kib) {
    dfwmalloc_truncate_heap();
    printf("%s: %ld KiB resident for %ld KiB live\n", moment, resident_kib(), live_kib);
}

int main(void) {
    void **entries = (void **)malloc(ENTRIES * sizeof *entries);
    long i, kept = 0, live_kib;

    for (i = 0; i < ENTRIES; i++) {
        if (!entries || !(entries[i] = malloc(ENTRY_SIZE)))
            return EXIT_FAILURE;
        memset(entries[i], 1, ENTRY_SIZE);
    }
    for (i = 0; i < ENTRIES; i++) {
        if (rand() % 20 == 0)
            entries[kept++] = entries[i];
        else
            free(entries[i]);
    }
    entries = (void **)realloc(entries, kept * sizeof *entries);
    live_kib = kept * (ENTRY_SIZE + sizeof *entries) / 1024;
    show("after eviction", live_kib);

    /* A server would do a few thousand at a time, when it is idle. */
    for (i = 0; i < kept; i++)
        entries[i] = dfwmalloc_move(entries[i]);
    show("after moving", live_kib);
    return EXIT_SUCCESS;
}
