"""Post-copy migration, and all that can go wrong in one."""

import json
import socket
import subprocess
from pathlib import Path

import pytest

from harness import THAW, TIME_LIMIT, ready_for, refused, thaw, wait_until
from machines import MIB
from relay import Relay
from second_reader import Snapshot
from virtio import Disk

pytestmark = pytest.mark.suite("tiny")

DATA, SIZE, PAGES = 32 * MIB, 16 * MIB, 16384
SEED = 0x7465726365735F5F
SUM = sum(SEED + at for at in range(DATA, DATA + SIZE, 4096)) % 2**64
SECRET = (SEED + DATA).to_bytes(8, "little") * 4
LAST = DATA + SIZE - 4096
READY = (11).to_bytes(8, "little")  # how that message starts


@pytest.fixture
def source(monitor):
    def boot(*arguments, **options):
        machine = monitor(*arguments, **options)
        machine.ask("f", DATA, SIZE, SEED)
        return machine

    return boot


@pytest.fixture
def destination(start):
    def wait(*arguments, address="in.sock", **options):
        machine = start("receive", address, *arguments, **options)
        machine.wait_until_said("waiting for a guest")
        return machine

    return wait


@pytest.fixture
def key():
    Path("key").write_text("a key of more than 16 bytes\n")
    return "--key", "key"


class Migration:
    def __init__(self, machine, *arguments):
        command = [THAW, "migrate", machine.control, "--json", *map(str, arguments)]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )

    def result(self, status=0):
        printed, said = self.process.communicate(timeout=TIME_LIMIT)
        assert self.process.returncode == status, said
        return said if status else json.loads(printed)


def state(machine):
    return machine.qmp().call("query-status")["status"]


def test_a_key_is_the_same_however_its_file_was_saved(source, destination):
    text = "a key of two lines,\nas base64 wraps it\n"
    Path("unix").write_text(text)
    Path("windows").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    old, new = source(), destination("--key", "unix")
    Migration(old, "in.sock", "--key", "windows").result()
    assert new.ask("s", DATA, SIZE) == SUM


def test_a_guest_runs_before_its_pages_come_and_none_is_sent_twice(source, start, destination):
    Path("disk").write_bytes(bytes(MIB))
    first = source("--disk", "disk")
    disk = Disk(first)
    first.ask("k")
    thaw("pack", first.save("a"), "-o", "a", "--bad-page", 14000)
    first.stop()
    old, new, relay = start("restore", "a"), destination(), Relay("in.sock", allowance=MIB)
    old.ask("X", 5)
    migration = Migration(old, relay.address, "--plain")

    wait_until(relay.is_holding)
    assert new.ask("r", 14000 * 4096) == ("machine check", 14000 * 4096)
    assert new.ask("r", LAST) == SEED + LAST and new.ask("x") == 15
    disk.machine = new
    assert disk.request(Disk.STORE, 0, LAST - MIB, 512) == 0
    assert Path("disk").read_bytes()[:8] == (SEED + LAST - MIB).to_bytes(8, "little")
    assert state(old) == "postmigrate"
    assert "must not run here too" in refused("resume", old.control)
    assert "being migrated" in refused("snapshot", old.control, "-o", "b")
    assert "still arriving" in refused("snapshot", new.control, "-o", "b")
    qmp = old.qmp()
    qmp.send("thaw-migrate-cancel")
    assert "needs the rest" in qmp.receive()["error"]["desc"]

    relay.release()
    counts = migration.result()
    assert counts["urgent_pages"] > 0 and counts["urgent_pages"] + counts["streamed_pages"] == PAGES
    assert relay.streamed < SIZE + MIB and SECRET in relay.seen
    assert old.finish() == "" and new.ask("s", DATA, SIZE) == SUM
    wait_until(lambda: new.stats()["time_ms"]["all_loaded"])
    assert Snapshot(new.save("b")).bad_pages() == [14000]


