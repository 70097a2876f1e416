"""Guests that share memory, have huge pages, or are being measured."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from harness import MONITOR, inspect, ready_for, refused, thaw, wait_until
from machines import MIB, boot_arguments

pytestmark = pytest.mark.suite("tiny")

START, SIZE = 16 * MIB, 8 * MIB
SUM = sum(range(START, START + SIZE, 4096))


@pytest.mark.also("old-kernel")
def test_clones_share_pages_but_no_writes_and_can_be_saved(monitor, start):
    machine = monitor()
    machine.ask("f", START, SIZE, 0)
    machine.ask("k")
    thaw("pack", machine.save("a"), "-o", "a", "--bad-page", 9000)
    clones = [start("restore", "a", "--share") for _ in range(2)]
    for number, clone in enumerate(clones, 1):
        assert clone.ask("s", START, SIZE) == SUM
        clone.ask("w", START, START + number)
        assert clone.ask("r", 9000 * 4096) == ("machine check", 9000 * 4096)
    assert [clone.ask("s", START, SIZE) for clone in clones] == [SUM + 1, SUM + 2]
    stats = clones[1].stats()
    assert stats["pages_shared"] >= SIZE // 4096
    assert stats["pages_copied"] <= stats["demand_faults"]  # just the page of each write fault
    assert stats["guest_resident_bytes"] < MIB
    assert start("restore", clones[1].save("b")).ask("s", START, SIZE) == SUM + 2

    assert b"snapshots: 1, in use: 1" in thaw("cache", "--clear").stdout
    for clone in clones:
        clone.stop()
    assert b": 0 bytes of" in thaw("cache", "--clear").stdout


@pytest.fixture
def saved(monitor):
    """With the start of its data hot."""
    machine = monitor()
    machine.ask("f", START, SIZE, 0)
    machine.ask("k")
    Path("trace").write_text("".join(f"{START // 4096 + n} r\n" for n in range(1024)))
    thaw("pack", machine.save("a"), "-o", "a", "--trace", "trace", "--bad-page", 9000)
    machine.stop()
    return "a"


def huge_bytes(machine):
    rollup = Path(f"/proc/{machine.process.pid}/smaps_rollup").read_text()
    return int(re.search(r"ShmemPmdMapped: +(\d+)", rollup)[1]) * 1024


def test_a_plain_restore_uses_a_filled_cache_and_makes_none(saved, start, share_folder):
    def cache_of(*options):
        machine = start("restore", saved, *options)
        assert machine.ask("s", START, SIZE) == SUM
        return machine.stats()["cache"]

    assert cache_of() == "none" and not os.listdir(share_folder)
    assert (cache_of("--share"), cache_of()) == ("partial", "none")
    assert b"filled: 1" in thaw("cache", "--fill", saved).stdout
    assert (cache_of("--private"), cache_of("--record", "t")) == ("none", "none")
    assert cache_of("--share") == cache_of("--eager") == cache_of("--prefault") == "filled"
    assert "either" in refused("restore", saved, "--share", "--private", status=2)


@pytest.mark.also("old-kernel")
def test_a_filled_cache_is_mapped_huge_and_keeps_its_promises(saved, start):
    thaw("cache", "--fill", saved)
    clones = [start("restore", saved) for _ in range(2)]
    for number, clone in enumerate(clones, 1):
        assert clone.ask("s", START, SIZE) == SUM and huge_bytes(clone) >= SIZE
        stats = clone.stats()
        assert stats["demand_faults"] == 0 and stats["pages_shared"] >= SIZE // 4096
        clone.ask("w", START, START + number)
        assert clone.ask("r", 9000 * 4096) == ("machine check", 9000 * 4096)
    clones[0].process.kill()
    assert clones[1].ask("s", START, SIZE) == SUM + 2

    thaw("snapshot", clones[1].control, "-o", "diff", "--diff")
    assert inspect("diff")["data_pages"] < 32
    child = start("restore", "diff")
    assert child.ask("s", START, SIZE) == SUM + 2 and huge_bytes(child) >= SIZE - 2 * MIB
    assert child.stats()["cache"] == "partial" and child.stats()["pages_copied"] < 32
    assert b"snapshots: 1," in thaw("cache").stdout


@pytest.mark.suite("linux")
def test_a_linux_clone_that_is_killed_while_kvm_waits_for_a_page_spoils_nothing(start, proxy):
    """A fault goes to a worker of KVM's only if the guest takes interrupts, as Linux does."""
    machine = start(*boot_arguments())
    # More than all that reading ahead can have fetched by the time that the server stalls.
    machine.shell("cd /tmp; head -c 1000000 /dev/urandom >b; cat $(yes b | head -40) >a")
    digest = machine.shell("md5sum /tmp/a")
    machine.save(proxy.root / "a").chmod(0o644)
    machine.stop()
    restore = ["restore", f"{proxy.url}/a", "--share"]
    victim, stalled = start(*restore), []
    victim.shell("echo | md5sum")
    proxy.fault = lambda request: stalled.append(request) or "hang"
    victim.send("md5sum /tmp/a\n")
    wait_until(lambda: stalled)
    victim.process.kill()
    victim.process.wait()
    proxy.fault = lambda request: None
    assert start(*restore).shell("md5sum /tmp/a") == digest


