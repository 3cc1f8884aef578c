// Enough templates to make the compiler allocate.
#include <map>
#include <string>

int main(int count, char **arguments) {
    std::map<std::string, int> seen;
    for (int i = 0; i < count; i++) seen[arguments[i]]++;
    return seen.size();
}
