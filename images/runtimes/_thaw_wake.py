"""Reseeds this process's random numbers when its guest wakes as a clone, and sets its variables.

Python loads this as it starts, through a .pth file, so it imports little. A thread waits for the
agent's word. A generator that the program has seeded with a constant is left alone.
"""

import _random
import _signal  # type: ignore[import]
import _socket
import _weakref
import atexit
import os
import sys
import time
from _thread import allocate_lock, start_new_thread  # as they are before gevent replaces them

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

SOCKET, COUNT, VARIABLES = "/.thaw/wake", "/.thaw/wakes", "/.thaw/variables"
DAY_S = 86400
DIGEST_BYTES = 64
MAX_STATES = 1024

Twister = _random.Random
twisters: "dict[int, Any]" = {}  # weak references to those that are to be reseeded, by id
states: "set[int]" = set()  # hashes of the states that were taken from them


def is_constant(seed: "Any") -> bool:
    """A small number that is not the time, or a text, which `random` has followed by its digest."""
    if not isinstance(seed, int):
        return False
    size = (seed.bit_length() + 7) // 8
    if size <= 4:
        return abs(seed - time.time()) > DAY_S
    text = abs(seed).to_bytes(size, "big")[:-DIGEST_BYTES]
    return bool(text) and text.decode(errors="surrogateescape").isprintable()


def note(twister: "Any", is_random: bool) -> None:
    key, forget = id(twister), twisters.pop
    if not is_random:
        forget(key, None)
    elif key not in twisters:
        twisters[key] = _weakref.ref(twister, lambda _: forget(key, None))


class Random(Twister):
    """Becomes the base of random.Random, and so sees how each of those is seeded."""

    def seed(self, seed: "Any" = None) -> None:
        Twister.seed(self, seed)
        note(self, not is_constant(seed))

    def getstate(self) -> "Any":
        state = Twister.getstate(self)
        if id(self) in twisters:
            if len(states) == MAX_STATES:
                states.clear()
            states.add(hash(state))
        return state

    def setstate(self, state: "Any") -> None:
        Twister.setstate(self, state)
        note(self, hash(state) in states)


class NumPy:
    """Its generators can only be found by a search, which a save does ahead of the wake."""

    found: "list[Any] | None" = None
    is_global_random = False  # numpy.random.seed() leaves no trace of its argument

    def find_spec(self, name: str, path: "Any" = None, target: "Any" = None) -> "Any":
        """As an importer, this only watches for numpy.random."""
        if name != "numpy.random":
            return None
        from importlib.util import find_spec

        sys.meta_path.remove(self)
        spec: "Any" = find_spec(name)
        if spec:
            run = spec.loader.exec_module

            def run_and_watch(module: "Any") -> None:
                run(module)
                self.watch(module)

            spec.loader.exec_module = run_and_watch
        return spec

    def watch(self, module: "Any") -> None:
        from functools import wraps

        if module.__name__ != "numpy.random":
            return
        original = module.seed

        @wraps(original)
        def seed(seed: "Any" = None) -> None:
            original(seed)
            self.is_global_random = seed is None or isinstance(seed, int) and not is_constant(seed)

        module.seed = module.mtrand.seed = seed

    def is_random(self, generator: "Any", module: "Any") -> bool:
        bits = getattr(generator, "_bit_generator", generator)
        if bits._seed_seq is None:
            return self.is_global_random and bits is module.mtrand._rand._bit_generator
        entropy = getattr(bits._seed_seq, "entropy", None)
        return isinstance(entropy, int) and not is_constant(entropy)

    def search(self, module: "Any") -> "list[Any]":
        import gc

        kinds = (module.MT19937.__base__, module.RandomState)
        was_frozen = gc.get_freeze_count()
        gc.unfreeze()
        found = [thing for thing in gc.get_objects() if issubclass(type(thing), kinds)]
        if was_frozen:
            gc.freeze()
        return [generator for generator in found if self.is_random(generator, module)]

    def take(self, is_save: bool) -> None:
        module = sys.modules.get("numpy.random")
        if not module or not hasattr(module, "MT19937"):
            return
        generators = self.search(module) if is_save or self.found is None else self.found
        self.found = generators if is_save else None
        for generator in generators:
            if isinstance(generator, module.RandomState):
                self.drop_spare_normal(generator)
            else:
                self.reseed(generator)

    @staticmethod
    def drop_spare_normal(generator: "Any") -> None:
        state = generator.get_state(legacy=False)
        if state["has_gauss"]:
            generator.standard_normal()

    @staticmethod
    def reseed(bits: "Any") -> None:
        sequence = bits._seed_seq
        if sequence is not None:  # from which it would spawn others
            sequence.__init__(None, pool_size=sequence.pool_size)
        state = type(bits)().state
        with bits.lock:
            bits.state = state


