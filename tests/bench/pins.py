"""`make bench`: what a pin costs, and a registry against nginx.

With "vm" the guest answers a request. With "replay" a thread touches the pages that this took.
"""

import contextlib
import itertools
import os
import shutil
import socket
import sys
import time
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Callable, Optional

from guest import PYTHON, TIME_LABEL, add_hot_set, boot, inspect, record, scratch_folder
from guest import show, show_ratio, thaw
from registries import Registry
from replays import bench, cloud_volume
from web import PIECE_BYTES, Nginx, Proxy, body_length, read_head

ROUNDS = 9
COLD_ROUNDS = 41
ROUND_TRIP_S, BYTES_PER_S = 0.02, 100e6
GUEST = replace(PYTHON, name="pinned")

caches = itertools.count()


def answer(*arguments: object) -> None:
    thaw("restore", *arguments, "--exit-on", "DONE", request=GUEST.measured_request + "\n")


def replay(*arguments: object) -> None:
    thaw("bench", *arguments, "--replay", GUEST.trace, "--strategies", "default", "--runs", 1)


def compare(
    figure: str, ours: Callable[[], float], theirs: Callable[[], float], count: int = ROUNDS
) -> None:
    rounds = [(ours(), theirs()) for _ in range(count)]
    show_ratio(figure, median(one for one, _ in rounds), median(other for _, other in rounds))


def timed(folder: Path, use: Callable[..., None], *arguments: object) -> Callable[[], float]:
    """From the start of the process, with nothing downloaded yet."""

    def run() -> float:
        os.environ["THAW_CACHE_DIR"] = str(cache := folder / f"cache{next(caches)}")
        began = time.monotonic()
        use(*arguments)
        took = (time.monotonic() - began) * 1000
        shutil.rmtree(cache, ignore_errors=True)
        return took

    return run


def compare_cold(figure: str, pin: list[str], group: Optional[Path] = None) -> None:
    def run(*options: str) -> float:
        results = bench(GUEST, "default", "--runs", 1, "--cache", "cold", *options, group=group)
        return float(results["default"]["p50"]["total_ms"])

    compare(figure, lambda: run(*pin), run, COLD_ROUNDS)


class Mirror(Proxy):
    """Keeps each answer, so that the server is spared the work, as if it had a CPU of its own."""

    def __init__(self, port: int, round_trip_s: float, bytes_per_s: float) -> None:
        self.answers: dict[bytes, tuple[bytes, bytes]] = {}
        super().__init__(port, round_trip_s, bytes_per_s)

    def answer(
        self, client: socket.socket, server: socket.socket, request: bytes, fault: str
    ) -> bool:
        if request not in self.answers:
            server.sendall(request)
            head = read_head(server)
            self.answers[request] = head, server.recv(body_length(head), socket.MSG_WAITALL)
        head, body = self.answers[request]
        client.sendall(head)
        for start in range(0, len(body), PIECE_BYTES):
            self.take_link(len(piece := memoryview(body)[start : start + PIECE_BYTES]))
            client.sendall(piece)
        return True


def main(folder: Path, whole_vm: bool) -> None:
    print("Pins and registries.", f"Times are {TIME_LABEL}." if whole_vm else "Replays.")
    os.environ["no_proxy"] = "127.0.0.1"
    path, use = folder / "a", answer if whole_vm else replay
    if whole_vm:
        boot(PYTHON, path)
        add_hot_set(GUEST, path, path)
        GUEST.snapshot.parent.mkdir(exist_ok=True)
        record(path, GUEST.measured_request, GUEST.trace)
        shutil.copy(path, GUEST.snapshot)
    else:
        shutil.copy(GUEST.snapshot, path)
    pin = ["--digest", inspect(path)["digest"]]
    if whole_vm:
        compare("pinned, private", timed(folder, use, path, *pin), timed(folder, use, path))
    else:
        compare_cold("pinned, cold", pin)
        try:
            with cloud_volume() as group:
                compare_cold("pinned, cold, on a cloud volume", pin, group)
        except OSError as error:
            show("pinned, cold, on a cloud volume", f"not measured: {error}")

    with contextlib.closing(Nginx(folder)) as nginx, contextlib.closing(Registry(folder)) as ours:
        digest = thaw("push", path, f"{ours.url}/a").strip().partition("@")[2]
        ways: list[tuple[type[Proxy], str]] = [(Proxy, "")]
        if whole_vm:  # only there do the servers take the guest's one CPU
            ways.append((Mirror, ", answers kept"))
        for way, label in ways:
            far = [way(port, ROUND_TRIP_S, BYTES_PER_S).url for port in (ours.port, nginx.port)]
            registry = timed(folder, use, f"{far[0].replace('http', 'docker')}/a@{digest}")
            for name, options in ("nginx", []), ("nginx with a pin", pin):
                theirs = timed(folder, use, f"{far[1]}/a", *options)
                compare(f"a registry, against {name}{label}", registry, theirs)

    if whole_vm:
        thaw("cache", "--fill", path)
        thaw("cache", "--fill", path, *pin)
        compare("pinned, filled", timed(folder, use, path, *pin), timed(folder, use, path))


if __name__ == "__main__":
    with scratch_folder() as scratch:
        main(scratch, sys.argv[1:] == ["vm"])
