/* A plugin with thread-local storage, which trades blocks with its host. */
#include "check.h"

static __thread char storage[3000];

char *plugin_storage(void) { return storage; }
void *plugin_malloc(size_t size) { return malloc(size); }
void *plugin_realloc(void *block, size_t size) { return realloc(block, size); }
size_t plugin_usable_size(void *block) { return malloc_usable_size(block); }
void plugin_free(void *block) { free(block); }
void plugin_exit(int status) { exit(status); }

/* libc allocates with the host's malloc, however the plugin's own free is bound. */
__attribute__((constructor)) static void start(void) { free(strdup("from libc")); }
