"""Keeps a few byte strings among many lists of the same size class, and waits."""

import ctypes
import random
import sys

random.seed(1)
kept: list[bytes] = []
passing: list[list[None]] = []
for _ in range(100_000):
    passing.append([None] * 50)
    if random.random() < 0.04:
        kept.append(bytes(400 - sys.getsizeof(b"")))
passing.clear()
ctypes.CDLL(None).malloc_trim(0)
print("ready", flush=True)
sys.stdin.readline()