def pages_that_kvm_maps(machine):
    """Those of 4 KiB. This takes debugfs, which the test mounts for itself."""
    script = f"mount -t debugfs none /mnt && cat /mnt/kvm/{machine.process.pid}-*/pages_4k"
    return int(subprocess.check_output(["unshare", "--mount", "sh", "-c", script]))


def test_kvm_maps_the_hot_set_before_the_guest_touches_it(saved, start):
    if os.geteuid():
        pytest.skip("reading KVM's statistics takes root")
    machine = start("restore", saved)
    machine.ask("r", 0)
    wait_until(lambda: pages_that_kvm_maps(machine) >= 1024)
    machine = start("restore", saved, "--prefetch", "none")
    machine.ask("r", 0)
    assert machine.stats()["mapped_bytes"] // 4096 == pages_that_kvm_maps(machine) < 1024


@pytest.mark.parametrize("way", ["--share", "filled"])
@pytest.mark.suite("functions")
def test_linux_runs_as_several_clones_at_once(guest, start, way):
    clones = [start("restore", guest, *ready_for(way, guest)) for _ in range(3)]
    for number, clone in enumerate(clones):
        clone.shell(f"echo {number} >/tmp/mine")
    assert [clone.shell("cat /tmp/mine") for clone in clones] == ["0", "1", "2"]
    assert len({clone.shell("md5sum /bin/busybox") for clone in clones}) == 1


def test_huge_pages_work_for_run_and_restore(monitor, start, huge_pages):
    assert "vm.nr_hugepages" in refused(
        "run", "--kernel", MONITOR, "--memory", "200G", "--huge-pages"
    )
    machine = monitor("--huge-pages")
    machine.ask("f", START, SIZE, 0)
    for name in "a", "b":
        machine.save(name)
        machine.stop()
        machine = start("restore", name, "--huge-pages")
        assert machine.ask("r", START + 4096) == START + 4096
    assert machine.ask("s", START, SIZE) == SUM
    assert machine.stats()["pages_copied"] % 512 == 0


def test_bench_runs_whole_guests_in_every_way():
    thaw("run", "--kernel", MONITOR, "--memory", "64M", "--snapshot", "a", "--snapshot-on", "\n")
    printed = thaw(
        "bench", "a", "--request", "r1000000 0 0", "--exit-on", "=", "--runs", 1, "--json", "-"
    ).stdout
    strategies = json.loads(printed)["strategies"]
    assert len(strategies) == 6
    assert all(
        0 < facts["p50"]["create_vm_ms"] < facts["p50"]["total_ms"] for facts in strategies.values()
    )
    assert (
        strategies["page"]["p50"]["demand_faults"] > 0 == strategies["mmap"]["p50"]["demand_faults"]
    )
    assert all(facts["p50"]["second_level_faults"] > 0 for facts in strategies.values())


def test_bench_times_a_standby_from_its_request_and_a_rewind_with_it():
    thaw("run", "--kernel", MONITOR, "--memory", "64M", "--snapshot", "a", "--snapshot-on", "\n")
    requests = ["--request", "r1000000 0 0", "--warm-up", "w1000000 1 0", "--exit-on", "="]
    options = ["--strategies", "standby,rewind", "--runs", 1, "--json", "-"]
    results = json.loads(thaw("bench", "a", *requests, *options).stdout)["strategies"]
    standby, rewind = (facts["p50"] for facts in results.values())
    assert standby["create_vm_ms"] == standby["rewind_ms"] == 0 < standby["total_ms"]
    assert 0 < rewind["rewind_ms"] < rewind["total_ms"]
