"""`make bench`: replays a real guest's trace against `thaw serve`, one page a fault, and mmap."""

import json
import select
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import Any

from guest import BUILD, PYTHON, REDIS, Guest, scratch_folder, show, show_ratio, thaw, trace_length
from replays import bench

ROUNDS = 15

# How long a server is left alone after it starts, as a long-running one would have been.
SETTLE_SECONDS = 0.3


def replay(trace: Path, raw: Path, socket: Path) -> float:
    """Returns the milliseconds from the handshake to the last page."""
    with subprocess.Popen(
        [BUILD / "client", raw, "anonymous", "8"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as client:
        assert client.stdout
        region = {
            "base_host_virt_addr": int(client.stdout.readline()),
            "offset": 0,
            "size": raw.stat().st_size,
            "page_size": 4096,
        }
        answers = client.communicate(
            f"trace {trace}\nconnect {socket}\n" f"replay {json.dumps([region])}\n",
            timeout=60,
        )[0]
    if client.returncode:
        sys.exit("the replay read wrong bytes")
    return int(answers.split()[-1]) / 1e6


def measure(trace: Path, command: list[Any], raw: Path, socket: Path) -> float:
    with subprocess.Popen(command, stderr=subprocess.PIPE) as server:
        assert server.stderr
        server.stderr.readline()
        select.select([], [], [], SETTLE_SECONDS)
        elapsed_ms = replay(trace, raw, socket)
        server.terminate()
    socket.unlink(missing_ok=True)
    return elapsed_ms


def measure_guest(guest: Guest, folder: Path) -> None:
    raw, socket, stats = folder / "raw", folder / "socket", folder / "stats.json"
    thaw("export", guest.snapshot, "-o", raw)
    thaw("cache", "--fill", guest.snapshot)
    serve = [BUILD / "thaw", "serve", guest.snapshot, "--socket", socket]
    commands: dict[str, list[Any]] = {
        "one page a fault": [BUILD / "one-page-handler", raw, socket],
        "serve": [*serve, "--private", "--stats", stats],
        "serve from a filled cache": serve,
    }
    samples: dict[str, list[float]] = {name: [] for name in [*commands, "mmap"]}
    counts = []
    for _ in range(ROUNDS):
        for name, command in commands.items():
            samples[name].append(measure(guest.trace, command, raw, socket))
        samples["mmap"].append(bench(guest, "mmap", "--runs", 3)["mmap"]["p50"]["total_ms"])
        counts.append(json.loads(stats.read_text()))

    times = {name: median(samples[name]) for name in samples}
    for name in "serve", "serve from a filled cache":
        show_ratio(f"{guest.name}, {name}: against mmap", times[name], times["mmap"])
    show_ratio(
        f"{guest.name}, serve: speed against one page a fault",
        times["one page a fault"],
        times["serve"],
    )
    touched, faults = trace_length(guest.trace), median(count["demand_faults"] for count in counts)
    installed = max(count["pages_copied"] + count["pages_zeroed"] for count in counts)
    show(f"{guest.name}, serve: demand faults", f"{faults / touched:.2%} ({faults} / {touched})")
    show(f"{guest.name}, serve: pages for each touched, worst run", f"{installed / touched:.2f}")


if __name__ == "__main__":
    print("Replays on this host, with the page cache warm.")
    with scratch_folder() as scratch:
        for each in PYTHON, REDIS:
            measure_guest(each, scratch)
