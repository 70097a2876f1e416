"""`make demo`: compares ways to restore a Python guest, and then serves a container image."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from guest import (
    BUILD,
    PYTHON,
    TIME_LABEL,
    Run,
    boot,
    cold_start,
    inspect,
    scratch_folder,
    thaw,
    trace_length,
)
from web import free_port

REGIONS = 7, 8, 9
STRATEGIES = {"mmap": "mmap", "default": "private", "filled": "filled"}


def step(text: str) -> None:
    print(f"==> {text}", flush=True)


def print_table(booted: Run, restores: dict[str, Any]) -> None:
    def row(label: str, *cells: object) -> None:
        print(f"{label:<28}" + "".join(f"{cell:>12}" for cell in cells))

    def figures(metric: str, unit: float = 1, form: str = "{:,.0f}") -> list[str]:
        return [form.format(medians[metric] / unit) for medians in restores.values()]

    mmap, boot_ms = restores["mmap"], booted.stats["time_ms"]
    print(f"\nTimes are {TIME_LABEL}. Restores are medians of {len(REGIONS)}, interleaved.")
    print("mmap maps a raw file, as Firecracker does.\n")
    row("", "boot", *restores)
    row("first instruction, ms", f"{boot_ms['first_instruction']:,.0f}", *figures("start_ms"))
    row("ready or answered, ms", f"{boot_ms['total']:,.0f}", *figures("total_ms"))
    row("  against mmap", "-", *figures("total_ms", mmap["total_ms"], "{:.2f}x"))
    faults = "second_level_faults"
    row("second-level faults", f"{booted.stats[faults]:,}", *figures(faults))
    row("  against mmap", "-", *figures(faults, mmap[faults], "{:.2f}x"))
    row("faults that reach the pager", "-", *figures("demand_faults"))
    row("MiB in huge pages", "-", *figures("huge_mapped_bytes", 2**20))
    row("MiB of private memory", "-", *figures("private_bytes", 2**20))


def compare_restores(folder: Path) -> None:
    snapshot, trace = folder / "demo.thaw", folder / "request.trace"

    step("Booting Debian's kernel with a Python service, and saving it once it is warm")
    booted = boot(PYTHON, snapshot)
    step(f"Recording the pages that '{PYTHON.recorded_request}' touches")
    cold_start(snapshot, PYTHON.recorded_request, "--record", trace)
    touched = trace_length(trace)
    step(f"Packing those {touched:,} pages, and their neighbours, as the hot set")
    thaw("pack", snapshot, "-o", snapshot, "--trace", trace)
    facts = inspect(snapshot)
    print(
        f"    {facts['ram_bytes'] >> 20} MiB of RAM in {facts['file_bytes'] >> 20} MiB: "
        f"{facts['data_pages']:,} data pages, {facts['hot_pages']:,} hot"
    )

    step("Checking and unpacking it into the shared cache")
    thaw("cache", "--fill", snapshot)

    step(f"A cold start with another request: thaw restore demo.thaw -- ask report {REGIONS[0]}")
    ways: list[list[str]] = [[], ["--private"]]
    answers = {cold_start(snapshot, f"report {REGIONS[0]}", *way).answer for way in ways}
    if len(answers) != 1:
        sys.exit(f"The restores disagree: {answers}")
    print(f"    {answers.pop()}")

    step("Timing such restores, and counting their faults, with thaw bench")
    requests = " ::: ".join(f"ask report {region}" for region in REGIONS).split()
    options = ["--strategies", ",".join(STRATEGIES), "--runs", len(REGIONS), "--json", "-"]
    results = json.loads(thaw("bench", snapshot, *options, "--", *requests))["strategies"]
    print_table(booted, {label: results[name]["p50"] for name, label in STRATEGIES.items()})

    shutil.copy(snapshot, BUILD)
    print(
        "\nTo ask it yourself:\n"
        "  images/lab --if-needed thaw restore build/demo.thaw -- ask search oak\n"
    )


def show_and_run(*command: str) -> str:
    print(f"$ {shlex.join(command)}", flush=True)
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def serve_an_image(folder: Path) -> None:
    step("From a container image to a service, in two commands")
    os.chdir(folder)
    Path("app.tar").symlink_to(BUILD / "images/orders.tar")
    show_and_run("thaw", "build", "app.tar", "-o", "app.thaw", "--warm-up", "/health")
    port = free_port()
    pid = show_and_run("thaw", "pool", "app.thaw", "--http", f"{port}:8080", "--detach")
    try:
        url = f"127.0.0.1:{port}/run?seed=7"
        print(show_and_run("curl", "-sSf", "--noproxy", "*", url), end="")
    finally:
        os.kill(int(pid), signal.SIGTERM)


if __name__ == "__main__":
    with scratch_folder() as scratch:
        compare_restores(scratch)
        serve_an_image(scratch)
