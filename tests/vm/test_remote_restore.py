"""Guests that are restored from a URL."""

import os
import signal
import threading

import pytest

from harness import inspect, thaw
from machines import MIB

pytestmark = pytest.mark.suite("tiny")

DATA = 32 * MIB


@pytest.fixture
def url(monitor, proxy):
    """Of a guest with 16 MiB of data, the first of which is hot."""
    machine = monitor()
    machine.ask("f", DATA, 16 * MIB, 1)
    machine.ask("M", 0x4B564D01, DATA + 4096 + 1)  # kvm-clock, whose page a restore touches
    thaw(
        "restore",
        machine.save("a"),
        "--record",
        "trace",
        "--exit-on",
        "=",
        input=b"s2000000 100000 0\n",
    )
    thaw("pack", "a", "-o", proxy.root / "a", "--trace", "trace", "--compress", "none")
    os.unlink("a")
    return f"{proxy.url}/a"


def test_one_round_of_requests_starts_a_guest_and_a_second_restore_fetches_no_pages(
    url, proxy, start
):
    # Neither end is answered until both have been asked for, and nothing else is answered.
    together, rest = threading.Barrier(2, timeout=60), threading.Event()
    proxy.fault = (
        lambda request: (together.wait() if len(proxy.requests) <= 2 else rest.wait()) and None
    )
    machine = start("restore", url)
    assert machine.ask("r", DATA) == DATA + 1
    rest.set()
    proxy.fault = lambda request: None
    total = machine.ask("s", DATA + 8 * MIB, 8 * MIB)
    machine.ask("w", DATA, 5)
    thaw("snapshot", machine.control, "-o", "diff", "--diff")
    assert inspect("diff")["parent"] == url
    machine.stop()

    proxy.body_bytes = 0
    machine = start("restore", "diff")
    assert machine.ask("r", DATA) == 5 and machine.ask("s", DATA + 8 * MIB, 8 * MIB) == total
    assert proxy.body_bytes == 256


def test_an_outage_past_the_limit_stops_the_guest_and_poisons_nothing(
    url, proxy, start, monkeypatch
):
    patient = start("restore", url)
    monkeypatch.setenv("THAW_RETRY_LIMIT", "1")
    machine = start("restore", url)
    for guest in patient, machine:
        guest.ask("k")
    proxy.fault = lambda request: "503 Down"
    for guest in patient, machine:
        guest.order("r", DATA + 12 * MIB)
    assert "could not be read for 1 seconds" in machine.finish(1)
    assert machine.screen.read() == b""
    proxy.fault = lambda request: None
    assert patient.answer() == DATA + 12 * MIB + 1

    proxy.fault = lambda request: "hang"
    patient.order("r", DATA + 6 * MIB)
    patient.process.terminate()
    patient.finish(-signal.SIGTERM)
