"""Builds, serialises, parses, indexes and sorts records. Usage: records.py ROUNDS"""

import json
import sys
import zlib
from collections import defaultdict, deque
from typing import Any

Record = dict[str, Any]


def make_record(number: int) -> Record:
    return {
        "id": number,
        "name": f"customer {number * 7919 % 100003}",
        "tags": [f"tag{(number + i * i) % 211}" for i in range(number % 7)],
        "address": {"street": "long " * (number % 23) + "road", "zip": number * 31 % 99991},
    }


def index_by_tag(records: list[Record]) -> dict[str, list[tuple[str, int]]]:
    index: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for record in records:
        for tag in record["tags"]:
            index[tag].append((record["name"].title(), record["id"]))
    return {tag: sorted(entries) for tag, entries in index.items()}


def main(rounds: int) -> None:
    recent: deque[object] = deque(maxlen=8)
    checksum = 0
    for batch in range(rounds):
        text = json.dumps([make_record(batch * 2500 + i) for i in range(2500)])
        records = json.loads(text)
        index = index_by_tag(records)
        recent.append((records, index))
        checksum = zlib.crc32(repr(index["tag5"]).encode(), checksum + len(text.split()))
    print("checksum", checksum)


if __name__ == "__main__":
    main(int(sys.argv[1]))
