"""Drives the guests of images/guest for the demo and the benchmarks."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Iterator

BUILD = Path(__file__).resolve().parents[2] / "build"
RESULTS = BUILD / "bench"
TIME_LABEL = "emulated" if os.environ.get("THAW_LAB") else "on this host's KVM"

# For a guest's kernel. QEMU 7.2's cmpxchg16b can corrupt its flags.
CMDLINE = "quiet clearcpuid=cx16" if os.environ.get("THAW_LAB") else "quiet"

# A machine with nothing but a serial port.
BARE = [f"--without={name}" for name in ("balloon", "rng", "vsock", "vmgenid")]


@dataclass
class Guest:
    """A hot set is recorded from one request, and judged by the other."""

    name: str
    recorded_request: str
    measured_request: str

    @property
    def snapshot(self) -> Path:
        """With the trace, what vms.py leaves for the replays."""
        return RESULTS / f"{self.name}.thaw"

    @property
    def trace(self) -> Path:
        return RESULTS / f"{self.name}.trace"


PYTHON = Guest("python", "search lamp", "report 7")
FAR, SMALL, LARGE = (replace(PYTHON, name=name) for name in ("far", "small", "large"))
REDIS = Guest(
    "redis",
    """eval "for i=1,500 do redis.call('get','item:'..i*97) end return 1" 0""",
    """eval "for i=1,500 do redis.call('append','item:'..i*593,'!') end return 2" 0""",
)


@dataclass
class Run:
    answer: str
    stats: dict[str, Any]

    def milliseconds(self, moment: str) -> float:
        return float(self.stats["time_ms"][moment])


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """While it lasts, shared pages have a folder of their own too."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as shared:
        os.environ["THAW_SHARE_DIR"] = shared
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch)


def show(figure: str, value: str) -> None:
    print(f"{figure:<71} {value}", flush=True)


def show_ratio(figure: str, ours: float, theirs: float, unit: str = "ms") -> None:
    show(figure, f"{ours / theirs:.2f}x ({ours:.1f} / {theirs:.1f} {unit})")


def private_mib(pid: object) -> float:
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.findall(r"Anonymous: +(\d+)", rollup)[0]) / 1024


def thaw(*arguments: object, request: str = "") -> str:
    """Runs thaw, and returns what it printed. A failure ends this program."""
    command = [str(BUILD / "thaw"), *map(str, arguments)]
    done = subprocess.run(command, input=request, capture_output=True, text=True, timeout=900)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}failed: {' '.join(command)}")
    return done.stdout


def run_guest(folder: Path, verb: str, *arguments: object, request: str = "") -> Run:
    stats = folder / "stats.json"
    printed = thaw(verb, "--stats", stats, *arguments, request=request and request + "\n")
    return Run(printed.strip().splitlines()[-1], json.loads(stats.read_text()))


def boot(guest: Guest, snapshot: Path, memory: str = "512M", *options: object) -> Run:
    """Boots the guest, and saves it once it is warm."""
    return run_guest(
        snapshot.parent,
        "run",
        "--kernel",
        BUILD / "images/vmlinux",
        "--initrd",
        BUILD / f"images/{guest.name}.cpio",
        "--cmdline",
        CMDLINE,
        "--memory",
        memory,
        "--snapshot",
        snapshot,
        "--snapshot-on",
        "READY\n",
        *options,
    )


def restore(snapshot: Path, request: str, *options: object) -> Run:
    return run_guest(
        snapshot.parent, "restore", snapshot, "--exit-on", "DONE", *options, request=request
    )


def cold_start(snapshot: Path, request: str, *options: object) -> Run:
    """Puts the request to the Python guest through its agent."""
    return run_guest(snapshot.parent, "restore", snapshot, *options, "--", "ask", request)


def record(snapshot: Path, request: str, trace: Path) -> int:
    """Returns the number of pages that the request touched."""
    restore(snapshot, request, "--record", trace)
    return trace_length(trace)


def add_hot_set(guest: Guest, plain: Path, packed: Path) -> None:
    trace = plain.with_suffix(".trace")
    record(plain, guest.recorded_request, trace)
    thaw("pack", plain, "-o", packed, "--trace", trace)


def fill(snapshot: Path, size_mib: int) -> None:
    """Has the Python guest take up more memory, and saves it again."""
    full = snapshot.with_suffix(".full")
    thaw(
        "restore",
        snapshot,
        "--snapshot",
        full,
        "--snapshot-on",
        "DONE\n",
        request=f"fill {size_mib}\n",
    )
    full.rename(snapshot)


def trace_length(trace: Path) -> int:
    return sum(not line.startswith("#") for line in trace.read_text().splitlines())


def inspect(snapshot: Path) -> Any:
    return json.loads(thaw("inspect", snapshot, "--json"))
