"""Fills a cache, evicts all but a scattered 5%, serves light traffic and reports. Usage: cache.py ENTRIES"""

import random
import sys
import time

MIB = 1 << 20
Entry = tuple[str, bytes]


def make_entry(number: int, chance: random.Random) -> Entry:
    return f"/articles/{number}", b"x" * (100 + int(chance.random() ** 2 * 3000))


def serve_quietly(chance: random.Random) -> None:
    print("quiet", flush=True)
    for _ in range(200):
        response = [make_entry(number, chance) for number in range(16)]
        del response
        time.sleep(0.01)


def main(entries: int) -> None:
    chance = random.Random(1)
    cache = {number: make_entry(number, chance) for number in range(entries)}
    for number in range(entries):
        if chance.random() >= 0.05:
            del cache[number]
    serve_quietly(chance)
    live = sys.getsizeof(cache) + sum(
        sys.getsizeof(part) for key, entry in cache.items() for part in (key, entry, *entry)
    )
    print("entries", len(cache))
    print(f"measured live_mib={live / MIB:.3f}")
    print("finished", flush=True)
    sys.stdin.read(1)


if __name__ == "__main__":
    main(int(sys.argv[1]))
