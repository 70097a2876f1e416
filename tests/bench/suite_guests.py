"""`make bench-suite`: the figures of whole guests. Takes names of functions, or does all."""

import json
import shutil
import sys
import time
from pathlib import Path

import suite
from guest import TIME_LABEL, scratch_folder, thaw
from pools import serving

STRATEGIES = "mmap,default,filled"
UNTIMED_REQUESTS = 4  # a pool learns from its first ones, and the emulator translates their code
QUIET_S = 0.4


def ask_when_quiet(port: int, seed: int) -> float:
    """The other guest goes on working after its answer, and the lab has one CPU."""
    time.sleep(QUIET_S)
    return suite.ask(port, seed)


def compare_pool(snapshot: Path) -> dict[str, list[float]]:
    """The two get the same requests in turns, and neither gets any twice."""
    times: dict[str, list[float]] = {"pool": [], "running": [], "pool_faults": []}
    thaw("cache", "--fill", snapshot)
    with serving("restore", snapshot, port=suite.PORT) as running:
        with serving("pool", snapshot, "--max", 1, port=suite.PORT) as pool:
            for seed in suite.POOL_SEEDS:
                times["pool"].append(ask_when_quiet(pool.port, seed))
                pool.wait_until_ready()
                times["pool_faults"].append(pool.stats()["last_request"]["second_level_faults"])
                times["running"].append(ask_when_quiet(running.port, seed))
    thaw("cache", "--clear")
    return {name: samples[UNTIMED_REQUESTS:] for name, samples in times.items()}


def measure(function: str, folder: Path) -> None:
    snapshot = Path(shutil.copy(suite.snapshot_of(function), folder))
    requests = [f"--http={suite.PORT}{suite.path_for(seed)}" for seed in suite.VM_SEEDS]
    options = ["--strategies", STRATEGIES, "--runs", len(requests), "--json", "-"]
    suite.store(function, "vm", json.loads(thaw("bench", snapshot, *requests, *options)))
    suite.store(function, "pool", compare_pool(snapshot))
    snapshot.unlink()


if __name__ == "__main__":
    with scratch_folder() as scratch:
        for name in sys.argv[1:] or suite.FUNCTIONS:
            print(f"Guests of {name}, {TIME_LABEL}.", flush=True)
            measure(name, scratch)
