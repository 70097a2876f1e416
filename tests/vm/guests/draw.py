"""Runs in a guest. Answers a line in /tmp/ask with values from each kind of generator."""

import copy
import ctypes
import json
import os
import random
import sqlite3
import ssl
import tempfile
import threading
import time
import uuid

RAND_bytes = ctypes.CDLL("libcrypto.so.3").RAND_bytes  # as any program's, with no help from Python
fresh = {
    "no seed": random.Random(),
    "bytes": random.Random(os.urandom(8)),
    "the time": random.Random(time.time()),
    "its seconds": random.Random(int(time.time())),
    "a copy": copy.deepcopy(random.Random()),
}
seeded = [random.Random(42), random.Random("a text"), copy.deepcopy(random.Random(7))]
state = random.getstate()
random.seed(1)
random.setstate(state)


def draw():
    raw = ctypes.create_string_buffer(16)
    assert RAND_bytes(raw, len(raw)) == 1
    values = {name: generator.random() for name, generator in fresh.items()}
    values |= {"gauss": random.gauss(0, 1), "random": random.random(), "uuid4": uuid.uuid4().hex}
    values |= {"tempfile": tempfile.mktemp(), "ssl": ssl.RAND_bytes(16).hex(), "C": raw.raw.hex()}
    values["SQL"] = sqlite3.connect(":memory:").execute("select random()").fetchone()
    same = {"seeded": [each.random() for each in seeded], "threads": threading.active_count()}
    return {"fresh": values, "same": same, "variable": os.environ.get("WORD")}


draw()
os.mkfifo("/tmp/ask")
os.mkfifo("/tmp/answer")
ready, tell = os.pipe()
if os.fork():
    os.read(ready, 1)
else:
    os.dup2(tell, 3)
    os.closerange(4, 65536)  # as a daemon does
    draw()  # after which gauss() has a second value waiting
    os.write(3, b"x")
    open("/tmp/ask").read()
    with open("/tmp/answer", "w") as answer:
        json.dump(draw(), answer)
