"""Confinement, and the limits that take a VM to try."""

import os
import socket
import struct
from pathlib import Path

import pytest

from harness import FIXTURES, MONITOR, PLAIN_THAW, caps, confinement, refused, thaw
from machines import MIB
from peer import OFFER, STATE, greet, message
from second_reader import Snapshot, pack_records
from virtio import Disk

pytestmark = pytest.mark.suite("tiny")

FILTERED = {(2, 1)}

VM_CAPS = {"prefix": caps(2**30), "program": PLAIN_THAW}


def test_every_thread_of_a_vm_is_confined_unless_asked(monitor, start):
    booted, receiver = monitor("--cpus", 2), start("receive", "in.sock")
    restored = start("restore", booted.save("a"))
    restored.ask("x")
    receiver.wait_until_said("waiting")
    for machine in booted, restored, receiver:
        assert confinement(machine.process.pid) == FILTERED
    assert confinement(monitor("--no-seccomp").process.pid) == confinement(os.getpid())


def test_a_parent_that_only_another_program_could_unpack_is_an_error_and_no_more(monitor):
    machine = monitor()
    machine.save("a")
    Path("a.sav").write_bytes(b"LibvirtQemudSave" + struct.pack("<4I60x", 2, 0, 0, 1) + bytes(999))
    save = ["snapshot", machine.control, "-o", "b", "--diff", "--parent", "a.sav"]
    assert "thaw pack" in refused(*save)
    assert machine.ask("x") == 0


def test_a_qmp_message_that_never_ends(monitor):
    machine = monitor(**VM_CAPS)
    qmp = machine.qmp()
    with pytest.raises(ConnectionError):
        qmp.socket.sendall(b'{"execute": "')
        for _ in range(2000):
            qmp.socket.sendall(b"x" * MIB)
    assert "at most 65536 bytes" in qmp.receive()["error"]["desc"]
    machine.stop()


@pytest.fixture
def fresh():
    """The records of a machine of this host's."""
    thaw("run", "--kernel", MONITOR, "--snapshot", "fresh", "--snapshot-on", "=")
    return Snapshot(Path("fresh")).records()


def test_a_migration_whose_state_would_fill_the_disk(start, fresh):
    receiver = start("receive", "in.sock", **VM_CAPS)
    receiver.wait_until_said("waiting")
    stream, urgent = greet("in.sock")
    with stream, urgent:
        offer = pack_records({key: fresh[key] for key in [("machine", 0), ("cpuid", 0)]})
        stream.sendall(message(OFFER, offer, window=16384) + message(STATE, b"x", window=2**40))
        stream.shutdown(socket.SHUT_WR)
        assert "over 64 GiB" in receiver.finish(1)


def test_the_guest_of_a_fixture_goes_on_with_its_devices(start, fresh):
    """It was saved in the lab, and is given this CPU's features and clock rate."""
    stored = Snapshot(FIXTURES / "1/devices.thaw")
    records = stored.records()
    Path("disk").write_bytes(b"d" * MIB)
    if records["cpuid", 0][16:20] != fresh["cpuid", 0][16:20]:
        assert "another vendor" in refused("restore", FIXTURES / "1/devices.thaw", "--disk", "disk")
        return
    assert records["machine", 0][8] == 1  # its banks for machine checks
    records["cpuid", 0] = fresh["cpuid", 0]
    records["machine", 0] = fresh["machine", 0][:8] + records["machine", 0][8:]
    stored.write_with_records(Path("a"), records)
    machine = start("restore", "a", "--disk", "disk")
    assert machine.ask("x") == 3 * 0x1234
    assert Snapshot(machine.save("b")).records()["machine", 0][8] == 2
    disk = Disk(machine)
    assert disk.request(Disk.READ, 8, 32 * MIB, 1024) == 0
    assert machine.ask("r", 32 * MIB) == 0x64646464_64646464
    assert machine.ask("r", 32 * MIB + 512) == 0x5678
