"""`make bench-suite`: replays by every strategy, warm and cold. Takes names, as suite_guests.py."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import serve
import suite
from guest import BUILD, scratch_folder, thaw

STRATEGIES = {
    "warm": "mmap,mmap-read,eager,page,exact,none,all,default,shared,filled,standby,rewind",
    "cold": "mmap,eager,page,exact,none,all,default,shared",
}
RUNS = {"warm": 15, "cold": 9}


def measure(function: str, cache: str) -> None:
    stem = suite.FOLDER / f"{function}-{cache}"
    thaw(
        "bench",
        suite.snapshot_of(function),
        *(f"--replay={trace}" for trace in suite.traces_of(function)),
        *("--cache", cache, "--strategies", STRATEGIES[cache], "--runs", RUNS[cache]),
        f"--json={stem}.json",
        *(f"--{plot}={stem}-{plot}.svg" for plot in ("plot", "cdf", "phases")),
    )


def time_library(snapshot: Path, raw: Path, trace: Path) -> dict[str, float]:
    times, sums = {}, set()
    for way, path in ("mmap", raw), ("shared", snapshot):
        took_ns, sum_of_pages = subprocess.check_output(
            [BUILD / "library-replay", way, path, trace]
        ).split()
        times[way] = int(took_ns) / 1e6
        sums.add(sum_of_pages)
    if len(sums) != 1:
        sys.exit("libthaw and mmap gave different bytes")
    return times


def measure_for_others(function: str, folder: Path) -> None:
    """libthaw and `thaw serve`, which are for memory that is not thaw's own."""
    snapshot, traces = suite.snapshot_of(function), suite.traces_of(function)
    raw, socket = suite.FOLDER / "raw", folder / "socket"
    thaw("export", snapshot, "-o", raw)
    thaw("cache", "--fill", snapshot)
    server: list[Any] = [BUILD / "thaw", "serve", snapshot, "--socket", socket]
    rounds = []
    for number in range(RUNS["warm"]):
        trace = traces[number % len(traces)]
        times = time_library(snapshot, raw, trace)
        times["serve"] = serve.measure(trace, [*server, "--private"], raw, socket)
        times["serve-filled"] = serve.measure(trace, server, raw, socket)
        rounds.append(times)
    suite.store(function, "others", rounds)
    thaw("cache", "--clear")
    raw.unlink()


if __name__ == "__main__":
    with scratch_folder() as scratch:
        for name in sys.argv[1:] or suite.FUNCTIONS:
            print(f"Replays of {name}.", flush=True)
            for state in STRATEGIES:
                measure(name, state)
            measure_for_others(name, scratch)
