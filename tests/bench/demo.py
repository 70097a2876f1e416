"""`make demo`: compares ways to restore a Python guest, and then serves a container image."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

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

ROUNDS = 3


def step(text: str) -> None:
    print(f"==> {text}", flush=True)


def median_run(runs: list[Run]) -> Run:
    return sorted(runs, key=lambda run: run.milliseconds("total"))[len(runs) // 2]


def print_table(booted: Run, restores: dict[str, Run]) -> None:
    def row(label: str, *cells: object) -> None:
        print(f"{label:<28}" + "".join(f"{cell:>12}" for cell in cells))

    runs = [booted, *restores.values()]
    print(f"\nTimes are {TIME_LABEL}. Restores are medians of {ROUNDS}, interleaved.\n")
    row("", "boot", *restores)
    row("first instruction, ms", *(f"{run.milliseconds('first_instruction'):,.0f}" for run in runs))
    row("ready or answered, ms", *(f"{run.milliseconds('total'):,.0f}" for run in runs))
    for key in ("demand_faults", "pages_prefetched", "pages_copied", "pages_zeroed"):
        row(key.replace("_", " "), "-", *(f"{run.stats[key]:,}" for run in restores.values()))
    row("MiB read", "-", *(f"{run.stats['bytes_read'] / 2**20:.1f}" for run in restores.values()))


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

    step("Checking and unpacking it into the shared cache, for the column 'filled'")
    thaw("cache", "--fill", snapshot)

    step(
        f"Cold starts with another request: thaw restore demo.thaw -- ask {PYTHON.measured_request}"
    )
    eager, lazy, filled = [], [], []
    for _ in range(ROUNDS):
        eager.append(cold_start(snapshot, PYTHON.measured_request, "--private", "--eager"))
        lazy.append(cold_start(snapshot, PYTHON.measured_request, "--private"))
        filled.append(cold_start(snapshot, PYTHON.measured_request))
    answers = {run.answer for run in eager + lazy + filled}
    if len(answers) != 1:
        sys.exit(f"The restores disagree: {answers}")
    print(f"    {answers.pop()}")
    ways = {"eager": eager, "lazy": lazy, "filled": filled}
    print_table(booted, {name: median_run(runs) for name, runs in ways.items()})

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
    pid = show_and_run("thaw", "pool", "app.thaw", "--publish", f"{port}:8080", "--detach")
    try:
        url = f"127.0.0.1:{port}/run?seed=7"
        print(show_and_run("curl", "-sSf", "--noproxy", "*", url), end="")
    finally:
        os.kill(int(pid), signal.SIGTERM)


if __name__ == "__main__":
    with scratch_folder() as scratch:
        compare_restores(scratch)
        serve_an_image(scratch)
