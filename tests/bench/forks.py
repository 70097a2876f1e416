"""`make bench`: forks, checkpoints and long chains of the Python guest. Takes FIRECRACKER."""

import contextlib
import json
import os
import re
import socket
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any, Iterator

from firecracker import Firecracker
from guest import PYTHON, TIME_LABEL, boot, scratch_folder, show, show_ratio, thaw

ROUNDS = 7
WRITTEN_MIB = 50
CHILDREN = 16
DIFFS = 500
REQUEST = PYTHON.measured_request

# Linux takes this long to report its free pages after a boot. `thaw build` waits for that too.
SETTLE_S = 45


def ask(name: str, request: str = REQUEST) -> None:
    thaw("exec", name, "-n", "--", "ask", request)


def stop(name: str) -> None:
    thaw("stop", name)
    while name in [row["name"] for row in json.loads(thaw("ps", "--json"))]:
        time.sleep(0.1)


@contextlib.contextmanager
def parent(snapshot: Path) -> Iterator[None]:
    thaw("restore", snapshot, "--name", "parent", "--detach")
    ask("parent", f"fill {WRITTEN_MIB}")
    yield
    stop("parent")


def prepare(folder: Path, memory: str) -> Path:
    booted, snapshot, trace = folder / "booted", folder / f"{memory}.thaw", folder / "trace"
    boot(PYTHON, booted, memory)
    thaw("restore", booted, "--snapshot", snapshot, "--", "sleep", SETTLE_S)
    thaw("restore", snapshot, "--record", trace, "--", "ask", PYTHON.recorded_request)
    thaw("pack", snapshot, "-o", snapshot, "--trace", trace)
    thaw("cache", "--fill", snapshot)
    return snapshot


def start_and_ask(*command: object) -> float:
    began = time.monotonic()
    thaw(*command)
    ask("new")
    took = (time.monotonic() - began) * 1000
    stop("new")
    return took


def time_fork(snapshot: Path) -> float:
    """Each is its parent's first."""
    with parent(snapshot):
        return start_and_ask("fork", "parent", "new")


def time_restore(snapshot: Path) -> float:
    return start_and_ask("restore", snapshot, "--name", "new", "--detach")


def time_firecracker(folder: Path) -> float:
    """A full snapshot of a guest that has written as much, and a restore from it."""

    def converse(machine: Firecracker, request: str, answer: bytes = b"DONE") -> None:
        assert machine.process.stdin and machine.process.stdout
        machine.process.stdin.write(request.encode())
        printed = b""
        while answer not in printed:
            printed += machine.process.stdout.read(4096)

    files = folder / "vm.state", folder / "vm.mem"
    with contextlib.closing(Firecracker(folder / "api")) as machine:
        machine.boot("python.cpio", 512)
        converse(machine, "", b"READY")
        converse(machine, f"fill {WRITTEN_MIB}\n")
        began = time.monotonic()
        machine.save(*files)
        with contextlib.closing(Firecracker(folder / "api2")) as child:
            child.load(*files, "File")
            converse(child, f"{REQUEST}\n")
            return (time.monotonic() - began) * 1000


def compare_times(folder: Path, snapshot: Path) -> None:
    large = prepare(folder, "8G")
    rounds = [
        (time_fork(snapshot), time_restore(snapshot), time_fork(large)) for _ in range(ROUNDS)
    ]
    fork, restore, large_fork = (median(times) for times in zip(*rounds))
    show_ratio("a child's answer, against a filled restore's", fork, restore)
    show_ratio("with 8 GiB, against 512 MiB", large_fork, fork)
    if "FIRECRACKER" in os.environ:
        theirs = median(time_firecracker(folder) for _ in range(3))
        show_ratio("against Firecracker's full snapshot and restore", fork, theirs)