@pytest.mark.parametrize("tracking", ["uffd", "kvm"])
@pytest.mark.parametrize("how", ["booted", "filled"])
@pytest.mark.also("old-kernel", how=["filled"], tracking=["uffd"])
def test_a_pre_copy_is_followed_by_just_what_was_written_since(
    source, start, destination, key, how, tracking
):
    old, new, relay = source("--track-writes", tracking), destination(*key), Relay("in.sock")
    if how == "filled":
        old = start("restore", "a", "--track-writes", tracking, *ready_for(how, old.save("a")))
    old.start_churning(8 * MIB, 4 * MIB)
    counts = Migration(old, relay.address, "--precopy", *key).result()
    assert counts["precopied_pages"] == PAGES and 1024 <= counts["stale_pages"] < 1100
    assert counts["urgent_pages"] + counts["streamed_pages"] == counts["stale_pages"]
    assert len(relay.seen) > SIZE - MIB and SECRET not in relay.seen
    assert new.stop_churning() > 0 and new.ask("s", DATA, SIZE) == SUM

    # And on again, paused, and with what was written at this stop.
    wait_until(lambda: new.stats()["time_ms"]["all_loaded"])
    new.ask("w", 60 * MIB, 9)
    thaw("pause", new.control)
    third = destination(address="unix:on.sock")
    Migration(new, "on.sock").result()
    assert state(third) == "paused"
    thaw("resume", third.control)
    assert third.ask("r", 60 * MIB) == 9 and third.ask("s", DATA, SIZE) == SUM


def test_a_peer_without_the_key_gets_nothing_and_the_right_one_still_can(source, destination, key):
    Path("wrong").write_text("another key of more than 16 bytes")
    Path("same").write_bytes(b"\xef\xbb\xbf" + Path("key").read_bytes().replace(b"\n", b"\r\n"))
    old, new = source(), destination(*key)
    assert "same --key" in Migration(old, "in.sock", "--key", "wrong").result(1)
    assert "stays at the source" in Migration(old, "in.sock").result(1)
    assert new.errors.read_text().count("turned a connection away") >= 2

    with socket.create_server(("127.0.0.1", 0)) as impostor:
        migration = Migration(old, f"tcp:localhost:{impostor.getsockname()[1]}", *key)
        with impostor.accept()[0] as connection:
            assert b"THAW" not in connection.recv(65536)
        assert "handshake failed" in migration.result(1)
    Migration(old, "in.sock", "--key", "same").result()
    assert new.ask("s", DATA, SIZE) == SUM


def test_a_failure_before_the_switch_leaves_the_guest_at_the_source(source, destination):
    Path("disk").write_bytes(bytes(MIB))
    Path("small").write_bytes(bytes(512))
    old = source("--disk", "disk")
    old.save("base")
    old.ask("w", 60 * MIB, 9)
    assert "start 'thaw receive'" in Migration(old, "in.sock").result(1)

    new = destination("--disk", "small")
    assert "the other side says" in Migration(old, "in.sock").result(1)
    assert "has 512 bytes" in new.finish(1)
    for upset in "kill", "cancel":
        new, relay = destination(), Relay("in.sock", allowance=MIB)
        migration = Migration(old, relay.address, "--plain", "--precopy")
        wait_until(relay.is_holding)
        assert old.ask("r", LAST) == SEED + LAST
        new.process.kill() if upset == "kill" else old.qmp().call("thaw-migrate-cancel")
        relay.release()
        assert "stays at the source" in migration.result(1)
        new.finish(-9 if upset == "kill" else 1)

    assert state(old) == "running" and old.ask("s", DATA, SIZE) == SUM
    thaw("snapshot", old.control, "-o", "diff", "--diff")
    assert Snapshot(Path("diff")).ram()[60 * MIB] == 9
    assert "in use by another guest" in refused("restore", "base")


