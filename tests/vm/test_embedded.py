"""Disks that are in their snapshots."""

import random
import struct
from pathlib import Path

import pytest

from harness import inspect, refused, thaw, wait_until
from machines import MIB
from second_reader import PAGE, Snapshot
from virtio import Disk

pytestmark = pytest.mark.suite("tiny")

DATA, BYTES = 32 * MIB, random.Random(1).randbytes(2 * MIB)


def read_word(machine, offset, slot=0):
    assert Disk(machine, slot).request(Disk.READ, offset // 512, DATA, 512) == 0
    return machine.ask("r", DATA)


def word_at(offset):
    return struct.unpack_from("<Q", BYTES, offset)[0]


@pytest.fixture
def saved(monitor):
    """With 7 written to the second sector. Its other disk is a file."""
    Path("image").write_bytes(BYTES)
    Path("other").write_bytes(bytes([1]) * PAGE)
    machine = monitor("--disk", "image,EMBED", "--disk", "other,ro")
    machine.ask("w", DATA, 7)
    assert Disk(machine).request(Disk.STORE, 1, DATA, 512) == 0
    path = machine.save("a")
    machine.stop()
    assert Path("image").read_bytes() == BYTES
    Path("image").unlink()
    return path


def test_a_diff_leaves_the_disk_to_its_ancestors_and_a_whole_snapshot_has_it(saved, start):
    Path("other").rename("moved")
    machine = start("restore", saved, "--disk", "moved")
    assert read_word(machine, 0, slot=1) == 0x01010101_01010101
    for name in "b", "c":
        thaw("snapshot", machine.control, "-o", name, "--diff")
    assert Path("c").stat().st_size < MIB / 4
    thaw("pack", saved, "-o", saved, "--compress", "none")
    thaw("verify", "c")
    thaw("pack", "c", "-o", "flat")
    receiver = start("receive", "in.sock")
    receiver.wait_until_said("waiting")
    clones = [start("restore", "c"), start("restore", "flat"), receiver]
    thaw("migrate", machine.control, "in.sock")
    clones.append(start("restore", receiver.save("whole")))
    for clone in clones:
        assert (read_word(clone, 512), read_word(clone, MIB)) == (7, word_at(MIB))
    assert "outside the snapshot" in refused("restore", saved, "--disk", "moved", "--disk", "x")
    assert thaw("libvirt", "xml", "flat", "--name", "n").stdout.count(b"<disk ") == 1


def test_what_a_trace_saw_read_is_fetched_unasked_and_stays_hot(saved, start, nginx):
    machine = start("restore", saved, "--record", "trace")
    assert Disk(machine).request(Disk.READ, MIB // 512, DATA, MIB) == 0
    machine.stop()
    server = nginx()
    thaw("pack", saved, "-o", server.root / "a", "--trace", "trace")
    (server.root / "a").chmod(0o644)
    clone = start("restore", f"{server.url}/a")

    def fetched():
        return sum(int(line.split()[2]) for line in server.log.read_text().splitlines())

    wait_until(lambda: fetched() >= MIB)
    assert fetched() < len(BYTES)
    thaw("pack", clone.save("b"), "-o", "c")
    assert Snapshot(Path("c")).annexes()[1].hot_pages() == list(range(256, 512))


def test_a_damaged_block_is_an_error_for_the_guest_and_costs_nothing_else(saved, start):
    data = bytearray(saved.read_bytes())
    data[data.index(BYTES[MIB : MIB + 64])] ^= 1
    saved.write_bytes(data)
    thaw("verify", saved, status=1)
    machine = start("restore", saved)
    assert Disk(machine).request(Disk.READ, MIB // 512, DATA, 512) == 1
    assert read_word(machine, MIB // 2) == word_at(MIB // 2)
    machine.wait_until_said("is damaged")
    assert inspect(saved)["machine"]["disks"][0]["embedded"]
    said = thaw("snapshot", machine.control, "-o", "b").stderr
    assert b"pages were damaged in the snapshot that they came from" in said
