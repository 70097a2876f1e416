"""`thaw serve`, with clients that speak Firecracker's protocol."""

import json
import mmap
import os
import signal
import socket
from pathlib import Path

import pytest

from clients import ALL_EVENTS, SOCKET
from harness import confinement, inspect, refused, thaw, wait_until
from second_reader import PAGE, damage_page

MADV_REMOVE = 9
CAN_POISON = tuple(map(int, os.uname().release.split(".")[:2])) >= (6, 6)


@pytest.mark.parametrize(
    "sizes, closes",
    [
        ({}, True),
        ({"page_size_kib": 4096}, True),
        ({"page_size": 4096, "page_size_kib": 4096, "new": {"a]": [1, "}"]}}, False),
    ],
    ids=["1.1", "1.7", "1.12"],
)
def test_every_version_is_served_with_its_json_in_pieces(serve, snapshot, client, sizes, closes):
    server, guest = serve(snapshot), client()
    text = " " + json.dumps(
        [guest.region(100, 6044, 0, **sizes), guest.region(0, 100, 6044, **sizes)]
    )
    guest.ask("connect", SOCKET)
    for i in range(0, len(text), 3):
        guest.ask("send-uffd" if i == 9 else "send", text[i : i + 3])
    if closes:
        guest.ask("close")
    assert guest.ask("check", 100, 6044, 0) == guest.ask("check", 0, 100, 6044) == 0
    guest.leave()
    stats = server.stats_after(1)
    assert stats["pages_copied"] == 5120 and stats["pages_zeroed"] == 1024
    assert 0 < stats["demand_faults"] < 200 and stats["time_ms"]["total"] > 0


def test_every_page_may_be_a_region_of_its_own(serve, snapshot, client):
    serve(snapshot)
    guest = client()
    guest.connect([guest.region(page, 1, 6143 - page) for page in range(6144)])
    assert [page for page in range(0, 6144, 97) if guest.ask("check", page, 1, 6143 - page)] == []


def test_a_raw_file_is_served_too_and_a_truncated_snapshot_is_not(serve, raw, snapshot, client):
    serve(raw)
    assert client().connect().wrong_pages() == 0
    os.truncate(snapshot, 8 * PAGE)
    assert "truncated" in refused("serve", snapshot, "--socket", "other")
    assert "is in use" in refused("serve", snapshot, "--raw", "--socket", SOCKET)


@pytest.mark.parametrize("options, mode", [([], 0o600), (["--socket-mode", "0660"], 0o660)])
def test_the_socket_is_private_unless_asked(serve, snapshot, options, mode):
    server = serve(snapshot, *options)
    assert SOCKET.stat().st_mode & 0o777 == mode
    assert server.stop()["clients"] == 0 and not SOCKET.exists()


def test_the_hot_set_is_prefetched(serve, snapshot, client):
    server, guest = serve(snapshot), client().connect()
    status = Path(f"/proc/{guest.process.pid}/status")
    wait_until(lambda: int(status.read_text().split("RssAnon:")[1].split()[0]) >= 4096)
    guest.leave()
    stats = server.stats_after(1)
    assert stats["demand_faults"] == 0 and 900 < stats["pages_prefetched"] <= 1024


def test_a_filled_cache_is_served_unless_it_is_declined(serve, snapshot, client):
    thaw("cache", "--fill", snapshot)
    for options in [], ["--private"]:
        server = serve(snapshot, *options)
        assert client().connect().wrong_pages() == 0
        assert (server.stop()["bytes_read"] > 4096) == bool(options)
        assert ("from the filled cache" in server.log()) != bool(options)


def test_record_merges_what_clients_touch(serve, snapshot, client):
    server = serve(snapshot, "--record", "trace")
    for done, pages in enumerate([(9, 5000), (5000, 7)], 1):
        guest = client().connect()
        assert [guest.wrong_pages(page, 1) for page in pages] == [0, 0]
        guest.leave()
        server.stats_after(done)
    assert Path("trace").read_text().splitlines()[1:] == ["9 r", "5000 r", "7 r"]


def test_200_clients_share_a_few_threads_and_one_read_and_leave_nothing_behind(
    serve, snapshot, client
):
    server = serve(snapshot)
    first = client().connect()
    assert first.wrong_pages(0, 1) == 0
    first.leave()
    server.stats_after(1)
    worker = Path(f"/proc/{server.worker()}")
    descriptors = server.descriptor_count()

    guests = [client().connect() for _ in range(200)]
    for number, guest in enumerate(guests):
        guest.order("check", number * 25, 600, number * 25)
    assert [guest.answer() for guest in guests] == [0] * 200
    assert len(list((worker / "task").iterdir())) <= 10
    for number, guest in enumerate(guests):
        guest.process.kill() if number % 2 else guest.leave()

    assert server.stats_after(201)["bytes_read"] < 1.1 * snapshot.stat().st_size
    wait_until(lambda: server.descriptor_count() <= descriptors)
    assert "thaw-states" not in (worker / "maps").read_text()
    states = next(fd for fd in (worker / "fd").iterdir() if "thaw-states" in os.readlink(fd))
    assert states.stat().st_blocks == 0
    server.stop()


def test_pages_past_the_limit_of_the_cache_are_still_served(serve, snapshot, client):
    server = serve(snapshot, "--cache", "1M")
    for _ in range(2):
        assert client().connect().wrong_pages() == 0
    assert server.stop()["bytes_read"] > 1.5 * inspect(snapshot)["hot_bytes"]


