"""Clients that change their memory, and a server that stops or is killed."""

import contextlib
import json
import os
import random
import select
import signal
from mmap import MADV_DONTNEED
from pathlib import Path

import pytest

from clients import ALL_EVENTS, SOCKET
from harness import TIME_LIMIT, wait_until

SEEDS = range(int(os.environ.get("THAW_SEEDS", 6)))


@pytest.mark.parametrize("prefetch", ["none", "hot", "all"])
def test_every_event_races_with_faults_and_prefetch(serve, snapshot, client, prefetch):
    server = serve(snapshot, "--prefetch", prefetch)
    for seed in SEEDS:
        guest = client(features=ALL_EVENTS).connect()
        guest.ask("close-uffd")
        assert guest.ask("stress", seed, 150) == 0
        guest.leave()
    assert server.stop()["clients"] >= len(SEEDS)
    assert server.log().count("\n") == 1


def test_a_child_has_what_its_parent_had_at_the_fork(serve, snapshot, client):
    server, guest = serve(snapshot), client(features=ALL_EVENTS).connect()
    guest.ask("advise", 5000, 10, MADV_DONTNEED)
    assert guest.ask("fork", 0, 5000) == 0
    assert guest.ask("fork", 5005, 1) == 1
    server.stats_after(2)


def test_clients_go_on_while_the_worker_is_killed_again_and_again(serve, snapshot, client):
    server, pause = serve(snapshot), random.Random(1)
    settled = client().connect()
    settled.ask("advise", 5000, 10, MADV_DONTNEED)
    descriptors = server.descriptor_count()
    for seed in SEEDS:
        guest = client(features=ALL_EVENTS).connect()
        guest.ask("close-uffd")
        guest.order("stress", seed, 150)
        for _ in range(100):
            with contextlib.suppress(ProcessLookupError):
                os.kill(server.worker(), signal.SIGKILL)
            if select.select([guest.process.stdout], [], [], pause.uniform(0, 0.01))[0]:
                break
        assert guest.answer() == 0
        guest.leave()
    assert settled.wrong_pages(0, 5000) == settled.nonzero_pages(5000, 10) == 0
    wait_until(lambda: server.descriptor_count() <= descriptors)
    assert server.stop()["worker_restarts"] >= len(SEEDS)


@pytest.mark.parametrize("whom", ["supervisor", "worker", "both"])
def test_on_sigterm_clients_are_loaded_and_then_need_no_server(serve, snapshot, client, whom):
    server = serve(snapshot, "--prefetch", "none")
    keeps, closes, late = client().connect(), client().connect(), client()
    closes.ask("close-uffd")
    late.ask("connect", SOCKET)
    for pid in {
        "supervisor": [server.process.pid],
        "worker": [server.worker()],
        "both": [-server.process.pid],
    }[whom]:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not SOCKET.exists())
    late.ask("send-uffd", json.dumps([late.region()]))

    assert server.process.wait(TIME_LIMIT) == 0
    assert server.stats_after(3)["pages_copied"] == 3 * 5120
    for guest in keeps, closes, late:
        assert guest.wrong_pages() == 0
        assert guest.ask("advise", 0, 1, MADV_DONTNEED) == guest.nonzero_pages(0, 1) == 0


def test_sigterm_in_the_thick_of_events_loses_nothing(serve, snapshot, client):
    for seed in SEEDS:
        server, guest = serve(snapshot, "--prefetch", "none"), client(features=ALL_EVENTS).connect()
        guest.ask("close-uffd")
        guest.order("stress", seed, 300)
        server.stop()
        assert guest.answer() == 0


def test_if_the_supervisor_is_killed_the_worker_loads_the_clients_and_exits(
    serve, snapshot, client
):
    server, guest = serve(snapshot), client().connect()
    assert guest.wrong_pages(0, 1) == 0
    guest.ask("close-uffd")
    worker = os.pidfd_open(server.worker())
    server.process.kill()
    assert select.select([worker], [], [], TIME_LIMIT)[0]
    assert guest.wrong_pages() == 0
    assert "the supervisor has died" in Path("server.log").read_text()
