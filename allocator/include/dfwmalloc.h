/* DFWMalloc's interface beyond malloc and free. Valid from C90 and C++98 on.
 *
 * Link with -ldfwmalloc. Every variant of the library has every function, so a program can be run on
 * another variant with LD_PRELOAD. Any thread may call any function; signal handlers may not. */
#ifndef DFWMALLOC_H
#define DFWMALLOC_H

#include <stddef.h>

#define DFWMALLOC_VERSION_MAJOR 0
#define DFWMALLOC_VERSION_MINOR 2
#define DFWMALLOC_VERSION_PATCH 0
#define DFWMALLOC_VERSION_STRING "0.2.0"
#define DFWMALLOC_VERSION \
    ((DFWMALLOC_VERSION_MAJOR << 20) | (DFWMALLOC_VERSION_MINOR << 10) | DFWMALLOC_VERSION_PATCH)

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Version and log ---- */

/* The library's DFWMALLOC_VERSION and DFWMALLOC_VERSION_STRING. */
int dfwmalloc_version(void);
const char *dfwmalloc_version_string(void);

/* Gets `length` bytes with no zero after them: messages as whole lines, dumps in pieces of any length.
 * Several threads may be in it at once. It may allocate, and must not throw. */
typedef void (*dfwmalloc_log_callback)(const char *text, size_t length, void *context);

/* Sends the log to `callback` or, with NULL, to the standard error again. */
void dfwmalloc_set_log_callback(dfwmalloc_log_callback callback, void *context);

/* ---- Figures. They are exact while other threads stand still. ---- */

struct dfwmalloc_statistics {
    size_t heap_size;     /* Address space that the heaps have mapped, used or not. */
    size_t alloced_bytes; /* usable_bytes; in the debug library, the sum of the sizes asked for. */
    size_t usable_bytes;  /* What the program holds, rounded up to size classes and pages. */
    size_t cached_bytes;  /* Free memory in threads' caches and in the debug library's quarantine. */
    size_t dirty_bytes;   /* Other free memory that has not gone back to the kernel. */
    size_t arenas;
    size_t blocks;        /* Debug library only: the number of live allocations. */
    size_t peak_bytes;    /* Debug library only: the most that alloced_bytes has been. */
    size_t scan_passes;   /* How often dfwmalloc_scan has reached the end of the heap, */
    size_t scan_repaired; /* the faults that it has mended, */
    size_t scan_retired;  /* and the control blocks and runs of pages that it has retired. */
    size_t reserved[13];
};

void dfwmalloc_stats(struct dfwmalloc_statistics *statistics);
size_t dfwmalloc_heap_size(void);
size_t dfwmalloc_alloced_bytes(void);

/* Writes a dump of the heap to the log. Returns 0, or -1 if it cannot: libdfwmalloc.so has no dumps. */
int dfwmalloc_efficiency(void);

/* ---- Giving memory back. Both also happen by themselves. ---- */

/* Finishes the frees that threads have made of other threads' allocations. */
void dfwmalloc_free_foreign(void);

/* Gives every free page back to the kernel, and returns about how many bytes that was. */
size_t dfwmalloc_truncate_heap(void);

/* ---- Moving blocks, for a program that knows every pointer to them. One pass packs the heap. ---- */

/* Returns 1 if moving the block would help to empty a page, and else 0. It is 0 for NULL, for blocks of
 * 64 KiB and more, and in the debug library. */
int dfwmalloc_should_move(const void *pointer);

/* Moves the block to a fuller place if dfwmalloc_should_move holds, and returns its address, new or not.
 * It never fails. The contents, usable size, alignment and arena stay. */
void *dfwmalloc_move(void *pointer);

/* ---- Checks ---- */

/* Returns the usable size of a live allocation, and 0 for NULL. Logs an error and aborts for any other
 * pointer. The debug library returns the size asked for, and checks the fences too. */
size_t dfwmalloc_check(const void *pointer);

/* Checks the next `budget` control blocks' worth of metadata; (size_t)-1 checks all. Repairs or retires
 * what is damaged, logs that, and returns the number of repairs and retirements. */
size_t dfwmalloc_scan(size_t budget);

/* Checks all metadata and changes nothing. Logs the faults and returns their number. */
size_t dfwmalloc_audit(void);

/* ---- Leaks. Libraries other than the debug one return -1. ---- */

/* Later releases may add fields at the end. */
struct dfwmalloc_leak {
    void *address;
    size_t size;
    long thread;                /* The kernel's id of the thread that allocated it. */
    unsigned long microseconds; /* When that was, since the program started. */
    void *const *stack;         /* Return addresses, innermost first. */
    size_t depth;               /* 0 unless backtraces were on at the time. */
};

typedef void (*dfwmalloc_leak_callback)(const struct dfwmalloc_leak *leak, void *context);

/* Calls `callback`, unless it is NULL, for each live allocation, oldest first, and returns their number.
 * The callback may allocate and free, and must not throw. */
long dfwmalloc_dump_leaks(dfwmalloc_leak_callback callback, void *context);

/* Writes the live allocations to the log, grouped by call stack, and returns their number. */
long dfwmalloc_log_leaks(void);

/* Records the call stacks of allocations and frees from now on. Returns 0. */
int dfwmalloc_enable_backtrace(void);

/* ---- Private arenas. Plain free and realloc accept their allocations too. ---- */

struct dfwmalloc;

/* Returns NULL and sets errno to ENOMEM if there are too many, or if there is no memory. */
struct dfwmalloc *dfwmalloc_new(void);

/* Like malloc, realloc and free. A pointer from elsewhere aborts the program. */
void *dfwmalloc_malloc(struct dfwmalloc *arena, size_t size);
void *dfwmalloc_realloc(struct dfwmalloc *arena, void *pointer, size_t size);
void dfwmalloc_free(struct dfwmalloc *arena, void *pointer);

/* Frees every allocation of the arena, and gives its memory back to the kernel. NULL does nothing. */
void dfwmalloc_destroy(struct dfwmalloc *arena);

/* dfwmalloc_truncate_heap and dfwmalloc_efficiency for one arena. */
size_t dfwmalloc_dfwtruncate_heap(struct dfwmalloc *arena);
int dfwmalloc_dfwefficiency(struct dfwmalloc *arena);

#ifdef __cplusplus
}
#endif

#endif