def test_a_destination_that_is_cut_off_with_the_disk_s_lock_does_not_stop_the_source(
    source, destination
):
    Path("disk").write_bytes(bytes(MIB))
    old = source("--disk", "disk")
    disk = Disk(old)
    old.save("base")
    new, relay = destination(), Relay("in.sock", cut_at=READY)
    assert "stays at the source" in Migration(old, relay.address, "--plain").result(1)
    new.wait_until_said("for the source to come back")
    assert disk.request(Disk.STORE, 0, LAST, 512) == 0
    new.process.kill()
    new.finish(-9)
    assert disk.request(Disk.STORE, 1, LAST, 512) == 0
    assert "in use by another guest" in refused("restore", "base")


def test_a_snapshot_that_falls_due_while_memory_arrives_waits_for_it(source, destination):
    old, new = source(), destination("--snapshot", "due", "--snapshot-on", f"{SEED + LAST:016x}")
    relay = Relay("in.sock", allowance=MIB)
    migration = Migration(old, relay.address, "--plain")
    wait_until(relay.is_holding)
    new.order("r", LAST)
    wait_until(lambda: state(new) == "paused")
    relay.release()
    migration.result()
    new.finish()
    assert Snapshot(Path("due")).ram()[DATA : DATA + 32] == SECRET


@pytest.mark.also("threads")
def test_a_page_that_is_damaged_on_its_way_is_sent_again(source, destination):
    old, new, relay = source(), destination(), Relay("in.sock", damage_at=4 * MIB)
    assert Migration(old, relay.address, "--plain").result()["reconnections"] == 1
    assert new.ask("s", DATA, SIZE) == SUM and "damaged on its way" in new.story()


def test_a_guest_that_ends_at_the_destination_lets_the_source_go(source, destination):
    old, new, relay = source(), destination(), Relay("in.sock", allowance=MIB)
    migration = Migration(old, relay.address, "--plain")
    wait_until(relay.is_holding)
    new.stop()
    migration.result()
    old.finish()


@pytest.fixture
def apart(namespace, source, destination, key):
    """Starts a migration between two namespaces, on a link so slow that it takes over a minute."""

    class Apart:
        def __init__(self, *options):
            self.here = namespace()
            there = namespace(
                f"link add wire type veth peer name wire netns {self.here[-1]}",
                "address add 10.9.0.2/24 dev wire",
                "link set wire up",
            )
            self.run("ip address add 10.9.0.1/24 dev wire")
            self.run("ip link set wire up")
            self.run("tc qdisc add dev wire root tbf rate 2mbit burst 32k latency 100ms")
            self.old = source(prefix=self.here)
            self.new = destination(*key, *options, address="10.9.0.2:4444", prefix=there)
            self.migration = Migration(self.old, "10.9.0.2:4444", *key, *options)
            assert self.new.ask("r", DATA) == SEED + DATA

        def run(self, command):
            subprocess.run([*self.here, *command.split()], check=True)

    return Apart


def test_a_cut_link_pauses_the_guest_and_nothing_is_lost_when_it_returns(apart):
    sides = apart()
    sides.run("ip link set wire down")
    sides.new.order("r", LAST)
    sides.new.wait_until_said("waiting up to")
    sides.old.wait_until_said("trying again")
    assert state(sides.old) == "postmigrate"
    sides.run("tc qdisc delete dev wire root")
    sides.run("ip link set wire up")
    assert sides.new.answer() == SEED + LAST
    assert sides.migration.result()["reconnections"] >= 1
    assert sides.new.ask("s", DATA, SIZE) == SUM
    sides.old.finish()


def test_if_the_source_is_killed_the_destination_stops_with_a_message(apart):
    sides = apart("--outage-limit", 1)
    sides.old.process.kill()
    sides.new.order("s", DATA, SIZE)
    assert "out of reach for 1 seconds" in sides.new.finish(1)
    assert sides.new.screen.read() == b""
    sides.migration.result(1)


def test_if_the_destination_is_killed_the_guest_does_not_start_again_at_the_source(apart):
    sides = apart("--outage-limit", 1)
    sides.old.order("r", DATA)
    sides.new.process.kill()
    assert "It is lost" in sides.migration.result(1)
    sides.old.finish(1)
    assert sides.old.screen.read() == b""
