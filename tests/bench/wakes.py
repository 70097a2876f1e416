"""`make bench`: what reseeding its program, and running a hook, add to a restore."""

import json
import sys
from pathlib import Path
from typing import Any

import suite
from guest import TIME_LABEL, scratch_folder, thaw
from suite_build import build

BUILDS = {"--no-reseed": "--no-reseed", "default": "", "one hook": "--on-wake true"}
FIGURES = "filled total_ms", "filled second_level_faults", "mmap second_level_faults"
ROUNDS = 3


def restore(snapshot: Path) -> Any:
    requests = [f"--http={suite.PORT}{suite.path_for(seed)}" for seed in suite.VM_SEEDS]
    options = ["--strategies", "mmap,filled", "--runs", len(requests), "--json", "-"]
    return json.loads(thaw("bench", snapshot, *requests, *options))["strategies"]


def median(rounds: list[Any], name: str) -> float:
    strategy, figure = name.split()
    return float(sorted(each[strategy]["p50"][figure] for each in rounds)[len(rounds) // 2])


def build_all(function: str, folder: Path) -> dict[str, Path]:
    snapshots = {name: folder / f"{function}-{number}" for number, name in enumerate(BUILDS)}
    for name, options in BUILDS.items():
        build(function, snapshots[name], *options.split())
    return snapshots


def compare(function: str, snapshots: dict[str, Path]) -> None:
    rounds = [{name: restore(path) for name, path in snapshots.items()} for _ in range(ROUNDS)]
    print(f"{function}, {TIME_LABEL}: filled ms, its faults, and mmap's faults")
    first: list[float] = []
    for name in BUILDS:
        values = [median([each[name] for each in rounds], figure) for figure in FIGURES]
        first = first or values
        cells = (f"{value:7.0f} ({value / base:.2f}x)" for value, base in zip(values, first))
        print(f"  {name:12}", *cells, flush=True)


if __name__ == "__main__":
    with scratch_folder() as scratch:
        for each in sys.argv[1:] or ["template", "matmul", "search"]:
            compare(each, build_all(each, scratch))
