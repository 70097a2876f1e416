"""Each request after any other, and during any other, either works or is refused with a reason."""

import itertools
import json
import struct
import threading
from pathlib import Path

import pytest

from harness import thaw, wait_until
from machines import MIB
from relay import Relay
from second_reader import Snapshot, pages_of

pytestmark = pytest.mark.suite("changes")

DATA, SIZE = 32 * MIB, 4 * MIB
LAST = DATA + SIZE - 4096

REQUESTS = {
    "pause": ("stop", {}),
    "resume": ("cont", {}),
    "save": ("thaw-snapshot", {}),
    "diff": ("thaw-snapshot", {"diff": True}),
    "live save": ("thaw-snapshot", {"live": True}),
    "rewind": ("thaw-rewind", {}),
    "migrate": ("thaw-migrate", {"address": "in.sock"}),
}
IN_PLACE = [name for name in REQUESTS if name != "migrate"]


class Guest:
    """The tiny guest, with what it should have at DATA and whether it should be paused."""

    names = (f"{number}.thaw" for number in itertools.count())

    def __init__(self, machine, value=DATA + 1, paused=False):
        self.machine, self.qmp, self.value, self.paused = machine, machine.qmp(), value, paused

    def status(self):
        return self.qmp.call("query-status")["status"]

    def request(self, name):
        """Returns the reason for a refusal, or else checks what it has done."""
        command, arguments = REQUESTS[name]
        path = next(self.names)
        self.qmp.send(command, **arguments, **{"path": path} if "snapshot" in command else {})
        reply = self.qmp.receive()
        if "error" in reply:
            assert not Path(path).exists()
            return reply["error"]["desc"]
        self.paused = {"pause": True, "resume": False}.get(name, self.paused)
        if name == "rewind":
            self.value = DATA + 1
        if "snapshot" in command:
            assert stored(path, DATA) == self.value
        return None

    def check(self):
        """Also lets it run, and gives it a value that it has not had."""
        assert self.status() == ("paused" if self.paused else "running")
        assert not self.request("resume")
        assert self.machine.ask("r", DATA) == self.value
        assert self.machine.ask("r", LAST) == LAST + 1
        self.value = int(next(self.names).split(".")[0]) + 1
        self.machine.ask("w", DATA, self.value)


def stored(path, address):
    layer, page = Snapshot(Path(path)), address // 4096
    while not (found := [b for b in layer.blocks() if page in pages_of(b.window, b.pages)]):
        layer = layer.parent
    return struct.unpack_from("<Q", layer.decode(found[0])[page])[0]


@pytest.fixture
def base(monitor):
    machine = monitor()
    machine.ask("f", DATA, SIZE, 1)
    return machine.save("base")


@pytest.fixture
def receiver(start):
    machine = start("receive", "in.sock")
    machine.wait_until_said("waiting for a guest")
    return machine


@pytest.mark.also("threads")
@pytest.mark.parametrize("memory", ["--private", "--share"])
def test_every_request_works_after_every_other(base, start, memory):
    guest = Guest(start("restore", base, memory))
    guest.check()
    for pair in itertools.product(IN_PLACE, repeat=2):
        assert [guest.request(name) for name in pair] == [None, None], pair
        guest.check()


@pytest.mark.parametrize("first", IN_PLACE)
def test_a_migration_works_after_every_request_and_before_all_that_need_no_file(
    base, start, receiver, first
):
    old = Guest(start("restore", base))
    old.check()
    assert not old.request(first) and not old.request("migrate")
    old.machine.finish()
    new = Guest(receiver, old.value, old.paused)
    new.check()
    reason = {"diff": "has no snapshot yet", "rewind": "save this one, and give that"}.get(first)
    said = new.request(first)
    assert reason in said if reason else not said
    new.check()


def check_beside(guest, reason, has_moved=False):
    """A pause and a resume go beside anything, and the rest beside nothing."""
    for name in REQUESTS:
        said = guest.request(name)
        if name == "resume" and has_moved:
            assert "must not run here too" in said
        elif name in ("pause", "resume"):
            assert not said
        elif name == "rewind" and "arriving" in reason:
            assert "save this one, and give that" in said
        else:
            assert reason in said, name


@pytest.mark.parametrize("quits", [False, True], ids=["to its end", "until a quit"])
@pytest.mark.parametrize("kind", ["save", "live save", "last save"])
def test_every_request_during_a_save(base, proxy, start, kind, quits):
    """The save waits for pages that only the server has."""
    thaw("pack", base, "-o", proxy.root / "base", "--compress", "none")
    last = ["--snapshot", "out", "--snapshot-on", "z"] * (kind == "last save")
    guest = Guest(start("restore", f"{proxy.url}/base", "--prefetch", "none", *last))
    guest.machine.ask("x")
    saver, asked, let_go = guest.machine.qmp(), threading.Event(), threading.Event()
    proxy.fault = lambda request: asked.set() or let_go.wait() and None
    try:
        if last:
            guest.machine.order("z", 1)
        else:
            saver.send("thaw-snapshot", path="out", live=kind == "live save")
        wait_until(asked.is_set)
        check_beside(guest, "another snapshot is being written")
        if quits:
            guest.qmp.call("quit")
    finally:
        let_go.set()
    if quits:
        assert last or "error" in saver.receive()
        guest.machine.finish(int(bool(last)))
        assert not Path("out").exists()
        return
    if last:
        guest.machine.finish()
    else:
        assert "return" in saver.receive()
        guest.check()
    assert stored("out", LAST) == LAST + 1


@pytest.mark.parametrize("ending", ["its end", "thaw-migrate-cancel", "quit"])
def test_every_request_before_a_migration_has_switched(base, start, receiver, ending):
    guest, relay = Guest(start("restore", base)), Relay("in.sock", allowance=MIB)
    guest.check()
    mover = guest.machine.qmp()
    mover.send("thaw-migrate", address=relay.address, plain=True, precopy=True)
    wait_until(relay.is_holding)
    check_beside(guest, "is being migrated")
    if ending == "its end":
        relay.release()
        assert "return" in mover.receive()
        Guest(receiver, guest.value).check()
        return
    guest.qmp.call(ending)
    assert "stays at the source" in mover.receive()["error"]["desc"]
    if ending == "quit":
        guest.machine.finish()
    else:
        assert not guest.request("rewind")
        guest.check()


def test_every_request_at_both_ends_once_a_migration_has_switched(base, start, receiver):
    old, relay = Guest(start("restore", base)), Relay("in.sock", allowance=MIB)
    old.check()
    mover = old.machine.qmp()
    mover.send("thaw-migrate", address=relay.address, plain=True)
    wait_until(lambda: relay.is_holding() and old.status() == "postmigrate")
    new = Guest(receiver, old.value)
    check_beside(old, "is being migrated", has_moved=True)
    check_beside(new, "is still arriving")
    relay.release()
    assert "return" in mover.receive()
    old.machine.finish()
    new.check()


def test_a_request_that_follows_a_quit_starts_nothing(base, start):
    for name in "save", "rewind", "migrate":
        guest = Guest(start("restore", base))
        command, arguments = REQUESTS[name]
        arguments = {"path": "out"} if name == "save" else arguments
        both = [{"execute": "quit"}, {"execute": command, "arguments": arguments}]
        guest.qmp.socket.sendall("".join(map(json.dumps, both)).encode())
        assert "return" in guest.qmp.receive()
        assert "the guest is ending" in guest.qmp.receive()["error"]["desc"]
        guest.machine.finish()
        assert not Path("out").exists()
