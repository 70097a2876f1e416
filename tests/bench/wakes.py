"""`make bench`: what reseeding its program, and running a hook, add to a restore."""

import json
import sys
from pathlib import Path
from statistics import median

import suite
from guest import TIME_LABEL, scratch_folder, thaw
from suite_build import build
from suite_firecracker import under_thaw

BUILDS = {"--no-reseed": "--no-reseed", "default": "", "one hook": "--on-wake true"}
SEEDS = range(60, 81)


def count_faults(snapshot: Path) -> list[float]:
    """Filled, and mmap's, which follow the pages that are touched."""
    options = ["--strategies", "filled,mmap", "--runs", 1, "--json", "-"]
    request = f"--http={suite.PORT}{suite.path_for(SEEDS[0])}"
    results = json.loads(thaw("bench", snapshot, request, *options))["strategies"]
    return [results[name]["p50"]["second_level_faults"] for name in ("filled", "mmap")]


def compare(function: str, snapshots: dict[str, Path]) -> None:
    """The builds take turns, and each time is set against the first build's of the same round."""
    for path in snapshots.values():
        thaw("cache", "--fill", path)
    rounds = [[under_thaw(path, seed)["ms"] for path in snapshots.values()] for seed in SEEDS]
    thaw("cache", "--clear")
    for place, (name, path) in enumerate(snapshots.items()):
        ms = median(times[place] for times in rounds)
        ratio = median(times[place] / times[0] for times in rounds)
        filled, mmap = count_faults(path)
        print(f"{function}, {name}: {ms:.0f} ms ({TIME_LABEL}), {ratio:.2f}x;", end=" ")
        print(f"{filled:.0f} faults, and {mmap:.0f} with mmap", flush=True)


if __name__ == "__main__":
    with scratch_folder() as scratch:
        for each in sys.argv[1:] or ["template", "matmul", "search"]:
            paths = {name: scratch / f"{each}-{place}" for place, name in enumerate(BUILDS)}
            for name, options in BUILDS.items():
                build(each, paths[name], *options.split())
            compare(each, paths)
