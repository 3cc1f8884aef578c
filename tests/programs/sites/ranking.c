/* A small, long-lived site among short-lived blocks, beside a dense site with the same size and wrapper. */
#include "../dropin/check.h"

#define SIZE 200
#define RECORDS 120000
#define REQUESTS 240000
#define SESSIONS 6000

static void *volatile records[RECORDS], *volatile requests[REQUESTS], *volatile sessions[SESSIONS];

APART static void *wrapper(size_t size) {
    void *block = malloc(size);
    CHECK(block);
    return memset(block, 1, SIZE), opaque(block);
}

APART static void load_record(size_t index) { records[index] = wrapper(SIZE); }
APART static void take_request(size_t index) { requests[index] = wrapper(SIZE); }
APART static void open_session(size_t index) { sessions[index] = wrapper(SIZE); }

static void run(size_t sessions_made_first) {
    uint64_t random = 1;
    size_t opened = 0;
    while (opened < sessions_made_first) open_session(opened++);
    for (size_t i = 0; i < RECORDS; i++) load_record(i);
    for (size_t i = 0; i < REQUESTS; i++) {
        take_request(i);
        if (next_random(&random) % (REQUESTS - i) < SESSIONS - opened) open_session(opened++);
    }
    for (size_t i = 0; i < REQUESTS; i++) free(requests[i]);
    /* The dense site has holes too, so that it is a rival. */
    for (size_t i = 0; i < RECORDS; i += 10) free(records[i]);
    malloc_trim(0);
    pause_at_number(resident());
}

static void scattered(void) { run(0); }
static void together(void) { run(SESSIONS); }

MAIN(CASE(scattered), CASE(together))
