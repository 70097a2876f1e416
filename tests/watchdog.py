"""Describes the guests of a test that has failed, while they are still there."""

import os
import struct
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from second_reader import Snapshot

# For each guest of this test, a function that gives the command to save it to a path.
save_commands = []

SAVE_LIMIT_S = 60
IOAPIC = "irqchip", 2


def descendants(pid):
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in path.read_text().split():
                yield child
                yield from descendants(child)


def read(path):
    try:
        return Path(path).read_text().strip()
    except OSError as error:
        return error.strerror


def threads():
    """What each thread of our VMs waits for, and the CPU time that it has had."""
    for pid in descendants(os.getpid()):
        if read(f"/proc/{pid}/comm") == "thaw":
            for task in sorted(Path(f"/proc/{pid}/task").glob("*")):
                yield " | ".join(
                    [task.name, *(read(task / name) for name in ("comm", "wchan", "schedstat"))]
                )


def host():
    yield f"load {read('/proc/loadavg')}"
    if os.environ.get("THAW_LAB"):
        counts = [line.split()[:2] for line in read("/proc/interrupts").splitlines()[1:]]
        yield "interrupts " + " ".join(name + count for name, count in counts if count != "0")


def vectors(lapic, offset):
    words = struct.unpack_from("<" + "I12x" * 8, lapic, offset)
    return [vector for vector in range(256) if words[vector // 32] >> vector % 32 & 1]


def guest(path):
    """docs/format.md has the layout of the records."""
    image = path.read_bytes()
    snapshot = Snapshot(path, image[image.index(b"THAWSNAP") :])  # after any header of libvirt's
    for (name, instance), data in sorted(snapshot.records().items()):
        if name == "regs":
            yield "vCPU {}: rip {:x}, rflags {:x}".format(instance, *struct.unpack("<128xQQ", data))
        elif name == "lapic":
            yield f"vCPU {instance}: in service {vectors(data, 256)}, asked {vectors(data, 512)}"
        elif name in ("mp_state", "events", "virtio", "serial") or (name, instance) == IOAPIC:
            yield f"{name} {instance}: {data[: 16 if name == 'serial' else 224].hex(' ', -4)}"


def describe():
    """Two looks, a second apart, show what still moves. A save then gives devices and vCPUs."""
    for _ in range(2):
        yield from threads()
        yield from host()
        time.sleep(1)
    if os.environ.get("THAW_LAB"):
        yield subprocess.run(["dmesg"], capture_output=True, text=True).stdout[-500:]
    for number, command_for in enumerate(save_commands):
        path = Path(f"stuck-{number}.thaw").absolute()
        try:
            subprocess.run(command_for(path), check=True, capture_output=True, timeout=SAVE_LIMIT_S)
            yield from guest(path)
        except subprocess.SubprocessError as error:
            yield f"guest {number} has ended, or cannot be saved: {error}"
