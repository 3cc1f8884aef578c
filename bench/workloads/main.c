/* Usage: workloads NAME NUMBER...   Runs one synthetic workload on whichever allocator is loaded. */
#include "common.h"

#include <dlfcn.h>

enum { MAX_PARAMETERS = 8 };

/* The loader only warns about a library that it cannot preload, so the harness asks who serves malloc. */
static void provider(const size_t *unused) {
    (void)unused;
    Dl_info library;
    free(new_marked(100));
    if (!dladdr(dlsym(RTLD_DEFAULT, "malloc"), &library)) fail("cannot find malloc");
    puts(library.dli_fname);
}

static const struct workload checks[] = {{"provider", "", provider}, {0}};

static const struct workload *const lists[] = {
    single_thread_workloads, thread_workloads, handover_workloads, t_test1_workloads, memory_workloads,
    returning_workloads, latency_workloads, pair_workloads, roomy_cliffs, idle_cliffs, reuse_cliffs, pool_cliffs,
    crowd_cliffs, resizing_cliffs, expectation_cliffs, checks, NULL,
};

static int count_words(const char *text) {
    int words = *text != 0;
    for (; *text; text++) words += *text == ' ';
    return words;
}

static size_t parse_positive(const char *text) {
    char *end;
    size_t number = strtoull(text, &end, 10);
    if (*end || *text < '1' || *text > '9') fail("parameters must be positive whole numbers");
    return number;
}

static int usage(void) {
    fputs("usage:\n", stderr);
    for (const struct workload *const *list = lists; *list; list++)
        for (const struct workload *w = *list; w->name; w++)
            fprintf(stderr, "  workloads %s %s\n", w->name, w->parameters);
    return 2;
}

int main(int argc, char **argv) {
    static char line_buffer[BUFSIZ];
    setvbuf(stdout, line_buffer, _IOLBF, sizeof line_buffer);
    for (const struct workload *const *list = lists; *list && argc > 1; list++)
        for (const struct workload *w = *list; w->name; w++) {
            if (strcmp(w->name, argv[1]) || count_words(w->parameters) != argc - 2) continue;
            size_t parameters[MAX_PARAMETERS];
            for (int i = 2; i < argc; i++) parameters[i - 2] = parse_positive(argv[i]);
            w->run(parameters);
            return 0;
        }
    return usage();
}
