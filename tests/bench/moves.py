"""`make bench`: diffs, live snapshots and migration. Leaves a chain of diffs for the replays."""

import itertools
import os
import select
import socket
import sys
import tempfile
import threading
import time
from pathlib import Path
from statistics import median
from typing import Any, Callable

from guest import (
    BARE,
    BUILD,
    CMDLINE,
    TIME_LABEL,
    show,
    show_ratio,
)
from qemu import Monitor, Qemu, converse, start

ROUNDS = 3
MIB = 2**20
FILL_MIB = {"256M": 0, "2G": 1700}  # with the kernel and Python, each is about full
NAMES = (f"{number}.sock" for number in itertools.count())


class Thaw(Monitor):
    @staticmethod
    def launch(*arguments: object) -> tuple[str, Any]:
        control = next(NAMES)
        return control, start([BUILD / "thaw", *arguments, "--control", control])

    def __init__(self, control: str, process: Any) -> None:
        connection = socket.socket(socket.AF_UNIX)
        while connection.connect_ex(control):
            time.sleep(0.05)
        super().__init__(connection, process)

    def save(self, path: object, **options: bool) -> Any:
        began = time.monotonic()
        reply = self.call("thaw-snapshot", path=str(path), **options)
        return {**reply, "ms": (time.monotonic() - began) * 1000}


def ask(machine: Monitor, request: str) -> None:
    converse(machine.process, request + "\n", b"DONE\r\n")


def warm_up(machine: Monitor, memory: str) -> None:
    converse(machine.process, "", b"READY\r\n")
    ask(machine, f"fill {FILL_MIB[memory]}")


def boot_thaw(memory: str) -> Thaw:
    images = ["--kernel", BUILD / "images/vmlinux", "--initrd", BUILD / "images/python.cpio"]
    machine = Thaw(*Thaw.launch("run", *images, "--cmdline", CMDLINE, "--memory", memory, *BARE))
    warm_up(machine, memory)
    return machine


def measure_saves() -> None:
    machine = boot_thaw("2G")
    whole, diffs = machine.save("whole"), []
    for number in range(ROUNDS):
        ask(machine, "dirty 83")  # 1% of the 2 GiB, spread evenly
        diffs.append(machine.save(f"diff{number}", diff=True))
    show(
        "pages in a diff, of all RAM", f"{median(diff['data_pages'] for diff in diffs) / 2**19:.2%}"
    )
    for figure, key, scale, unit in ("size", "file_bytes", MIB, "MiB"), ("time", "ms", 1, "ms"):
        diff = median(diff[key] for diff in diffs)
        show_ratio(
            f"full 2 GiB: {figure} of a whole snapshot against a diff",
            whole[key] / scale,
            diff / scale,
            unit,
        )
    Path("whole").unlink()
    live, blocking = machine.save("whole", live=True)["pause_ms"], whole["pause_ms"]
    show(
        "pause of a first live snapshot, against a blocking one",
        f"{live / blocking:.2%} ({live:.0f} / {blocking:.0f} ms)",
    )
    Path("whole").unlink()
    machine.process.kill()


def time_move(old: Any, new: Any, move: Callable[[], object]) -> tuple[float, float]:
    """The downtime, from the guest's last dot here to its first there, and the whole time."""
    last, first = [0.0], [0.0]

    def watch() -> None:
        while not first[0]:
            for stream in select.select([old.stdout, new.stdout], [], [])[0]:
                if os.read(stream.fileno(), 4096):
                    (last if stream is old.stdout else first)[0] = time.monotonic()
                else:
                    time.sleep(0.001)

    watcher = threading.Thread(target=watch)
    watcher.start()
    time.sleep(1)
    began = time.monotonic()
    move()
    total = time.monotonic() - began
    watcher.join()
    old.kill()
    old.wait()
    return (first[0] - last[0]) * 1000, total * 1000


def move_thaw(old: Monitor, memory: str) -> tuple[Monitor, float, float]:
    address = next(NAMES)
    control, process = Thaw.launch("receive", address)
    downtime, total = time_move(
        old.process, process, lambda: old.call("thaw-migrate", address=address)
    )
    return Thaw(control, process), downtime, total


def move_qemu(old: Monitor, memory: str) -> tuple[Monitor, float, float]:
    """It is asked to switch before it has begun, so it too has no pre-copy to speak of."""
    address, new = f"unix:{next(NAMES)}", Qemu("-incoming", "defer", memory=memory)
    wanted = [
        {"capability": name, "state": True}
        for name in ("postcopy-ram", "postcopy-preempt", "events")
    ]
    for side in old, new:
        side.call("migrate-set-capabilities", capabilities=wanted)
    old.call("migrate-set-parameters", **{"max-bandwidth": 2**40})
    new.call("migrate-incoming", uri=address)

    def move() -> None:
        old.call("migrate", uri=address)
        old.call("migrate-start-postcopy")
        while (status := old.wait_for("MIGRATION")["data"]["status"]) != "completed":
            if status in ("failed", "postcopy-paused"):
                sys.exit("QEMU could not migrate the guest")

    return (new, *time_move(old.process, new.process, move))


def measure_migration() -> None:
    """Each guest moves again and again. The other is paused meanwhile."""
    results: dict[tuple[str, str], list[float]] = {}
    for memory in FILL_MIB:
        qemu = Qemu(memory=memory)
        warm_up(qemu, memory)
        qemu.call("stop")
        machines: dict[str, Monitor] = {"thaw": boot_thaw(memory), "QEMU": qemu}
        samples: dict[str, list[list[float]]] = {name: [] for name in machines}
        for number in range(ROUNDS):
            for name, move in ("thaw", move_thaw), ("QEMU", move_qemu):
                machines[name].call("cont")
                if not number:
                    converse(machines[name].process, "tick\n", b".")
                machines[name], *times = move(machines[name], memory)
                machines[name].call("stop")
                samples[name].append(times)
        for name, machine in machines.items():
            results[name, memory] = [median(column) for column in zip(*samples[name])]
            machine.process.kill()
        for column, figure in enumerate(["downtime", "total time"]):
            show_ratio(
                f"migration of {memory}: {figure} against QEMU's",
                results["thaw", memory][column],
                results["QEMU", memory][column],
            )
    show_ratio(
        "downtime, 2 GiB against 256 MiB", results["thaw", "2G"][0], results["thaw", "256M"][0]
    )


PARTS = {"saves": measure_saves, "migration": measure_migration}

if __name__ == "__main__":
    print(f"Diffs, live snapshots and migration. Times are {TIME_LABEL}.", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for part in sys.argv[1:] or PARTS:
            PARTS[part]()