@pytest.mark.parametrize(
    "change, words",
    [
        ({"size": 2**30}, "does not fit"),
        ({"offset": 2**64 - PAGE}, "does not fit"),
        ({"offset": -PAGE}, "whole numbers"),
        ({"size": "4096"}, "whole numbers"),
        ({"size": 100}, "whole pages"),
        ({"base_host_virt_addr": 2**63}, "in user memory"),
        ({"page_size": 2**30}, "use 4096 or 2097152"),
        ({"x": "y" * 70_000}, "more than 65536 bytes"),
        ({}, "overlap"),
    ],
)
def test_a_client_that_cannot_be_served_is_killed_and_not_left_to_hang(
    serve, snapshot, client, change, words
):
    server, guest = serve(snapshot), client()
    guest.connect([guest.region(), {**guest.region(0, 1), **change}])
    assert guest.ending() == -signal.SIGKILL
    assert f"killing client {guest.process.pid}" in wait_until(
        lambda: words in server.log() and server.log()
    )
    assert client().connect().wrong_pages() == 0


def test_stalled_and_malformed_clients_harm_nobody_and_leak_nothing(serve, snapshot, client):
    server = serve(snapshot)
    good = client().connect()
    assert good.wrong_pages(0, 1) == 0
    descriptors = server.descriptor_count()
    region = json.dumps([good.region()]).encode()

    def visit(text, fds=()):
        peer = socket.socket(socket.AF_UNIX)
        peer.connect(str(SOCKET))
        socket.send_fds(peer, [text], fds)
        return peer

    stalled = [visit(b"["), visit(region)]
    with open("/dev/null") as other:
        for text, fds in [
            (b"hello", []),
            (b"[]", []),
            (b"[[[[" * 50, []),
            (b"[null]", []),
            (b"\0\xff", [other.fileno()] * 5),
            (region, [other.fileno()]),
        ]:
            with visit(text, fds) as peer:
                assert peer.recv(1) == b""
    visit(region[:20]).close()

    frozen, blocking = client().connect(), client().connect()
    blocking.ask("block")
    frozen.order("check", 0, 6144, 0)
    frozen.process.send_signal(signal.SIGSTOP)
    assert good.wrong_pages() == blocking.wrong_pages() == 0
    frozen.process.kill()
    blocking.leave()

    assert [peer.recv(1) for peer in stalled] == [b"", b""]
    assert "within 10 seconds" in server.log() and "not a userfaultfd" in server.log()
    wait_until(lambda: server.descriptor_count() <= descriptors)
    server.stop()


@pytest.mark.parametrize(
    "memory, advice",
    [("anonymous", mmap.MADV_DONTNEED), ("shmem", MADV_REMOVE), ("huge", mmap.MADV_DONTNEED)],
)
def test_each_kind_of_memory_is_served_and_is_zero_once_removed(
    serve, snapshot, client, request, memory, advice
):
    if memory == "huge":
        request.getfixturevalue("huge_pages")
    server, guest = serve(snapshot), client(memory=memory).connect()
    assert guest.wrong_pages(0, 1024) == 0
    for page in 512, 5120:  # one that was loaded, and one that was not
        assert guest.ask("advise", page, 512, advice) == 0
        assert guest.nonzero_pages(page, 512) == 0
    assert guest.wrong_pages(1024, 4096) == 0
    guest.ask("advise", 0, 512, advice)
    server.stop()
    assert guest.nonzero_pages(0, 1024) == guest.wrong_pages(5632) == 0


def test_a_minor_fault_maps_what_the_page_cache_has(serve, snapshot, client):
    server, guest = serve(snapshot, "--prefetch", "none"), client(memory="minor")
    assert guest.ask("cache", 2000, 17) == 0
    guest.connect()
    assert guest.ask("check", 2000, 1, 17) == 0
    assert guest.wrong_pages(0, 2000) == guest.wrong_pages(2001) == 0
    guest.leave()
    assert server.stats_after(1)["pages_shared"] == 1


@pytest.mark.parametrize("memory", ["anonymous", "huge"])
@pytest.mark.also("old-kernel")
def test_a_bad_page_ends_whoever_touches_it(serve, snapshot, client, request, memory):
    if memory == "huge":
        request.getfixturevalue("huge_pages")
    thaw("pack", snapshot, "-o", snapshot, "--bad-page", 2000)
    damage_page(snapshot, 5000)
    server = serve(snapshot)
    for page in 2000, 5000:
        guest = client(memory=memory).connect()
        assert guest.wrong_pages(0, 1536) == 0
        guest.order("check", page, 1, page)
        assert guest.ending() == -(signal.SIGBUS if CAN_POISON else signal.SIGKILL)
    assert "damaged at page" in server.log()
    assert server.stats_after(2)["pages_poisoned"] >= 17


def test_when_the_file_is_lost_clients_are_ended_and_read_no_zeros(serve, snapshot, client):
    server = serve(snapshot, "--prefetch", "none")
    guest = client(features=ALL_EVENTS).connect()
    os.truncate(snapshot, 0)
    assert guest.ask("fork", 5000, 1) == -signal.SIGBUS
    guest.order("check", 5000, 1, 5000)
    assert guest.ending() == -signal.SIGKILL
    wait_until(lambda: "cut short" in server.log())


def test_both_processes_are_confined_unless_asked(serve, snapshot):
    server = serve(snapshot)
    assert confinement(server.worker()) == confinement(server.process.pid) == {(2, 1)}
    server.stop()
    assert confinement(serve(snapshot, "--no-seccomp").worker()) == confinement(os.getpid())
