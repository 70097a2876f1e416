"""`make bench`: measures the figures of docs/performance.md, on the demo's guest."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from statistics import median

from guest import (MEASURED_REQUEST, MEASURED_TRACE, PACKED_SNAPSHOT, RECORDED_REQUEST, TIME_LABEL,
                   Run, boot, record, restore, show, thaw)

ROUNDS = 7
START_ROUNDS = 21
MIB = 2**20


def middle(runs: list[Run], moment: str) -> float:
    return median(run.milliseconds(moment) for run in runs)


def warm_snapshot(folder: Path, memory: str) -> tuple[Path, Path]:
    """Returns a snapshot as it was taken, and one with a hot set."""
    plain, packed = folder / f"{memory}-plain.thaw", folder / f"{memory}.thaw"
    boot(plain, memory)
    record(plain, RECORDED_REQUEST, folder / "trace")
    thaw("pack", plain, "-o", packed, "--trace", folder / "trace")
    return plain, packed


def measure_size(plain: Path, packed: Path) -> None:
    raw = plain.with_suffix(".raw")
    thaw("export", plain, "-o", raw)
    peer = len(subprocess.run(["zstd", "-3", "-c", raw], capture_output=True, check=True).stdout)
    raw.unlink()
    for name, path in ("no hot set", plain), ("hot set", packed):
        size = path.stat().st_size
        show(f"size with {name}, against zstd -3",
             f"{size / peer:.2f}x ({size / MIB:.1f} / {peer / MIB:.1f} MiB)")


def measure_strategies(plain: Path, packed: Path) -> None:
    touched = record(plain, MEASURED_REQUEST, MEASURED_TRACE)
    cases = {"eager": (packed, "--eager"), "no hot set": (plain, "--prefetch=hot"),
             "hot set": (packed, "--prefetch=hot")}
    runs: dict[str, list[Run]] = {name: [] for name in cases}
    for _ in range(ROUNDS):
        for name, (snapshot, option) in cases.items():
            runs[name].append(restore(snapshot, MEASURED_REQUEST, option))
    eager_ms = middle(runs.pop("eager"), "total")
    for name, lazy in runs.items():
        faults = max(run.stats["demand_faults"] for run in lazy)
        show(f"demand faults with {name}, worst run",
             f"{faults / touched:.2%} ({faults} / {touched} pages touched)")
        show(f"time to the answer with {name}, against --eager",
             f"{middle(lazy, 'total') / eager_ms:.2f}x "
             f"({middle(lazy, 'total'):.0f} / {eager_ms:.0f} ms)")


def measure_scaling(folder: Path) -> None:
    snapshots = {memory: warm_snapshot(folder, memory)[1] for memory in ("256M", "16G")}
    runs: dict[str, list[Run]] = {memory: [] for memory in snapshots}
    for _ in range(START_ROUNDS):
        for memory, snapshot in snapshots.items():
            runs[memory].append(restore(snapshot, MEASURED_REQUEST))
    small, large = (middle(runs[memory], "first_instruction") for memory in snapshots)
    show("time to first instruction, 16G against 256M",
         f"{large / small:.2f}x ({large:.1f} / {small:.1f} ms)")
    for memory in snapshots:
        used = max(run.stats["overhead_bytes"] for run in runs[memory])
        show(f"thaw's own memory with {memory}, worst run", f"{used / MIB:.1f} MiB")


def main(folder: Path) -> None:
    print(f"Times are {TIME_LABEL}. The hot set is from '{RECORDED_REQUEST}', "
          f"and the request is '{MEASURED_REQUEST}'.", flush=True)
    plain, packed = warm_snapshot(folder, "512M")
    shutil.copy(packed, PACKED_SNAPSHOT)
    measure_size(plain, packed)
    measure_strategies(plain, packed)
    measure_scaling(folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
