"""`make soak`: a hundred restores of a Linux guest."""

import os
from pathlib import Path

from harness import TOP, inspect, thaw
from machines import MIB, Machine, boot_arguments

RESTORES = 100
WAYS = ["", "--prefetch all", "--share", "--prefetch none", "--eager", "--prefault", "--share"]


def kernel_memory():
    """What the kernel cannot give back, which a VM that outlived its process would add to."""
    sizes = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
    return sum(int(sizes[name]) for name in ("SUnreclaim:", "VmallocUsed:", "PageTables:")) * 1024


def restore(path, number, total):
    """Every tenth is under AddressSanitizer, and every ninth is saved for those that follow."""
    program = TOP / ("build/asan/thaw" if number % 10 == 9 else "build/thaw")
    machine = Machine("vm", "restore", path, *WAYS[number % len(WAYS)].split(), program=program)
    with machine.process:
        try:
            machine.send("\n")
            assert machine.expect(r"sum (\w+) ")[1] == total
            assert number % 10 == 9 or machine.stats()["overhead_bytes"] < 16 * MIB
            if number % 9 == 8:
                path = f"{number}.thaw"
                thaw("snapshot", machine.control, "-o", path, "--diff", *["--live"][: number % 2])
            machine.qmp().call("quit")
            assert machine.finish() == ""
        finally:
            machine.process.kill()
    return path


def test_a_hundred_restores_give_no_wrong_byte_and_leave_nothing(share_folder):
    """The guest shuffles pages all the time, in a way that keeps their checksum."""
    path = "0.thaw"
    boot = [*boot_arguments(memory="128M"), "--snapshot", path, "--snapshot-on", " at page"]
    total = thaw(*boot, input=b"probe churn 8\n").stdout.split()[-3]
    thaw("restore", path, "--record", "trace", "--exit-on", "sum", input=b"\n")
    thaw("pack", path, "-o", path, "--trace", "trace")
    for number in range(RESTORES):
        path = restore(path, number, total)
        if number == 10:
            when_warm = kernel_memory()
    thaw("verify", path)
    assert inspect(path)["bad_pages"] == 0
    assert {name for name in os.listdir() if not name.endswith(".thaw")} == {"trace", "vm.errors"}
    assert b": 0 bytes of" in thaw("cache", "--clear").stdout
    assert kernel_memory() - when_warm < 8 * MIB
