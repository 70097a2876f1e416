"""Debian's own kernel as the guest."""

import re
import time

import pytest

from harness import IMAGES, inspect, thaw
from machines import GIB, QUICK_BOOT, check_long_input

pytestmark = pytest.mark.suite("linux")


@pytest.fixture
def linux(start):
    def boot(*arguments, kernel="vmlinux", cmdline=QUICK_BOOT):
        return start(
            "run",
            "--kernel",
            IMAGES / kernel,
            "--initrd",
            IMAGES / "probe.cpio",
            "--cmdline",
            cmdline,
            *arguments,
        )

    return boot


@pytest.mark.parametrize(
    "kernel, farewell, status, words",
    [
        ("bzImage", "poweroff -f", 0, ""),
        ("vmlinux", "reboot -f", 0, "rebooted"),
        ("vmlinux", "echo c >/proc/sysrq-trigger", 1, "panicked"),
    ],
)
def test_it_boots_finds_its_hardware_and_ends(linux, kernel, farewell, status, words):
    options, last = "quiet" if kernel == "bzImage" else QUICK_BOOT, ' a.b="$x y"'
    is_longest = words == "rebooted"
    if is_longest:
        options = f"{options} a.c=".ljust(2006 - len(last), "c")
    machine = linux("--cpus", 2, "--memory", "128M", kernel=kernel, cmdline=options + last)
    # This is sent before the kernel has started, and the serial driver must not eat it.
    assert machine.shell("uname -r").startswith("6.12.")
    assert machine.shell("nproc") == "2"
    assert machine.shell("cat /proc/cmdline").endswith(options + last)
    huge_pages = machine.shell("grep -c transparent_hugepage=madvise /proc/cmdline")
    assert huge_pages == ("0" if is_longest else "1")
    assert machine.shell("cat /sys/devices/system/clocksource/*/current*") == "kvm-clock"
    assert abs(int(machine.shell("date +%s")) - time.time()) < 600
    assert "ttyS0" in machine.shell("grep IO-APIC /proc/interrupts")
    assert machine.shell("dmesg | grep -E 'ACPI.*(Error|Warning)|Firmware Bug|unchecked MSR'") == ""
    machine.send(farewell + "\n")
    said = machine.finish(status)
    assert words in said and bool(words) == bool(said)


def test_more_input_than_the_driver_takes_in_one_interrupt_all_arrives(linux):
    check_long_input(linux("--memory", "128M"))


def test_32_vcpus_come_up_and_are_restored(linux, start):
    # With all of them up, each change that the kernel makes to its own code would wait for all.
    machine = linux("--cpus", 32, cmdline=f"{QUICK_BOOT} maxcpus=1")
    machine.shell("for n in $(seq 31); do echo 1 >/sys/devices/system/cpu/cpu$n/online; done")
    assert machine.shell("grep -c ^processor /proc/cpuinfo") == "32"
    restored = start("restore", machine.save("a"))
    machine.stop()
    visit = "for n in $(seq 0 31); do taskset -c $n cut -d' ' -f39 /proc/self/stat; done"
    assert restored.shell(visit).split() == [str(n) for n in range(32)]


def test_a_checksum_survives_three_generations_with_2_vcpus_busy_and_5_gib(linux, start):
    machine = linux("--cpus", 2, "--memory", "5G")
    assert "[madvise]" in machine.shell("cat /sys/kernel/mm/transparent_hugepage/enabled")
    machine.send("probe churn 32\n")
    first = machine.expect(r"sum (\w+) at page (\d+)\.")
    assert int(first[2]) * 4096 >= 4 * GIB

    for generation in range(3):
        path = machine.save(f"{generation}.thaw")
        machine.stop()
        machine = start("restore", path)
        if generation == 0:
            # Save this one in the thick of loading, with page faults in flight.
            machine.qmp()
            path = machine.save("early.thaw")
            assert machine.stats()["pages_copied"] < inspect(path)["data_pages"]
            machine.stop()
            machine = start("restore", path)
        machine.send("\n")
        assert machine.expect(r"sum (\w+) ")[1] == first[1]

    machine.send("\x04")
    callbacks = machine.shell("grep HYP: /proc/interrupts").split()[1:3]
    assert sum(map(int, callbacks)) > 4, "asynchronous page faults were not in use"
    assert machine.shell("dmesg | grep -c -e 'lockup' -e 'detected stall' -e Oops") == "0"


def test_sleeps_end_on_2_vcpus_and_uptime_is_continuous_across_restores(linux, start):
    machine = linux("--cpus", 2, "--memory", "128M", "--snapshot", "a", "--snapshot-on", "asleep")
    before = float(machine.shell("cat /proc/uptime").split()[0])
    machine.send(
        "sleep 1 & usleep 100000; echo a'sleep'; wait; " "echo a'wake' $(cat /proc/uptime) .\n"
    )
    machine.finish()
    for _ in range(3):
        printed = thaw("restore", "a", "--exit-on", " .").stdout
        assert before + 1 <= float(re.search(rb"awake ([\d.]+)", printed)[1]) < before + 300
