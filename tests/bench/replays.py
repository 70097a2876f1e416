"""`make bench`: the figures that are timed on this host, from what vms.py has left."""

import contextlib
import json
import os
import shutil
import subprocess
import time
from pathlib import Path
from statistics import median
from typing import Any, Iterator, Optional

from guest import BUILD, LARGE, PYTHON, REDIS, RESULTS, SMALL, Guest
from guest import show, show_ratio, thaw

MIB = 2**20
WRITE_ROUNDS = 5
CLOUD_BYTES_PER_SECOND, CLOUD_IOPS = 125_000_000, 3000


def bench(guest: Guest, strategies: str, *options: object, group: Optional[Path] = None) -> Any:
    """Returns what was measured, by strategy."""
    command: list[Any] = [
        BUILD / "thaw",
        "bench",
        guest.snapshot,
        "--replay",
        guest.trace,
        "--json",
        "-",
        "--strategies",
        strategies,
        *map(str, options),
    ]

    def join_group() -> None:
        if group:
            (group / "cgroup.procs").write_text("0")

    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, preexec_fn=join_group)
    results = json.loads(done.stdout)
    return {**results["strategies"], "page_fault_us": results["page_fault_us"]}


def compare(figure: str, results: Any, ours: str, theirs: str, metric: str = "total_ms") -> None:
    unit, scale = {"ms": ("ms", 1), "us": ("us", 1), "bytes": ("MiB", MIB)}[metric.split("_")[-1]]
    show_ratio(
        f"{figure}: {ours} against {theirs}",
        results[ours]["p50"][metric] / scale,
        results[theirs]["p50"][metric] / scale,
        unit,
    )


def disk() -> Path:
    """The whole disk that the snapshots are on, in sysfs."""
    device = RESULTS.stat().st_dev
    path = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve(strict=True)
    return path.parent if (path / "partition").exists() else path


@contextlib.contextmanager
def cloud_volume() -> Iterator[Path]:
    """A control group whose reads of that disk are throttled."""
    device, top = (disk() / "dev").read_text().strip(), Path("/sys/fs/cgroup")
    if (top / "blkio").exists():
        top /= "blkio"
        limits = {
            "blkio.throttle.read_bps_device": f"{device} {CLOUD_BYTES_PER_SECOND}",
            "blkio.throttle.read_iops_device": f"{device} {CLOUD_IOPS}",
        }
    else:
        limits = {"io.max": f"{device} rbps={CLOUD_BYTES_PER_SECOND} riops={CLOUD_IOPS}"}
    group = top / f"thaw-bench-{os.getpid()}"
    group.mkdir()
    try:
        for name, limit in limits.items():
            (group / name).write_text(limit)
        yield group
    finally:
        group.rmdir()


def measure_restores(guest: Guest) -> None:
    name = guest.name
    warm = bench(
        guest,
        "eager,page,exact,none,all,default,shared,filled,filled-control,mmap,mmap-read,populated",
        "--runs",
        21,
        "--plot",
        RESULTS / f"{name}-warm.svg",
        "--timeline",
        RESULTS / f"{name}-timeline.png",
    )
    show(f"{name}, a page fault on this host", f"{warm['page_fault_us']:.2f} us")
    for ours in "filled", "filled-control", "shared", "default":
        compare(f"{name}, warm", warm, ours, "mmap")
    for theirs in "mmap-read", "populated":
        compare(f"{name}, warm", warm, "filled", theirs)
    for ours in "filled", "default":
        show(f"{name}, warm: faults of {ours}, worst run", str(warm[ours]["p99"]["demand_faults"]))
    compare(f"{name}, p99 of a demand fault", warm, "all", "none", "fault_p99_us")

    burst = bench(guest, "filled,mmap", "--concurrency", 32, "--runs", 11)
    show_ratio(
        f"{name}, p99 of 32 at once: filled against mmap",
        burst["filled"]["p99"]["total_ms"],
        burst["mmap"]["p99"]["total_ms"],
    )

    cold = bench(guest, "default,shared,mmap", "--cache", "cold", "--runs", 15)
    compare(f"{name}, cold", cold, "default", "mmap")
    compare(f"{name}, cold, the first to share", cold, "shared", "mmap")
    compare(f"{name}, cold, read from disk", cold, "default", "mmap", "disk_bytes")
    try:
        with cloud_volume() as group:
            slow = bench(guest, "default,mmap", "--cache", "cold", "--runs", 5, group=group)
        compare(f"{name}, cold, on a cloud volume", slow, "mmap", "default")
    except OSError as error:
        show(f"{name}, cold, on a cloud volume", f"not measured, since throttling failed: {error}")

    clones = bench(guest, "filled,default", "--concurrency", 50, "--runs", 1)
    show_ratio(
        f"{name}, PSS of 50 clones: filled against default",
        clones["filled"]["total_pss_bytes"] / MIB,
        clones["default"]["total_pss_bytes"] / MIB,
        "MiB",
    )


