"""`make bench`: pools and rewinds of the Python guest. Leaves two sizes of it for the replays."""

import contextlib
import json
import re
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, Iterator

from guest import (
    BUILD,
    LARGE,
    PYTHON,
    RESULTS,
    SMALL,
    TIME_LABEL,
    add_hot_set,
    boot,
    record,
    scratch_folder,
    show,
    show_ratio,
    thaw,
)

GUEST_PORT = 7000
ROUNDS = 11
LOAD_REQUESTS = 28

# No region comes twice in a figure, and the hot set is from a search.
TIMED = [f"report {region}" for region in range(ROUNDS)]
LOAD = [f"report {region}" for region in range(ROUNDS, ROUNDS + LOAD_REQUESTS)]


@dataclass
class Server:
    control: Path
    pid: int

    def __post_init__(self) -> None:
        self.port = self.stats()["published"][0]["port"]

    def stats(self) -> Any:
        return json.loads(thaw("status", self.control, "--json"))["stats"]

    def ask(self, request: str) -> float:
        """Returns the milliseconds from connecting to the answer."""
        began = time.monotonic()
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            connection.sendall(f"{request}\n".encode())
            answer = json.loads(connection.makefile().readline())
            took = (time.monotonic() - began) * 1000
        if "error" in answer:
            raise RuntimeError(f"{request}: {answer}")
        return took

    def wait_until_idle(self) -> None:
        while self.stats()["guests"]["ready"] < len(self.guests()):
            time.sleep(0.2)
        time.sleep(0.3)

    def guests(self) -> list[str]:
        return Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split()

    def private_mib(self) -> float:
        """Of its largest guest."""
        texts = [Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in self.guests()]
        return max(int(re.findall(r"Anonymous: +(\d+)", text)[0]) for text in texts) / 1024


@contextlib.contextmanager
def serving(verb: str, snapshot: Path, *options: object) -> Iterator[Server]:
    control = snapshot.with_name(f"{time.monotonic_ns()}.sock")
    reach = ["--control", control, "--publish", f"0:{GUEST_PORT}", "--detach"]
    pid = int(thaw(verb, snapshot, *reach, *options))
    try:
        yield Server(control, pid)
    finally:
        thaw("stop", control)


def measure_latency(snapshot: Path) -> None:
    options = ["--request", PYTHON.measured_request, "--exit-on", "DONE", "--runs", 5, "--json", "-"]
    options += ["--warm-up", PYTHON.recorded_request, "--strategies", "mmap,filled,standby,rewind"]
    results = json.loads(thaw("bench", snapshot, *options))["strategies"]
    totals = {name: values["p50"]["total_ms"] for name, values in results.items()}
    for name in "filled", "standby", "rewind":
        show_ratio(f"thaw bench: {name} against mmap", totals[name], totals["mmap"])

    times: dict[str, list[float]] = {}
    with contextlib.ExitStack() as stack:
        pools = {
            name: stack.enter_context(serving("pool", snapshot, "--max", 1, *more))
            for name, more in [
                ("a pool", []),
                ("a pool with --keep 32M", ["--keep", "32M"]),
                ("a pool with --fresh", ["--fresh"]),
            ]
        }
        running = stack.enter_context(serving("restore", snapshot))
        pools["a pool"].wait_until_idle()
        show("private memory of a guest that is new", f"{pools['a pool'].private_mib():.1f} MiB")
        for request in TIMED:
            for name, pool in pools.items():
                times.setdefault(name, []).append(pool.ask(request))
                pool.wait_until_idle()
            times.setdefault("running", []).append(running.ask(request))
        floor = median(times["running"])
        for name, pool in pools.items():
            show_ratio(f"{name}: its answer against mmap", median(times[name]), totals["mmap"])
            show_ratio(f"{name}: against a guest that keeps running", median(times[name]), floor)
            show(f"{name}: private memory of an idle guest", f"{pool.private_mib():.1f} MiB")


def measure_rate(snapshot: Path) -> None:
    def rate(ask: Any, requests: list[str]) -> float:
        began = time.monotonic()
        with ThreadPoolExecutor(2) as clients:
            list(clients.map(ask, requests))
        return len(requests) / (time.monotonic() - began)

    def restore_for(request: str) -> None:
        command: list[Any] = [BUILD / "thaw", "restore", snapshot, "--exit-on", "DONE"]
        subprocess.run(command, input=f"{request}\n".encode(), capture_output=True, check=True)

    restores = rate(restore_for, LOAD[:10])
    with serving("pool", snapshot, "--max", 2) as pool:
        show_ratio("a pool against a restore for each", rate(pool.ask, LOAD), restores, "a second")
        show("from a request's end until its guest is ready", f"{pool.stats()['rewind_ms']}")
    with serving("restore", snapshot) as running:
        show("a guest that keeps running", f"{rate(running.ask, LOAD):.1f} a second")


def measure_scaling(folder: Path) -> None:
    times: dict[str, list[float]] = {}
    with contextlib.ExitStack() as stack:
        servers = {}
        for guest, memory in (SMALL, "256M"), (LARGE, "16G"):
            path = folder / memory
            boot(PYTHON, path, memory)
            record(path, PYTHON.measured_request, guest.trace)
            add_hot_set(PYTHON, path, path)
            shutil.copy(path, guest.snapshot)
            thaw("cache", "--fill", path)
            servers[memory] = stack.enter_context(serving("restore", path))
        for request in TIMED:
            for memory, server in servers.items():
                server.ask(request)
                result = json.loads(thaw("rewind", server.control, "--json"))
                times.setdefault(memory, []).append(result["rewind_ms"])
                time.sleep(0.5)
    show_ratio("a rewind of 16 GiB against 256 MiB", median(times["16G"]), median(times["256M"]))


def main() -> None:
    print(f"Pools of the Python guest, {TIME_LABEL}.")
    RESULTS.mkdir(exist_ok=True)
    with scratch_folder() as folder:
        snapshot = folder / "python.thaw"
        boot(PYTHON, snapshot)
        add_hot_set(PYTHON, snapshot, snapshot)
        thaw("cache", "--fill", snapshot)
        measure_latency(snapshot)
        measure_rate(snapshot)
        measure_scaling(folder)


if __name__ == "__main__":
    main()
