// It never names std::bad_alloc or the new-handler, so a static runtime leaves both out.
#include <cstring>
#include <exception>

char *volatile kept;

int main(int count, char **) {
    try {
        kept = static_cast<char *>(operator new((1UL << 60) + count));
    } catch (const std::exception &failure) {
        return std::strcmp(failure.what(), "std::bad_alloc") != 0;
    }
    return 1;
}
