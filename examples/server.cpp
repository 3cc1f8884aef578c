// Allocates as a server does in a burst of requests, then prints its PID and idles in the background.
// The guide finds out why it stays large.
#include <sys/prctl.h>
#include <unistd.h>

#include <cstdio>
#include <memory>
#include <random>
#include <vector>

struct Object {
    virtual ~Object() = default;
};
struct Product : Object {
    char description[400] = {};
};
struct Request : Object {
    char text[200] = {};
};
struct Session : Object {
    char user[200] = {};
};

static std::vector<std::unique_ptr<Object>> products, sessions;

[[gnu::noinline]] static void load_catalogue() {
    for (int i = 0; i < 50'000; i++) products.push_back(std::make_unique<Product>());
}

[[gnu::noinline]] static void log_in() { sessions.push_back(std::make_unique<Session>()); }

// The requests queue up and are then all freed. One in thirty leaves a session behind.
[[gnu::noinline]] static void serve_burst() {
    std::minstd_rand random;
    std::vector<std::unique_ptr<Request>> queue;
    for (int i = 0; i < 1'000'000; i++) {
        queue.push_back(std::make_unique<Request>());
        if (random() % 30 == 0) log_in();
    }
}

int main() {
    if (pid_t child = fork()) return child < 0;
    // Where only root may read another process, as on Ubuntu, this spares the guide's reader `sudo`.
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    load_catalogue();
    serve_burst();
    std::printf("%d\n", getpid());
    // Closing the output ends the `$(./server)` that waits for it.
    std::fclose(stdout);
    for (int second = 0; second < 3600; second++) sleep(1);
}