def read(path: str, offset: int = 0) -> bytes:
    fd = os.open(path, os.O_RDONLY)
    try:
        return os.pread(fd, max(os.fstat(fd).st_size - offset, 0), offset)
    finally:
        os.close(fd)


class Link:
    """The connection to the agent, and its thread. A forked child has one of its own."""

    def __init__(self) -> None:
        self.fd = self.inode = -1
        self.count = read(COUNT)
        self.variable_bytes = os.stat(VARIABLES).st_size

    def reseed(self, is_save: bool = False) -> None:
        for reference in list(twisters.values()):
            twister = reference()
            if twister is not None:
                Twister.seed(twister)
                twister.gauss_next = None
        numpy.take(is_save)
        # For an OpenSSL that has not loaded our provider.
        add_seed = getattr(sys.modules.get("_ssl"), "RAND_add", None)
        if add_seed:
            add_seed(os.urandom(32), 32)

    def catch_up(self) -> None:
        """Does what a wake calls for, if there has been one."""
        count = read(COUNT)
        if count == self.count:
            return
        added = read(VARIABLES, self.variable_bytes)
        for variable in added.split(b"\0")[:-1]:
            name, _, value = variable[1:].partition(b"=")
            os.environb[name] = value
        self.variable_bytes += len(added)
        self.reseed()
        self.count = count

    def is_open(self) -> bool:
        """A program may close all its files, and then use our number for another."""
        try:
            return os.fstat(self.fd).st_ino == self.inode
        except OSError:
            return False

    def connect(self) -> None:
        if self.is_open():
            os.close(self.fd)
        connection = _socket.socket(_socket.AF_UNIX)
        try:
            connection.setblocking(True)
            connection.connect(SOCKET)
            connection.send(b"runtime Python\n")
            self.inode = os.fstat(connection.fileno()).st_ino
            self.fd = connection.detach()
        finally:
            connection.close()
        self.catch_up()

    def answer(self, line: bytes) -> bytes:
        try:
            if line == b"save\n":
                self.reseed(is_save=True)
            else:
                self.catch_up()
        except Exception as error:
            return ascii(error).encode() + b"\n"
        return b"ok\n"

    def listen(self) -> None:
        try:
            while not self.is_ending:
                line = os.read(self.fd, len(b"wake\n"))
                reply = line and self.answer(line)
                if line and self.is_open():
                    os.write(self.fd, reply)
                elif not self.is_ending:
                    self.connect()
        except OSError:
            pass
        finally:
            self.running.release()

    def start(self) -> None:
        self.is_ending = False
        self.running = allocate_lock()
        mask = _signal.pthread_sigmask(_signal.SIG_BLOCK, range(1, 32))
        try:
            self.connect()
            self.running.acquire()
            start_new_thread(self.listen, ())
        except (OSError, RuntimeError):
            self.is_ending = True
            if self.is_open():
                os.close(self.fd)
        finally:
            _signal.pthread_sigmask(_signal.SIG_SETMASK, mask)

    def stop(self) -> None:
        """A subinterpreter may not end while it has a thread."""
        self.is_ending = True
        if self.is_open():
            connection = _socket.socket(fileno=self.fd)
            connection.shutdown(_socket.SHUT_RDWR)
            self.running.acquire(timeout=1)
            connection.close()


if os.path.exists(SOCKET):
    setattr(_random, "Random", Random)
    numpy, link = NumPy(), Link()
    sys.meta_path.insert(0, numpy)
    link.start()
    os.register_at_fork(after_in_child=link.start)
    atexit.register(link.stop)