def measure_standbys(guest: Guest) -> None:
    results = bench(guest, "mmap,standby,rewind,populated", "--runs", 21)
    for ours in "standby", "rewind", "populated":
        compare(f"{guest.name}, warm", results, ours, "mmap")
    show(f"{guest.name}, warm: the rewind alone", f"{results['rewind']['p50']['rewind_ms']:.2f} ms")


def measure_rewind_scaling() -> None:
    """The two guests get one hot set and one trace, so that they have the same writes."""
    guests = LARGE, SMALL
    shutil.copy(SMALL.trace, LARGE.trace)
    for guest in guests:
        thaw("pack", guest.snapshot, "-o", guest.snapshot, "--trace", guest.trace)
    times: list[list[float]] = [[], []]
    for _ in range(5):
        for guest, samples in zip(guests, times):
            samples.append(bench(guest, "rewind", "--runs", 9)["rewind"]["p50"]["rewind_ms"] * 1000)
    show_ratio("a rewind of 16 GiB against 256 MiB", median(times[0]), median(times[1]), "us")


def cost_of(*command: object) -> tuple[float, float]:
    """Returns milliseconds, and the peak MiB."""
    report = RESULTS / "peak"
    began = time.monotonic()
    subprocess.run(
        ["/usr/bin/time", "-f", "%M", "-o", report, *map(str, command)],
        check=True,
        stderr=subprocess.DEVNULL,
    )
    return (time.monotonic() - began) * 1000, int(report.read_text()) / 1024


def measure_writing(guest: Guest) -> None:
    raw, large, out = RESULTS / "raw", RESULTS / "large", RESULTS / "out"
    with raw.open("wb") as file:  # through standard output, so that it has no holes
        subprocess.run(
            [BUILD / "thaw", "export", guest.snapshot, "-o", "-"], stdout=file, check=True
        )
    with large.open("wb") as file:
        for _ in range(10):
            with raw.open("rb") as part:
                shutil.copyfileobj(part, file, 16 * MIB)
    os.sync()
    rounds = [
        (
            cost_of("zstd", "-3", "-T2", "-f", raw, "-o", out),
            cost_of(BUILD / "thaw", "import", raw, "-o", out),
            cost_of(BUILD / "thaw", "import", large, "-o", out),
        )
        for _ in range(WRITE_ROUNDS)
    ]
    peer, small, big = ([median(costs[i][n] for costs in rounds) for n in (0, 1)] for i in range(3))
    show_ratio(f"{guest.name}, writing: against zstd -3 -T2", small[0], peer[0])
    show_ratio(f"{guest.name}, writing: time at 10x the size", big[0], small[0])
    show_ratio(f"{guest.name}, writing: memory at 10x the size", big[1], small[1], "MiB")
    for path in raw, large, out, RESULTS / "peak":
        path.unlink()


def main() -> None:
    print(f"Replays on this host, with {thaw('--version').strip()}.")
    with contextlib.suppress(OSError):
        print(
            f"The disk reads ahead by {(disk() / 'queue/read_ahead_kb').read_text().strip()} KiB."
        )
    for guest in PYTHON, REDIS:
        measure_restores(guest)
        measure_standbys(guest)
        measure_writing(guest)
    measure_rewind_scaling()
    print(f"The plots are in {RESULTS}.")


if __name__ == "__main__":
    main()
