"""`make bench`: what a pin costs, and a registry against nginx.

With "vm" the guest answers a request. With "replay" a thread touches the pages that this took.
"""

import contextlib
import itertools
import json
import os
import shutil
import sys
import time
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Callable

from guest import PYTHON, TIME_LABEL, add_hot_set, boot, inspect, record, scratch_folder
from guest import show_ratio, thaw
from registries import Registry
from web import Nginx, Proxy

ROUNDS = 9
ROUND_TRIP_S, BYTES_PER_S = 0.02, 100e6
GUEST = replace(PYTHON, name="pinned")

caches = itertools.count()


def answer(*arguments: object) -> None:
    thaw("restore", *arguments, "--exit-on", "DONE", request=GUEST.measured_request + "\n")


def replay(*arguments: object) -> None:
    thaw("bench", *arguments, "--replay", GUEST.trace, "--strategies", "default", "--runs", 1)


def compare(figure: str, ours: Callable[[], float], theirs: Callable[[], float]) -> None:
    rounds = [(ours(), theirs()) for _ in range(ROUNDS)]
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


def cold_replay(*arguments: object) -> Callable[[], float]:
    options = ["--replay", GUEST.trace, "--strategies", "default", "--runs", 1, "--cache", "cold"]

    def run() -> float:
        results = json.loads(thaw("bench", *arguments, *options, "--json", "-"))
        return float(results["strategies"]["default"]["p50"]["total_ms"])

    return run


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
        compare("pinned, cold", cold_replay(GUEST.snapshot, *pin), cold_replay(GUEST.snapshot))

    with contextlib.closing(Nginx(folder)) as nginx, contextlib.closing(Registry(folder)) as ours:
        digest = thaw("push", path, f"{ours.url}/a").strip().partition("@")[2]
        far = [Proxy(port, ROUND_TRIP_S, BYTES_PER_S).url for port in (ours.port, nginx.port)]
        registry = timed(folder, use, f"{far[0].replace('http', 'docker')}/a@{digest}")
        compare("a registry, against nginx", registry, timed(folder, use, f"{far[1]}/a"))
        compare("against nginx with a pin", registry, timed(folder, use, f"{far[1]}/a", *pin))

    if whole_vm:
        thaw("cache", "--fill", path)
        thaw("cache", "--fill", path, *pin)
        compare("pinned, filled", timed(folder, use, path, *pin), timed(folder, use, path))


if __name__ == "__main__":
    with scratch_folder() as scratch:
        main(scratch, sys.argv[1:] == ["vm"])
