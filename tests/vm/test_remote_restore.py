"""Guests that are restored from a URL."""

import os
import signal
import struct
import threading
from pathlib import Path

import pytest

from harness import inspect, thaw
from machines import MIB
from second_reader import Snapshot
from web import free_port, tls_settings

pytestmark = [pytest.mark.suite("tiny"), pytest.mark.also("urls")]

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


def check_cold_pages(machine):
    for offset in 5 * MIB, 12 * MIB:
        assert machine.ask("r", DATA + offset) == DATA + offset + 1


def test_a_guest_is_restored_over_https(url, nginx, start, tmp_path, monkeypatch):
    port = free_port()
    server = nginx(tls_settings(tmp_path, port))
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate.pem"))
    check_cold_pages(start("restore", f"https://127.0.0.1:{port}/a"))
    assert server.log.read_text().count(" 206 ") > 2


@pytest.mark.suite("urls")
def test_a_guest_is_restored_from_s3_with_the_keys_of_the_shared_file(
    url, proxy, s3, start, monkeypatch
):
    s3.create_bucket(Bucket="fleet")
    s3.put_object(Bucket="fleet", Key="a guest", Body=(proxy.root / "a").read_bytes())
    with open(os.environ["AWS_SHARED_CREDENTIALS_FILE"], "w") as file:
        print("[default]", file=file)
        for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
            print(name.lower(), "=", os.environ[name], file=file)
            monkeypatch.delenv(name)
    check_cold_pages(start("restore", "s3://fleet/a guest"))


def clock_ahead_of_tsc_s(path):
    records = Snapshot(path).records()
    tsc = dict(struct.iter_unpack("<I4xQ", records["msrs", 0]))[0x10]
    (clock_ns,) = struct.unpack_from("<Q", records["clock", 0])
    return clock_ns / 1e9 - tsc / inspect(path)["machine"]["tsc_khz"] / 1e3


def test_waiting_for_a_page_during_a_restore_does_not_part_the_tsc_from_the_clock(
    monitor, proxy, start
):
    machine = monitor()
    machine.ask("f", DATA, 8 * MIB, 1)
    machine.ask("M", 0x4B564D00, DATA + 4 * MIB)  # KVM writes there after it has set the TSC
    before = machine.save(proxy.root / "a")
    thaw("pack", before, "-o", before, "--compress", "none")
    proxy.round_trip_s = 1
    machine = start("restore", f"{proxy.url}/a")
    machine.ask("k")
    assert machine.stats()["phases_ms"]["load_state"] >= 1000
    proxy.round_trip_s = 0
    after = machine.save(Path("b"))
    assert abs(clock_ahead_of_tsc_s(after) - clock_ahead_of_tsc_s(before)) < 0.25
