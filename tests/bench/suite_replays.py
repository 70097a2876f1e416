"""`make bench-suite`: replays by every strategy, warm and cold. Takes names, as suite_guests.py."""

import sys

import suite
from guest import scratch_folder, thaw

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


if __name__ == "__main__":
    with scratch_folder():
        for name in sys.argv[1:] or suite.FUNCTIONS:
            print(f"Replays of {name}.", flush=True)
            for state in STRATEGIES:
                measure(name, state)
