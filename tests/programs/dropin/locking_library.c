/* A library that guards its state with a mutex, and holds that across fork. */
#include <pthread.h>

pthread_mutex_t library_mutex = PTHREAD_MUTEX_INITIALIZER;
/* If set, the handler calls it before it takes the mutex. */
void (*library_prepares)(void);

static void lock(void) {
    if (library_prepares) library_prepares();
    pthread_mutex_lock(&library_mutex);
}

static void unlock(void) { pthread_mutex_unlock(&library_mutex); }

/* It runs before the constructor of an allocator that is linked into the program. */
__attribute__((constructor)) static void start(void) { pthread_atfork(lock, unlock, unlock); }
