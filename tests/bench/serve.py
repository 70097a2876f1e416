"""`make bench`: replays a real guest's trace against `thaw serve` and a one-page handler."""

import json
import select
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from guest import BUILD, PYTHON, show, thaw, trace_length

ROUNDS = 15

# How long a server is left alone after it starts, as a long-running one would have been.
SETTLE_SECONDS = 0.3


def replay(raw: Path, socket: Path) -> float:
    """Returns the milliseconds from the handshake to the last page."""
    with subprocess.Popen(
        [BUILD / "client", raw, "anonymous", "8"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as client:
        assert client.stdout
        region = {
            "base_host_virt_addr": int(client.stdout.readline()),
            "offset": 0,
            "size": raw.stat().st_size,
            "page_size": 4096,
        }
        answers = client.communicate(
            f"trace {PYTHON.trace}\nconnect {socket}\n" f"replay {json.dumps([region])}\n",
            timeout=60,
        )[0]
    if client.returncode:
        sys.exit("the replay read wrong bytes")
    return int(answers.split()[-1]) / 1e6


def measure(command: list[Any], raw: Path, socket: Path) -> float:
    with subprocess.Popen(command, stderr=subprocess.PIPE) as server:
        assert server.stderr
        server.stderr.readline()
        select.select([], [], [], SETTLE_SECONDS)
        elapsed_ms = replay(raw, socket)
        server.terminate()
    socket.unlink(missing_ok=True)
    return elapsed_ms


def main(folder: Path) -> None:
    raw, socket, stats = folder / "raw", folder / "socket", folder / "stats.json"
    thaw("export", PYTHON.snapshot, "-o", raw)
    touched = trace_length(PYTHON.trace)
    print(f"Replaying {touched} pages on this host, with the page cache warm.")
    theirs, ours, counts = [], [], []
    for _ in range(ROUNDS):
        theirs.append(measure([BUILD / "one-page-handler", raw, socket], raw, socket))
        ours.append(
            measure(
                [BUILD / "thaw", "serve", PYTHON.snapshot, "--socket", socket, "--stats", stats],
                raw,
                socket,
            )
        )
        counts.append(json.loads(stats.read_text()))
    faults = [count["demand_faults"] for count in counts]
    installed = max(count["pages_copied"] + count["pages_zeroed"] for count in counts)
    show(
        "serve: speed against one page a fault",
        f"{median(theirs) / median(ours):.1f}x ({median(ours):.1f} / {median(theirs):.1f} ms)",
    )
    show(
        "serve: demand faults",
        f"{median(faults) / touched:.2%} ({median(faults)}; worst run {max(faults)})",
    )
    show("serve: pages installed for each touched, worst run", f"{installed / touched:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
