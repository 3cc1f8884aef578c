"""Containers, threads, a fork and C libraries that allocate."""
import ctypes
import hashlib
import json
import os
import random
import sqlite3
import zlib
from concurrent.futures import ThreadPoolExecutor


def build(seed):
    rng = random.Random(seed)
    table = {f"key{i}": [rng.random(), "x" * rng.randrange(400)] for i in range(8000)}
    for key in list(table)[::3]:
        del table[key]
    return table


def digest(table):
    packed = zlib.compress(json.dumps(table).encode(), 1)
    return hashlib.sha256(zlib.decompress(packed)).hexdigest()


with ThreadPoolExecutor(4) as pool:
    tables = list(pool.map(build, range(6)))
    print(*pool.map(digest, reversed(tables)), sep="\n", flush=True)

if os.fork() == 0:
    del tables[1:]
    print("child", digest(tables[0]), flush=True)
    os._exit(0)
print("status", os.wait()[1])

grown = bytearray()
for i in range(20000):
    grown += bytes([i % 256]) * 1000
print(zlib.crc32(grown), sqlite3.connect(":memory:").execute("select length(hex(zeroblob(500000)))").fetchone())

libc = ctypes.CDLL("libc.so.6")
libc.strdup.restype = ctypes.c_void_p
copy = ctypes.c_void_p(libc.strdup(b"freed through a handle to libc"))
print(ctypes.string_at(copy))
libc.free(copy)
