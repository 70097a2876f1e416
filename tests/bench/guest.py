"""Drives the Python guest of images/guest/main for the demo and the benchmarks."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BUILD = Path(__file__).resolve().parents[2] / "build"
RECORDED_REQUEST = "search lamp"
MEASURED_REQUEST = "report 7"
# What figures.py leaves for serve.py.
PACKED_SNAPSHOT, MEASURED_TRACE = BUILD / "bench.thaw", BUILD / "bench.trace"
TIME_LABEL = "emulated" if os.environ.get("THAW_LAB") else "on this host's KVM"


@dataclass
class Run:
    answer: str
    stats: dict[str, Any]

    def milliseconds(self, moment: str) -> float:
        return float(self.stats["time_ms"][moment])


def show(figure: str, value: str) -> None:
    print(f"{figure:<68}{value}", flush=True)


def thaw(*arguments: object, request: str = "") -> str:
    """Runs thaw, and returns what it printed. A failure ends this program."""
    command = [str(BUILD / "thaw"), *map(str, arguments)]
    done = subprocess.run(command, input=request, capture_output=True, text=True, timeout=900)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}failed: {' '.join(command)}")
    return done.stdout


def run_guest(folder: Path, *arguments: object, request: str = "") -> Run:
    stats = folder / "stats.json"
    printed = thaw(*arguments, "--stats", stats, request=request and request + "\n")
    return Run(printed.strip().splitlines()[-1], json.loads(stats.read_text()))


def boot(snapshot: Path, memory: str = "512M") -> Run:
    """Boots the guest, and saves it once it is warm."""
    return run_guest(snapshot.parent, "run", "--kernel", BUILD / "images/vmlinux",
                     "--initrd", BUILD / "images/python.cpio", "--cmdline", "quiet",
                     "--memory", memory, "--snapshot", snapshot, "--snapshot-on", "READY\n")


def restore(snapshot: Path, request: str, *options: object) -> Run:
    return run_guest(snapshot.parent, "restore", snapshot, "--exit-on", "DONE", *options,
                     request=request)


def record(snapshot: Path, request: str, trace: Path) -> int:
    """Returns the number of pages that the request touched."""
    restore(snapshot, request, "--record", trace)
    return sum(not line.startswith("#") for line in trace.read_text().splitlines())


def inspect(snapshot: Path) -> Any:
    return json.loads(thaw("inspect", snapshot, "--json"))
