"""Describes the guests of a test that has failed or timed out, while they are still there.

As a program, it describes the process whose id it is given.
"""

import os
import re
import struct
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from second_reader import Snapshot

# For each guest of this test, a function that gives the command to save it to a path.
save_commands = []

# What was seen as a command of this test timed out, since it is killed right afterwards.
seen = []

SAVE_LIMIT_S = 60
DEBUGGER_LIMIT_S = 120
MAX_DEBUGGED = 4
KVM_GET_REGS, KVM_GET_MP_STATE = 0x8090AE81, 0x8004AE98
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


def our_vms():
    """In the lab, that includes those which have detached."""
    everyone = (path.name for path in Path("/proc").glob("[0-9]*"))
    pids = everyone if os.environ.get("THAW_LAB") else descendants(os.getpid())
    return [pid for pid in pids if read(f"/proc/{pid}/comm") == "thaw"]


def threads(pid):
    """The CPU time that each has had, and what it waits for in the kernel."""
    for task in sorted(Path(f"/proc/{pid}/task").glob("*")):
        calls = re.findall(r"\] (\w+)", read(task / "stack")) or [read(task / "wchan")]
        yield " | ".join([task.name, read(task / "comm"), read(task / "schedstat"), *calls])


def debug(pid):
    """Each thread's stack. The debugger stops the vCPUs, so it can also ask KVM for their state."""
    steps = ["thread apply all backtrace 16", "set scheduler-locking on"]
    for path in Path(f"/proc/{pid}/fd").glob("*"):
        with suppress(OSError):
            if match := re.search(r"kvm-vcpu:(\d+)", os.readlink(path)):
                ask = f"call (void) ioctl({path.name}, %d, $sp - 4096)"
                show = f'printf "vCPU {match[1]}: %s\\n", %s'
                words = "((long *) ($sp - 4096))"
                steps += [ask % KVM_GET_REGS]
                steps += [show % ("rip %lx, rflags %lx", f"{words}[16], {words}[17]")]
                steps += [ask % KVM_GET_MP_STATE, show % ("mp_state %d", f"(int) {words}[0]")]
    command = ["gdb", "-batch", "-nx", "-iex=set auto-load off", "-p", str(pid)]
    command += [f"-ex={step}" for step in steps]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=DEBUGGER_LIMIT_S)
        return done.stdout + done.stderr
    except (OSError, subprocess.SubprocessError) as error:
        return f"gdb has given no stacks: {error}"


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


def describe(pids):
    """Two looks, a second apart, show what still moves. A save at the end gives the devices."""
    for _ in range(2):
        for pid in pids:
            yield from threads(pid)
        yield from host()
        time.sleep(1)
    if os.environ.get("THAW_LAB"):
        yield subprocess.run(["dmesg"], capture_output=True, text=True).stdout[-500:]
    yield from map(debug, pids[:MAX_DEBUGGED])
    for number, command_for in enumerate(save_commands):
        path = Path(f"stuck-{number}.thaw").absolute()
        try:
            subprocess.run(command_for(path), check=True, capture_output=True, timeout=SAVE_LIMIT_S)
            yield from guest(path)
        except subprocess.SubprocessError as error:
            yield f"guest {number} has ended, or cannot be saved: {error}"


def look_before_killing(limit_s):
    """Returns a Popen.communicate() that fills `seen` when it gives up after at least that long."""
    communicate = subprocess.Popen.communicate

    def watched(process, input=None, timeout=None):
        try:
            return communicate(process, input, timeout)
        except subprocess.TimeoutExpired:
            if timeout >= limit_s and not seen:
                seen.append(f"{process.args} has timed out")
                seen.extend(describe(our_vms()))
            raise

    return watched


if __name__ == "__main__":
    print(*describe(sys.argv[1:]), sep="\n", file=sys.stderr)
