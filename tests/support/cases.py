"""Shorthand for worked cases on the simulation's fake clock."""

import random

from duecache.stream import Settings

from .simulation import World

START = 1000


def world(capacity=100, latency=0.05, size_of=lambda key: 1, can=(), **settings):
    """`can` names the back end's abilities. Unless told otherwise, every miss waits."""
    settings = Settings(capacity, **{"policy": "lru-wait", "wait": "always", "seed": 0, **settings})
    timing = latency if callable(latency) else lambda: latency
    return World(settings, random.Random(0), latency=timing, size_of=size_of, **dict.fromkeys(can, True))


def send(w, *keys, wait=0.0, **fields):
    for key in keys:
        w.after(0, lambda key=key: w.request(key, **fields))
    w.run(wait)
    return w.tickets[-1]


def do(w, action, key, wait=0.0):
    w.after(0, action, key)
    w.run(wait)


def times(w, op, key):
    return [line["time"] - START for line in w.log if (line["op"], line["key"]) == (op, key)]


def outcome(ticket):
    """`on time`, `late`, `stale`, or the code of its error."""
    if ticket.op == "serve":
        return "late" if ticket.late else "stale" if ticket.stale else "on time"
    return ticket.op and ticket.error.code
