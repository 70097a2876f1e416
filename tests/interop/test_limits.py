"""Input past each limit of docs/limits.md is refused, under caps on memory, disk and CPU time."""

import gzip
import json
import os
import socket
import struct
import subprocess
from pathlib import Path

import pytest
import xxhash

from clients import Server
from harness import FIXTURES, MONITOR, PLAIN_THAW, caps, refused_under_caps, thaw, wait_until
from peer import OFFER, greet, message
from second_reader import FOOTER, HOT_SET, MACHINE, PAGE, REFERENCE, Snapshot

FORGED = Path("forged")


@pytest.fixture
def machine():
    return Snapshot(FIXTURES / "1/machine.thaw")


def forge_footer(snapshot, **fields):
    footer = FOOTER.pack(*snapshot.footer._replace(**fields))[:-8]
    footer += struct.pack("<Q", xxhash.xxh3_64_intdigest(footer))
    FORGED.write_bytes(snapshot.data[:-256] + 2 * footer)
    return FORGED


def test_ram(machine):
    run = ["run", "--kernel", MONITOR, "--memory"]
    for size in "513G", "9" * 30 + "T":
        assert "from 64M to 512G" in refused_under_caps(*run, size, status=2)
    assert "from 64M to 512G" in refused_under_caps(
        "restore", forge_footer(machine, page_count=2**27 + 256)
    )
    assert "its footer" in refused_under_caps(
        "inspect", forge_footer(machine, page_count=2**30 + 1)
    )
    os.truncate(FORGED, 2**42 + PAGE)
    assert "limit of 4 TiB" in refused_under_caps("import", FORGED, "-o", "out")


@pytest.mark.parametrize("count", [33, 2**32 - 1])
def test_vcpus(machine, count):
    run = ["run", "--kernel", MONITOR, "--cpus", count]
    assert "from 1 to 32" in refused_under_caps(*run, status=2)
    records = machine.records()
    struct.pack_into("<I", records["machine", 0], 0, count)
    machine.write_with_records(FORGED, records)
    assert "1 to 32 vCPUs" in refused_under_caps("restore", FORGED)


@pytest.mark.parametrize("section", [HOT_SET, MACHINE])
@pytest.mark.parametrize("size", [2**28 - 32, 2**32 - 32])
def test_metadata_that_claims_to_unpack_to_more_than_it_can(machine, section, size):
    machine.write_with_sections(FORGED, {section: REFERENCE.pack(0, 0, 100, size)})
    assert "is damaged" in refused_under_caps("inspect", FORGED)


def test_a_chain_that_is_its_own_parent():
    diff = Snapshot(FIXTURES / "1/diff.thaw")
    forge_footer(diff, ram_id=diff.parent.footer.ram_id)
    name = diff.chunk(diff.sections[4])[16:].decode()
    assert "at most 64 snapshots" in refused_under_caps("verify", FORGED.rename(name))


@pytest.mark.parametrize("line", ["1 r", "", "#" * 4000], ids=["entries", "blank", "comments"])
def test_a_trace_that_never_ends(line):
    pack = ["pack", FIXTURES / "1/plain.thaw", "-o", "out", "--trace", "/dev/stdin"]
    with subprocess.Popen(["yes", line], stdout=subprocess.PIPE) as endless:
        assert "is too long" in refused_under_caps(*pack, input=None, stdin=endless.stdout)


def test_a_trace_of_a_terabyte_or_with_no_end_to_its_line():
    pack = ["pack", FIXTURES / "1/plain.thaw", "-o", "out", "--trace", FORGED]
    FORGED.write_text("1" * 5000)
    assert "line 1 is binary or too long" in refused_under_caps(*pack)
    os.truncate(FORGED, 2**40)
    assert "at most 67108864 entries" in refused_under_caps(*pack)


def test_an_image_of_libvirt_s_that_unpacks_to_fill_the_disk():
    header = b"LibvirtQemudSave" + struct.pack("<4I60x", 2, 0, 0, 1)
    FORGED.write_bytes(header + gzip.compress(bytes(2**24)) * 24)
    done = thaw(*caps()[1:], PLAIN_THAW, "inspect", FORGED, program=caps()[0], status=1)
    assert b"grow over 100 times" in done.stderr


def test_regions_and_the_size_of_a_handshake(snapshot, groups, client):
    server = Server(snapshot, prefix=caps(2**30, "unlimited"))
    groups.append(server.process)
    region = json.dumps({"base_host_virt_addr": 2**32, "size": PAGE, "offset": 0}).encode() + b","
    for start, endless, words in [
        (b"[", region, "more than 65536 regions"),
        (b'[{"a": "', b"x", "more than 65536 bytes"),
    ]:
        with socket.socket(socket.AF_UNIX) as connection, pytest.raises(ConnectionError):
            connection.connect("uffd.sock")
            connection.sendall(start)
            for _ in range(1000):
                connection.sendall(endless * 10_000)
        wait_until(lambda: words in server.log())
    assert client().connect().wrong_pages() == 0


@pytest.mark.parametrize(
    "first, words",
    [
        (message(OFFER, size=2**32 - 1), "does not follow the protocol"),
        (message(OFFER, b"x", window=2**30 + 1), "does not follow the protocol"),
    ],
    ids=["message", "RAM"],
)
def test_what_the_source_of_a_migration_claims(first, words):
    command = [*caps(), PLAIN_THAW, "receive", "in.sock"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE) as receiver:
        assert b"waiting" in receiver.stderr.readline()
        stream, urgent = greet("in.sock")
        with stream, urgent:
            stream.sendall(first)
            assert words.encode() in receiver.stderr.read()
    assert receiver.returncode == 1
