"""`make bench`: a restore from a far server, against downloading the snapshot first.

With "vm" the guest answers a request. With "replay" a thread touches the pages that this took.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Callable

from guest import FAR, PYTHON, TIME_LABEL, add_hot_set, boot, fill, record, show, show_ratio, thaw
from web import Nginx, Proxy

ROUNDS = 3
ROUND_TRIP_S, BYTES_PER_S = 0.02, 100e6


def prepare(path: Path) -> None:
    boot(PYTHON, path, "2G")
    fill(path, 850)  # with the kernel and Python, half
    add_hot_set(PYTHON, path, path)
    record(path, FAR.measured_request, FAR.trace)
    shutil.copy(path, FAR.snapshot)


def answer(location: object) -> None:
    thaw("restore", location, "--exit-on", "DONE", request=FAR.measured_request + "\n")


def replay(location: object) -> None:
    thaw("bench", location, "--replay", FAR.trace, "--strategies", "default", "--runs", 1)


def measure(proxy: Proxy, folder: Path, use: Callable[[object], None]) -> None:
    url, copy, size = f"{proxy.url}/far.thaw", folder / "copy", (folder / "far.thaw").stat().st_size
    ours, theirs, downloads, fetched = [], [], [], []
    for number in range(ROUNDS):
        os.environ["THAW_CACHE_DIR"] = str(folder / f"cache{number}")
        proxy.body_bytes, proxy.requests, began = 0, [], time.monotonic()
        use(url)
        ours.append((time.monotonic() - began) * 1000)
        fetched.append((proxy.body_bytes, len(proxy.requests)))

        began = time.monotonic()
        subprocess.run(
            ["curl", "--silent", "--fail", "--noproxy", "*", "--output", copy, url], check=True
        )
        downloads.append(time.monotonic() - began)
        use(copy)
        theirs.append((time.monotonic() - began) * 1000)
        copy.unlink()
    show_ratio("downloading first, against a restore from the URL", median(theirs), median(ours))
    most, requests = max(fetched)
    show(
        "bytes fetched, worst run",
        f"{most / size:.1%} ({most >> 20} / {size >> 20} MiB, in {requests} requests)",
    )
    show("speed of the download", f"{size / median(downloads) / 1e6:.0f} MB/s")


def main(folder: Path, whole_vm: bool) -> None:
    print(
        "From a far server.",
        f"Times are {TIME_LABEL}." if whole_vm else "Replays on this host.",
        flush=True,
    )
    os.environ["no_proxy"] = "127.0.0.1"
    if whole_vm:
        FAR.snapshot.parent.mkdir(exist_ok=True)
        prepare(folder / "far.thaw")
    else:
        shutil.copy(FAR.snapshot, folder)
    with contextlib.closing(Nginx(folder)) as server:
        measure(
            Proxy(server.port, ROUND_TRIP_S, BYTES_PER_S), folder, answer if whole_vm else replay
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1:] == ["vm"])
