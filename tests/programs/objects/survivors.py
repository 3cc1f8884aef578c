"""A few sessions among many rows that are gone, beside many orders. Each line names a function to call."""
import gc
import os
import pickle
import random
import sys
import threading


class Session:
    __slots__ = ("user", "expires")


class Row:
    __slots__ = ("key", "value")


class Order:
    __slots__ = ("number", "customer", "total", "next")


class Ticket:
    __slots__ = ("seat",)


def survive():
    rows = []
    for number in range(1_000_000):
        rows.append(Row())
        if number % 200 == 0:
            sessions.append(Session())
    for _ in range(400_000):
        order = Order()
        order.next, orders[0] = orders[0], order


def repack():
    pickled = pickle.dumps(sessions)
    sessions.clear()
    sessions.extend(pickle.loads(pickled))


def grow():
    tickets.extend(Ticket() for _ in range(200_000))


def scatter():
    """Leaves nothing but the tuples that CPython keeps for the next ones."""
    tuples = [(None, number) * 6 for number in [0] * 200_000]
    random.Random(1).shuffle(tuples)


def fork():
    """Starts three workers, which end when this process does."""
    gone, alive = os.pipe()
    for _ in range(3):
        if os.fork() == 0:
            os.close(alive)
            os.read(gone, 1)
            os._exit(0)


def collect():
    gc.collect()


def churn():
    def forever():
        while True:
            rows = [Row() for _ in range(200_000)]
            del rows[::2]

    threading.Thread(target=forever, daemon=True).start()


def subinterpreter():
    import importlib

    module = importlib.import_module("_interpreters" if sys.version_info >= (3, 13) else "_xxsubinterpreters")
    for count in 30_000, 40_000:
        tickets.append(module.create())
        module.run_string(tickets[-1], f"class Guest: pass\nguests = [Guest() for _ in range({count})]")


gc.disable()
sessions, orders, tickets = [], [None], []
os.write(1, b"ready\n")
for line in sys.stdin:
    globals()[line.strip()]()
    os.write(1, b"ready\n")
os._exit(0)
