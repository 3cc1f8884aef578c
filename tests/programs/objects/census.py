"""Holds objects of many shapes, and prints what the interpreter itself counts. Then it waits for a line."""
import collections
import dataclasses
import datetime
import enum
import gc
import os
import random
import struct
import sys


class Plain:
    def __init__(self, number):
        self.secret = f"s3cret-{number}"


class Slotted:
    __slots__ = ("one", "two")


class Weak:
    __slots__ = ("__weakref__",)


class Wide:
    """Too large for a pool."""
    __slots__ = [f"field{number}" for number in range(100)]


class Meta(type):
    pass


class Crafted(metaclass=Meta):
    pass


class Text(str):
    pass


class Number(int):
    pass


class Table(dict):
    pass


class Größe(Exception):
    pass


@dataclasses.dataclass
class Record:
    number: int = 0


class Decoy:
    __slots__ = ("one", "two")


Point = collections.namedtuple("Point", "x y")
Late = type("Late", (), {f"constant{number}": number for number in range(40)})
Colour = enum.Enum("Colour", [f"colour{number}" for number in range(100)])


def numbers():
    yield 1


gc.disable()
makers = [lambda: Plain(random.random()), Slotted, Weak, Wide, Crafted, lambda: Text("text"), lambda: Number(7), Table,
          Größe, Record, lambda: Point(1, 2), Late, numbers, set, collections.deque, collections.OrderedDict]
kept = [make() for _ in range(3000) for make in makers]
random.seed(1)
random.shuffle(kept)
del kept[len(kept) // 2:]
untracked = [(complex(number), datetime.datetime(2000, 1, 1), range(number)) for number in range(5000)]

# Buffers that look more and more like objects: a pointer to the class, one after a count, and a whole forgery.
decoys = [[Decoy] * 6 for _ in range(10)]
for words in [id(Decoy)] * 5, [1, id(Decoy)] * 3, [0, 0, 1, id(Decoy), 0, 0], [1, id(slice)] * 3, [1, id(complex)] * 20:
    decoys += [bytearray(struct.pack(f"{len(words)}Q", *words)) for _ in range(1000)]

collections.Counter(map(type, kept))  # Its first use makes objects of its own.
gc.collect()
for kind, count in collections.Counter(map(type, gc.get_objects())).items():
    os.write(1, f"objects {count} {kind.__module__} {kind.__name__}\n".encode())
os.dup2(1, 2)
sys._debugmallocstats()
os.write(1, b"ready\n")
os.read(0, 1)
