// Input for the compiler workload, never run: standard containers, instantiated COPIES times.
#include <map>
#include <utility>
#include <vector>

template <int N> struct Item {
    int key;
    double weights[N + 1];
};

template <int N> double heaviest_group(const std::vector<int> &keys) {
    std::map<int, std::vector<Item<N>>> groups;
    for (int key : keys) groups[key % 7].push_back({key, {key * 0.5}});
    groups.erase(N);
    double heaviest = 0;
    for (const auto &group : groups) {
        double total = 0;
        for (const auto &item : group.second) total += item.weights[0];
        if (total > heaviest) heaviest = total;
    }
    return heaviest;
}

template <int... N> double sum_of_copies(const std::vector<int> &keys, std::integer_sequence<int, N...>) {
    return (heaviest_group<N>(keys) + ...);
}

double run(const std::vector<int> &keys) { return sum_of_copies(keys, std::make_integer_sequence<int, COPIES>()); }
