"""Reseeds this process's random numbers when its guest wakes as a clone, and sets its variables.

Python loads this as it starts, through a .pth file, so it imports little. A thread waits for the
agent's word. A generator that the program has seeded with a constant is left alone.
"""

import _random
import _signal  # type: ignore[import]
import _socket
import _weakref
import atexit
import fcntl
import os
import sys
from _thread import allocate_lock, start_new_thread  # as they are before gevent replaces them
from time import sleep, time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

SOCKET, COUNT, VARIABLES = "/.thaw/wake", "/.thaw/wakes", "/.thaw/variables"
DAY_S = 86400
DIGEST_BYTES = 64
MAX_STATES = 1024
SHORT_FLOAT = 6  # characters
HIGH_FD = 900  # beyond those that a program is likely to use, and within select()'s reach

Twister = _random.Random
twisters: "dict[int, Any]" = {}  # weak references, by id, to those that are to be reseeded
constants: "dict[int, Any]" = {}  # and to the others
states: "set[int]" = set()  # hashes of the states that were taken from them


def is_constant(seed: "Any") -> bool:
    """A short number that is not the time, or a text, which `random` has followed by its digest."""
    if not isinstance(seed, int):
        return isinstance(seed, float) and len(repr(seed)) <= SHORT_FLOAT
    size = (seed.bit_length() + 7) // 8
    if size <= 4:
        return abs(seed - time()) > DAY_S
    text = abs(seed).to_bytes(size, "big")[:-DIGEST_BYTES]
    return bool(text) and text.decode(errors="surrogateescape").isprintable()


def note(twister: "Any", is_random: bool) -> None:
    key, (right, wrong) = id(twister), (twisters, constants) if is_random else (constants, twisters)
    wrong.pop(key, None)
    if key not in right:
        right[key] = _weakref.ref(twister, lambda _: right.pop(key, None))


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
    has_constants = False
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
        sequence = getattr(bits, "_seed_seq", bits)
        if sequence is None:
            return self.is_global_random and bits is module.mtrand._rand._bit_generator
        entropy = getattr(sequence, "entropy", None)
        return isinstance(entropy, int) and not is_constant(entropy)

    def search(self, module: "Any") -> "list[Any]":
        import gc

        kinds = (module.MT19937.__base__, module.RandomState, module.SeedSequence)
        was_frozen = gc.get_freeze_count()
        gc.unfreeze()
        found = [thing for thing in gc.get_objects() if issubclass(type(thing), kinds)]
        if was_frozen:
            gc.freeze()
        chosen = [generator for generator in found if self.is_random(generator, module)]
        self.has_constants = len(chosen) < len(found)
        return chosen

    def take(self, is_save: bool) -> None:
        module = sys.modules.get("numpy.random")
        if not module or not hasattr(module, "MT19937"):
            return
        generators = self.search(module) if is_save or self.found is None else self.found
        self.found = generators if is_save else None
        for generator in generators:
            if isinstance(generator, module.SeedSequence):  # from which others are spawned
                generator.__init__(None, pool_size=generator.pool_size)
            elif not isinstance(generator, module.RandomState):
                state = type(generator)().state
                with generator.lock:
                    generator.state = state
            elif generator.get_state(legacy=False)["has_gauss"]:
                generator.standard_normal()  # the second of a pair, which it had kept


def reseed_libraries() -> None:
    """For an OpenSSL that has not loaded our provider, and for SQL's random()."""
    ssl, sqlite = sys.modules.get("_ssl"), sys.modules.get("_sqlite3")
    if hasattr(ssl, "RAND_add"):
        getattr(ssl, "RAND_add")(os.urandom(32), 32)
    if sqlite:
        try:
            from ctypes import CDLL

            CDLL(getattr(sqlite, "__file__", None)).sqlite3_randomness(0, None)
        except (ImportError, AttributeError, OSError):
            pass


def reseed(is_save: bool = False) -> None:
    for reference in list(twisters.values()):
        twister = reference()
        if twister is not None:
            Twister.seed(twister)
            twister.gauss_next = None
    numpy.take(is_save)
    reseed_libraries()


def read(path: str, offset: int = 0) -> bytes:
    """Gives nothing to a process that has changed its root, or can open no more files."""
    try:
        fd = os.open(path, os.O_RDONLY)
    except OSError:
        return b""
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

    def wake(self) -> None:
        count, added = read(COUNT), read(VARIABLES, self.variable_bytes)
        for variable in added.split(b"\0")[:-1]:
            name, _, value = variable[1:].partition(b"=")
            os.environb[name] = value
        self.variable_bytes += len(added)
        reseed()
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
            lowest = min(HIGH_FD, os.sysconf("SC_OPEN_MAX") // 2)
            self.fd = fcntl.fcntl(connection.fileno(), fcntl.F_DUPFD_CLOEXEC, lowest)
        finally:
            connection.close()
        if read(COUNT) != self.count:  # as for a child that was forked just before its parent woke
            self.wake()

    def answer(self, line: bytes) -> bytes:
        try:
            if line != b"save\n":
                self.wake()
                return b"ok\n"
            reseed(is_save=True)
            return b"seeded\n" if constants or numpy.has_constants else b"ok\n"
        except Exception as error:
            return ascii(error).encode() + b"\n"

    def converse(self) -> None:
        """Returns when either side has closed the connection."""
        try:
            while self.is_open():
                line = os.read(self.fd, len(b"wake\n"))
                reply = line and self.answer(line)
                if not reply or not self.is_open():
                    return
                os.write(self.fd, reply)
        except OSError:
            pass

    def listen(self) -> None:
        try:
            self.converse()
            while not self.is_ending:
                sleep(0.01)  # the program may be closing its files
                self.connect()
                self.converse()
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
