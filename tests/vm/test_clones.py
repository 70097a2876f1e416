"""Guests that share memory, have huge pages, or are being measured."""

import json

from harness import IMAGES, MONITOR, refused, thaw
from machines import MIB

START, SIZE = 16 * MIB, 8 * MIB
SUM = sum(range(START, START + SIZE, 4096))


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
    assert stats["pages_shared"] >= SIZE // 4096 and stats["pages_copied"] == 0
    assert stats["guest_resident_bytes"] < MIB
    assert start("restore", clones[1].save("b")).ask("s", START, SIZE) == SUM + 2

    assert b"snapshots: 1, in use: 1" in thaw("cache", "--clear").stdout
    for clone in clones:
        clone.stop()
    assert b": 0 bytes of" in thaw("cache", "--clear").stdout


def test_linux_runs_as_several_clones_at_once(start):
    thaw(
        "run",
        "--kernel",
        IMAGES / "vmlinux",
        "--initrd",
        IMAGES / "probe.cpio",
        "--memory",
        "128M",
        "--cmdline",
        "quiet",
        "--snapshot",
        "a",
        "--snapshot-on",
        "/ # ",
    )
    clones = [start("restore", "a", "--share") for _ in range(3)]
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
