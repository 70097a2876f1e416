"""Bad pages. These tests also run on Linux 6.1, which has no UFFDIO_POISON."""

import os
import signal
from pathlib import Path

import pytest

from harness import IMAGES, inspect, thaw
from machines import GIB, MIB, QUICK_BOOT
from second_reader import Snapshot, damage_page

pytestmark = pytest.mark.suite("tiny")

START = 16 * MIB


@pytest.mark.also("old-kernel")
def test_the_fallback_is_in_use_just_on_old_kernels():
    release = tuple(map(int, os.uname().release.split(".")[:2]))
    assert (b"fallback" in thaw("doctor").stdout) == (release < (6, 6))


@pytest.mark.parametrize("options", ["--prefetch hot", "--eager"])
@pytest.mark.also("old-kernel")
def test_a_machine_check_names_each_bad_page_and_they_stay_bad(monitor, start, options):
    machine = monitor(memory="5G")
    machine.ask("f", START, MIB, 0)
    machine.ask("k")
    path = machine.save("a")
    marked = {START + 4096: START // 4096 + 1, 5 * GIB: 4 * GIB // 4096, 32 * MIB: 8192}
    thaw("pack", path, "-o", path, *(f"--bad-page={page}" for page in marked.values()))
    damaged = damage_page(path, START // 4096 + 128)

    machine = start("restore", path, *options.split())
    for generation in range(2):
        for address in START + 4096, 5 * GIB, damaged[3] * 4096, START + 4096:
            assert machine.ask("r", address + 8) == ("machine check", address)
        assert machine.ask("w", 5 * GIB, 1) == ("machine check", 5 * GIB)
        assert machine.ask("r", START + 8192) == START + 8192
        assert machine.stats()["pages_poisoned"] >= 2 + len(damaged)
        assert ("is damaged at page" in machine.errors.read_text()) == (generation == 0)
        path = machine.save(f"{generation}.thaw")
        assert Snapshot(path).bad_pages() == sorted([*marked.values(), *damaged])
        machine = start("restore", path, *options.split())


@pytest.mark.also("old-kernel")
def test_a_guest_that_cannot_take_a_machine_check_is_stopped_with_a_message(monitor, start):
    thaw("pack", monitor().save("a"), "-o", "a", "--bad-page", 4096)
    machine = start("restore", "a")
    machine.order("r", START)
    assert "touched bad page 4096" in machine.finish(1)


@pytest.mark.also("old-kernel")
def test_a_bad_page_in_an_emulated_instruction_yields_no_bytes(monitor, start):
    machine = monitor()
    machine.ask("k")
    thaw("pack", machine.save("a"), "-o", "a", "--bad-page", 4096)
    done = thaw("restore", "a", "--eager", input=b"p%x 4 0\n" % START, status=1)
    assert done.stdout == b"" and b"used bad page 4096" in done.stderr


@pytest.mark.suite("linux")
def test_in_linux_only_the_processes_that_touch_bad_pages_die(start):
    machine = start(
        "run",
        "--kernel",
        IMAGES / "vmlinux",
        "--initrd",
        IMAGES / "probe.cpio",
        "--cpus",
        2,
        "--memory",
        "256M",
        "--cmdline",
        QUICK_BOOT,
    )
    pages = []
    for number, cpu in enumerate([0, 1, 0]):
        machine.send(f"probe victim {cpu} & pid{number}=$!\n")
        pages.append(int(machine.expect(r"secret at page (\d+)\.")[1]))
    path = machine.save("a")
    machine.stop()

    # One page is marked. The second gets a block of its own, which is then damaged.
    Path("trace").write_text(f"{pages[1]} r\n")
    thaw("pack", path, "-o", path, "--bad-page", pages[0], "--trace", "trace")
    assert damage_page(path, pages[1]) == [pages[1]]

    machine = start("restore", path)
    machine.shell("echo 0 >/proc/sys/kernel/printk")
    machine.shell("touch /tmp/go; wait $pid0; s0=$?; wait $pid1; s1=$?; wait $pid2; s2=$?")
    killed = 128 + signal.SIGBUS
    assert machine.shell("echo $s0 $s1 $s2").splitlines()[-1] == f"{killed} {killed} 0"
    assert machine.shell("awk '/HardwareCorrupted/ { print $2 }' /proc/meminfo") == "8"
    assert machine.shell("dd if=/dev/zero of=/tmp/reuse bs=1M count=40 status=none; echo $?") == "0"
    assert inspect(machine.save("b"))["bad_pages"] == 2
    assert Snapshot(Path("b")).bad_pages() == sorted(pages[:2])
    machine.send("exit\n")
    machine.finish()
