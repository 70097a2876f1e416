"""`make bench`: a pool as a web service, with the function `template`."""

import contextlib
import os
import random
import re
import resource
import signal
import socket
import subprocess
import sys
import time
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from typing import Callable

import suite
from guest import BUILD, TIME_LABEL, scratch_folder, show, show_ratio, thaw
from pools import Server, serving
from suite_build import build
from web import free_port

SEEDS = range(60, 100)
FUNCTIONS = 100
IDLE_CONNECTIONS = 5000
LOAD_S = 60


def ask(port: int, seed: int) -> float:
    """Returns the milliseconds from connecting to the answer's last byte."""
    began = time.monotonic()
    with contextlib.closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", suite.path_for(seed))
        response = connection.getresponse()
        body = response.read()
        took = (time.monotonic() - began) * 1000
    if response.status != 200:
        raise RuntimeError(f"{response.status}: {body!r}")
    return took


def pool_of(snapshot: Path, *options: object) -> contextlib.AbstractContextManager[Server]:
    return serving("pool", snapshot, *options, port=suite.PORT, way="--http")


def wait_until_asleep(pool: Server) -> None:
    while pool.guests():
        time.sleep(0.2)
    time.sleep(0.3)


def compare_with_publish(snapshot: Path) -> None:
    """One pool has both ports, so one guest answers on each in turn."""
    with pool_of(snapshot, "--max", 1, "--publish", f"0:{suite.PORT}") as pool:
        ports = {port["kind"]: port["port"] for port in pool.stats()["published"]}
        times: dict[str, list[float]] = {kind: [] for kind in ports}
        for seed in SEEDS:
            for kind in sorted(ports, reverse=bool(seed % 2)):
                pool.wait_until_ready()
                times[kind].append(ask(ports[kind], seed))
    show_ratio("--http against --publish", median(times["http"]), median(times["publish"]))


def restore_and_ask(snapshot: Path, seed: int) -> float:
    port, began = free_port(), time.monotonic()
    command = [str(BUILD / "thaw"), "restore", str(snapshot), "--private"]
    with subprocess.Popen(
        [*command, "--publish", f"{port}:{suite.PORT}"],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    ) as process:
        while True:
            with contextlib.suppress(ConnectionRefusedError):
                ask(port, seed)
                break
            time.sleep(0.02)
        took = (time.monotonic() - began) * 1000
        process.terminate()
    return took


def compare_from_zero(snapshot: Path) -> None:
    ours, theirs = [], []
    thaw("cache", "--clear")
    with pool_of(snapshot, "--size", 0, "--idle", 1) as pool:
        for seed in SEEDS[:11]:
            theirs.append(restore_and_ask(snapshot, seed))
            ours.append(ask(pool.port, seed))
            wait_until_asleep(pool)
    show_ratio("from zero, against a private restore", median(ours), median(theirs))


def proportional_mib(pid: int) -> float:
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    tables = Path(f"/proc/{pid}/status").read_text()
    return sum(map(int, re.findall(r"^(?:Pss|VmPTE):\s+(\d+)", rollup + tables, re.M))) / 1024


def measure_idle_pools(snapshot: Path) -> None:
    """Each has served a request, and has gone to sleep."""
    with contextlib.ExitStack() as stack:
        pools = []
        for _ in range(FUNCTIONS):
            pools.append(stack.enter_context(pool_of(snapshot, "--size", 0, "--idle", 0.5)))
            ask(pools[-1].port, SEEDS[0])
            wait_until_asleep(pools[-1])
        files = Path(os.environ["THAW_SHARE_DIR"]).iterdir()
        cache = sum(path.stat().st_blocks for path in files) / 2048
        total = sum(proportional_mib(pool.pid) for pool in pools) + cache
        show(f"{FUNCTIONS} idle pools", f"{total:.0f} MiB, of which {cache:.0f} in the cache")


def hold_connections(snapshot: Path) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (4 * IDLE_CONNECTIONS,) * 2)
    with pool_of(snapshot, "--max", 1) as pool, contextlib.ExitStack() as stack:
        before = proportional_mib(pool.pid)
        for _ in range(IDLE_CONNECTIONS):
            stack.enter_context(socket.create_connection(("127.0.0.1", pool.port)))
        ask(pool.port, SEEDS[0])
        pool.wait_until_ready()
        busy, grown = pool.stats()["guests"]["busy"], proportional_mib(pool.pid) - before
        show(f"{IDLE_CONNECTIONS} idle connections", f"{busy} guests held, {grown:.1f} MiB more")


def load(pool: Server, name: str, disturb: Callable[[], object]) -> None:
    url, count = f"http://127.0.0.1:{pool.port}{suite.path_for(SEEDS[0])}", 0
    command = ["wrk", "-t1", "-c8", f"-d{LOAD_S}", "--timeout", "60", url]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as wrk:
        while wrk.poll() is None:
            time.sleep(3)
            disturb()
            count += 1
        printed = wrk.communicate()[0]
    errors = "".join(re.findall(r"(?:Socket errors|3xx responses):(.*\n)", printed))
    done, lost = re.findall(r"(\d+) requests in", printed)[0], re.findall(r"\d+", errors)
    show(f"wrk, with {count} {name}", f"{sum(map(int, lost))} of {done} requests lost")


def disturb_under_load(snapshot: Path) -> None:
    def kill_guest() -> None:
        with contextlib.suppress(IndexError, ProcessLookupError):
            os.kill(int(random.choice(pool.guests())), signal.SIGKILL)

    with pool_of(snapshot, "--max", 4) as pool:
        load(pool, "reloads", lambda: thaw("reload", pool.control))
        load(pool, "guests killed", kill_guest)


STEPS = {
    "latency": compare_with_publish,
    "zero": compare_from_zero,
    "connections": hold_connections,
    "load": disturb_under_load,
    "memory": measure_idle_pools,
}

if __name__ == "__main__":
    print(f"A pool as a web service, {TIME_LABEL}.")
    with scratch_folder() as scratch:
        build("template", scratch / "template.thaw")
        for step in sys.argv[1:] or STEPS:
            STEPS[step](scratch / "template.thaw")
