// Objects of known classes, and blocks that only look like them. Each line on standard input adds 40,000 tickets.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <string>
#include <typeinfo>
#include <vector>

namespace shop {
struct Entity {
    virtual ~Entity() = default;
    char note[48] = "s3cret";
};
struct Session : Entity {};
struct Request : Entity {};
struct Order : Entity {
    char lines[128] = {};
};
struct Ticket : Entity {
    char seat[200] = {};
};
struct Printable {
    virtual void print() {}
};
struct Invoice : Entity, Printable {};
struct Plain {
    long number = 1;
};
struct Shared : virtual Plain {};
template <class Item, int size> struct Shelf : Entity {};
struct Decoy : Entity, Printable {};
}  // namespace shop

namespace {
struct Hidden : shop::Entity {};
}  // namespace

static void *volatile kept;

template <class Class> static void make(int count) {
    while (count--) kept = new Class;
}

// A block that starts with this word.
static void forge(const void *word) {
    for (int count = 0; count < 100; count++) kept = memcpy(calloc(1, 600), &word, sizeof word);
}

static const char *table_of(const void *object) {
    const char *table;
    memcpy(&table, object, sizeof table);
    return table;
}

int main() {
    make<shop::Order>(100000);
    make<shop::Invoice>(11);
    make<shop::Shared>(12);
    make<shop::Shelf<long, 3>>(13);
    make<Hidden>(14);
    make<shop::Plain>(15);

    static shop::Decoy decoy;
    const char *table = table_of(&decoy);
    for (int offset : {-8, 1, 8, 16, 24}) forge(table + offset);
    forge(table_of(static_cast<shop::Printable *>(&decoy)));
    forge(&decoy);
    forge(&typeid(decoy));
    forge(typeid(decoy).name());
    forge(reinterpret_cast<void *>(&forge));
    // The two words before a table, and the first of it, copied to the heap.
    forge(static_cast<char *>(memcpy(malloc(24), table - 16, 24)) + 16);

    std::vector<std::unique_ptr<shop::Request>> requests;
    requests.reserve(200000);
    for (int number = 0; number < 200000; number++) {
        requests.push_back(std::make_unique<shop::Request>());
        if (number % 100 == 0) make<shop::Session>(1);
    }
    requests.clear();

    for (int letter = '\n'; letter != EOF; letter = getchar()) {
        if (letter != '\n') continue;
        static int round;
        if (round++) make<shop::Ticket>(40000);
        puts("ready");
        fflush(stdout);
    }
}
