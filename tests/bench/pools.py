"""`make bench`: pools and rewinds of the Python guest."""

import contextlib
import json
import os
import select
import socket
import subprocess
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, Iterator

from guest import BUILD, PYTHON, TIME_LABEL
from guest import add_hot_set, boot, private_mib, scratch_folder, show, show_ratio, thaw

GUEST_PORT = 7000
ROUNDS = 12
IDLE_S = 7
WORDS = "oak teal vase brass ruby desk".split()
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

    def wait_until_ready(self) -> None:
        while not self.stats()["guests"]["ready"]:
            time.sleep(0.2)
        time.sleep(0.3)

    def guests(self) -> list[str]:
        return Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split()

    def private_mib(self) -> float:
        """Of its largest guest."""
        return max(map(private_mib, self.guests()))


@contextlib.contextmanager
def serving(
    verb: str, snapshot: Path, *options: object, port: int = GUEST_PORT, way: str = "--publish"
) -> Iterator[Server]:
    control = snapshot.with_name(f"{time.monotonic_ns()}.sock")
    reach = ["--control", control, way, f"0:{port}", "--detach"]
    pid = int(thaw(verb, snapshot, *reach, *options))
    process = os.pidfd_open(pid)
    try:
        yield Server(control, pid)
    finally:
        thaw("stop", control)
        select.select([process], [], [], 600)
        os.close(process)


def time_strategies(snapshot: Path) -> float:
    """Returns the time of mmap."""
    options: list[object] = ["--request", PYTHON.measured_request, "--exit-on", "DONE"]
    options += ["--warm-up", PYTHON.recorded_request, "--strategies", "mmap,filled,standby,rewind"]
    results = json.loads(thaw("bench", snapshot, "--json", "-", "--runs", 5, *options))
    totals = {name: values["p50"]["total_ms"] for name, values in results["strategies"].items()}
    for name in "filled", "standby", "rewind":
        show_ratio(f"thaw bench: {name} against mmap", totals[name], totals["mmap"])
    return float(totals["mmap"])


def measure_latency(snapshot: Path) -> None:
    mmap_ms = time_strategies(snapshot)
    times: dict[str, list[float]] = defaultdict(list)
    sizes: dict[str, float] = {}
    with serving("restore", snapshot) as running:
        for name in "a pool", "--fresh":
            options = [name] if name.startswith("--") else []
            with serving("pool", snapshot, "--max", 1, *options) as pool:
                for number, request in enumerate(TIMED):
                    pool.ask(f"search {WORDS[number % len(WORDS)]}")
                    pool.wait_until_ready()
                    case = name
                    if number % 3 == 2:
                        case += ", idle"
                        time.sleep(IDLE_S)
                    sizes[case] = pool.private_mib()
                    times[case].append(pool.ask(request))
                    pool.wait_until_ready()
                    if not options:
                        times["running"].append(running.ask(request))
    floor = median(times.pop("running"))
    for case, samples in times.items():
        show_ratio(f"{case}: its answer against mmap", median(samples), mmap_ms)
        show_ratio(f"{case}: against a guest that keeps running", median(samples), floor)
        show(f"{case}: private memory of a waiting guest", f"{sizes[case]:.1f} MiB")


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
    """With the tiny guest, since Linux does not write the same pages in both sizes."""
    times: dict[str, list[float]] = defaultdict(list)
    with contextlib.ExitStack() as stack:
        guests = {}
        for memory in "256M", "16G":
            path, kernel = folder / memory, ["--kernel", BUILD / "guests/monitor"]
            thaw("run", *kernel, "--memory", memory, "--snapshot", path, "--snapshot-on", "\n")
            thaw("cache", "--fill", path)
            command: list[Any] = [BUILD / "thaw", "restore", path, "--control", f"{path}.sock"]
            guests[memory] = stack.enter_context(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
            )
            stack.callback(guests[memory].kill)
        for seed in range(ROUNDS):
            for memory, guest in guests.items():
                assert guest.stdin and guest.stdout
                guest.stdin.write(b"f1000000 1000000 %x\n" % seed)
                guest.stdout.readline()
                result = json.loads(thaw("rewind", folder / f"{memory}.sock", "--json"))
                times[memory].append(result["rewind_ms"])
    show_ratio("a rewind of 16 GiB against 256 MiB", median(times["16G"]), median(times["256M"]))


def main() -> None:
    print(f"Pools of the Python guest, {TIME_LABEL}.")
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