def compare_pauses(folder: Path, snapshot: Path) -> None:
    forks, saves = [], []
    for _ in range(ROUNDS):
        with parent(snapshot):
            forks.append(json.loads(thaw("fork", "parent", "new", "--json"))["pause_ms"])
            stop("new")
        with parent(snapshot):
            saves.append(call("thaw-snapshot", path=str(folder / "live"), live=True)["pause_ms"])
    show_ratio("the parent's pause, against a live snapshot's", median(forks), median(saves))


def call(command: str, **arguments: object) -> Any:
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(json.loads(thaw("ps", "--json"))[0]["socket"])
        for name, given in ("qmp_capabilities", {}), (command, arguments):
            control.sendall(json.dumps({"execute": name, "arguments": given}).encode())
        replies = (each for each in map(json.loads, control.makefile()) if "return" in each)
        return [next(replies), next(replies)][1]["return"]


def used_mib() -> float:
    text = Path("/proc/meminfo").read_text()
    return sum(map(int, re.findall(r"^(?:AnonPages|Shmem|PageTables):\s+(\d+)", text, re.M))) / 1024


def compare_memory(folder: Path, snapshot: Path) -> None:
    """A copy is a restore of the same state that has all its memory."""
    names = [f"child-{number}" for number in range(CHILDREN)]
    with parent(snapshot):
        before = used_mib()
        thaw("fork", "parent", *names)
        children = used_mib() - before
        for name in names:
            stop(name)
        thaw("snapshot", "parent", "-o", folder / "whole")
    before = used_mib()
    thaw("restore", folder / "whole", "--private", "--eager", "--name", "new", "--detach")
    copy = used_mib() - before
    stop("new")
    show_ratio(f"{CHILDREN} idle children, against copies", children, CHILDREN * copy, "MiB")


def show_rewind(name: str, target: Path) -> None:
    result = json.loads(thaw("rewind", "parent", "--to", target, "--json"))
    show(f"a rewind to {name}", f"{result['rewind_ms']:.0f} ms, {result['pages_copied']} pages")


def compare_chain(folder: Path, snapshot: Path) -> None:
    thaw("restore", snapshot, "--name", "parent", "--detach")
    for number in range(DIFFS):
        thaw("exec", "parent", "-n", "--", "sh", "-c", f"echo {number} >/tmp/{number}")
        thaw("snapshot", "parent", "-o", folder / f"diff-{number}", "--diff")
    deepest = max(
        (folder / f"diff-{number}" for number in range(DIFFS - 8, DIFFS)),
        key=lambda path: len(json.loads(thaw("inspect", path, "--json"))["ancestors"]),
    )
    show_rewind("the last diff", folder / f"diff-{DIFFS - 2}")
    show_rewind("the first", folder / "diff-0")
    for number in range(2):
        thaw("exec", "parent", "-n", "--", "sh", "-c", f"echo {number} >/tmp/whole")
        thaw("snapshot", "parent", "-o", folder / f"whole-{number}")
    show_rewind("the whole snapshot before the last", folder / "whole-0")
    stop("parent")
    thaw("cache", "--clear")
    thaw("restore", deepest, "--snapshot", folder / "flat", "--", "true")
    rounds = [(time_restore(deepest), time_restore(folder / "flat")) for _ in range(ROUNDS)]
    ours, theirs = (median(times) for times in zip(*rounds))
    show_ratio(f"the deepest of {DIFFS} diffs, against a whole snapshot", ours, theirs)
    size = sum(path.stat().st_size for path in folder.glob("diff-*"))
    show("their mean size", f"{size / DIFFS / 2**20:.1f} MiB")


STEPS = {
    "times": compare_times,
    "pauses": compare_pauses,
    "memory": compare_memory,
    "chain": compare_chain,
}

if __name__ == "__main__":
    print(f"Forks of the Python guest, {TIME_LABEL}.")
    with scratch_folder() as scratch:
        os.environ["XDG_RUNTIME_DIR"] = str(scratch)
        usual = prepare(scratch, "512M")
        for step in sys.argv[1:] or STEPS:
            STEPS[step](scratch, usual)
