"""`make bench`: the figures that take whole VMs. Leaves snapshots and traces for the replays."""

import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median

import qemu
from guest import (
    BARE,
    LARGE,
    PYTHON,
    REDIS,
    RESULTS,
    SMALL,
    TIME_LABEL,
    Guest,
    Run,
    add_hot_set,
    boot,
    fill,
    record,
    restore,
    scratch_folder,
    show,
    show_ratio,
    thaw,
)

ROUNDS = 5
START_ROUNDS = 21
MIB = 2**20


def measure_size(guest: Guest, plain: Path, packed: Path) -> None:
    raw = plain.with_suffix(".raw")
    thaw("export", plain, "-o", raw)
    peer = len(subprocess.run(["zstd", "-3", "-c", raw], capture_output=True, check=True).stdout)
    raw.unlink()
    for name, path in ("no hot set", plain), ("hot set", packed):
        show_ratio(
            f"{guest.name}: size with {name}, against zstd -3",
            path.stat().st_size / MIB,
            peer / MIB,
            "MiB",
        )


def measure_guest(guest: Guest, folder: Path) -> None:
    plain, packed = folder / "plain.thaw", folder / "packed.thaw"
    boot(guest, plain)
    add_hot_set(guest, plain, packed)
    shutil.copy(packed, guest.snapshot)
    touched = record(plain, guest.measured_request, guest.trace)
    measure_size(guest, plain, packed)
    for name, snapshot in ("no hot set", plain), ("hot set", packed):
        faults = max(
            restore(snapshot, guest.measured_request).stats["demand_faults"] for _ in range(3)
        )
        show(
            f"{guest.name}: demand faults with {name}, worst run",
            f"{faults / touched:.2%} ({faults} / {touched} pages touched)",
        )
    print(
        thaw(
            "bench",
            packed,
            "--request",
            guest.measured_request,
            "--exit-on",
            "DONE",
            "--runs",
            ROUNDS,
            "--strategies",
            "eager,mmap,default,prefault,filled,filled-control",
        ),
        flush=True,
    )


def measure_scaling(folder: Path) -> None:
    runs: dict[str, list[Run]] = {"256M": [], "16G": [], "64G": []}
    for memory in runs:
        boot(PYTHON, folder / memory, memory)
        add_hot_set(PYTHON, folder / memory, folder / memory)
    shutil.copy(folder / "256M", SMALL.snapshot)
    shutil.copy(folder / "16G", LARGE.snapshot)
    record(folder / "256M", PYTHON.measured_request, SMALL.trace)
    for number in range(START_ROUNDS):
        for memory in runs:
            # The first round answers a real request, for the memory that this takes.
            runs[memory].append(
                restore(folder / memory, "?" if number else PYTHON.measured_request)
            )
    start_ms = {
        memory: median(run.milliseconds("first_instruction") for run in runs[memory])
        for memory in runs
    }
    for memory in runs:
        show_ratio(
            f"time to first instruction, {memory} against 256M", start_ms[memory], start_ms["256M"]
        )
        used = max(run.stats["overhead_bytes"] for run in runs[memory])
        show(f"thaw's own memory with {memory}, worst run", f"{used / MIB:.1f} MiB")
        (folder / memory).unlink()


def measure_devices(folder: Path) -> None:
    """`make bench` runs this in a network namespace of its own, for the sake of the tap."""
    disk = folder / "disk.img"
    disk.write_bytes(bytes(MIB))
    subprocess.run(["ip", "tuntap", "add", "tap0", "mode", "tap"], check=True)
    machines: dict[str, list[str]] = {
        "no devices": BARE,
        "the standard devices": [],
        "those, a disk and a tap": ["--disk", f"{disk},cow", "--net", "tap0"],
    }
    runs: dict[str, list[Run]] = {name: [] for name in machines}
    for name, options in machines.items():
        boot(PYTHON, folder / name, "256M", *options)
        add_hot_set(PYTHON, folder / name, folder / name)
    unconfined = []
    for _ in range(START_ROUNDS):
        for name in machines:
            runs[name].append(restore(folder / name, "?"))
        unconfined.append(restore(folder / "the standard devices", "?", "--no-seccomp"))
    show_seccomp(runs["the standard devices"], unconfined)
    for moment, label in ("first_instruction", "first instruction"), ("total", "an answer"):
        times = {name: median(run.milliseconds(moment) for run in runs[name]) for name in runs}
        bare_ms = times.pop("no devices")
        for name, time_ms in times.items():
            show_ratio(f"time to {label}, with {name}, against none", time_ms, bare_ms)


def show_seccomp(confined: list[Run], free: list[Run]) -> None:
    ours, theirs = (
        median(run.milliseconds("first_instruction") for run in runs) for runs in (confined, free)
    )
    show_ratio("time to first instruction, with seccomp against without", ours, theirs)
    install_ms = median(run.stats["phases_ms"]["confine"] for run in confined)
    show("installing the filter, of that time", f"{install_ms / ours:.1%} ({install_ms:.2f} ms)")


def measure_against_qemu(folder: Path) -> None:
    """The kernel and Python take about 200 MiB, so this fills a little over half."""
    ours, theirs = folder / "half-full.thaw", folder / "half-full.qemu"
    boot(PYTHON, ours, "1G", *BARE)
    fill(ours, 360)
    add_hot_set(PYTHON, ours, ours)
    qemu.save(theirs, "fill 360")
    thaw("cache", "--fill", ours)
    cases = {"--private": "--private", "--private --prefault": "--private --prefault", "filled": ""}
    times: dict[str, list[float]] = {case: [] for case in ["QEMU", *cases]}
    exits = []
    for _ in range(1 + ROUNDS):  # the first warms the caches
        times["QEMU"].append(qemu.time_restore(theirs))
        for case, options in cases.items():
            answer_ms, exit_ms = qemu.time_thaw(ours, options)
            times[case].append(answer_ms)
        exits.append(exit_ms)
    medians = {case: median(samples[1:]) for case, samples in times.items()}
    for case in cases:
        show_ratio(f"1 GiB half full: QEMU against thaw, {case}", medians["QEMU"], medians[case])
    show_ratio("filled: time to exit against to the answer", median(exits[1:]), medians["filled"])
    thaw("cache", "--clear")
    for path in ours, theirs:
        path.unlink()


def measure_guests(folder: Path) -> None:
    for guest in PYTHON, REDIS:
        measure_guest(guest, folder)


PARTS = {
    "guests": measure_guests,
    "qemu": measure_against_qemu,
    "scaling": measure_scaling,
    "devices": measure_devices,
}


def main(folder: Path) -> None:
    """The arguments pick some of the parts."""
    print(f"Whole VMs. Times are {TIME_LABEL}.", flush=True)
    RESULTS.mkdir(exist_ok=True)
    for name in sys.argv[1:] or PARTS:
        PARTS[name](folder)


if __name__ == "__main__":
    with scratch_folder() as scratch:
        main(scratch)
