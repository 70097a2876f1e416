"""What the parts of `make bench-suite` share. docs/bench.md describes the suite."""

import json
import socket
import time
from pathlib import Path
from typing import Any, Iterable

from guest import BUILD

FOLDER = BUILD / "suite"
PORT = 8080

SOURCES = BUILD.parent / "images/functions"
FUNCTIONS = sorted(path.stem for path in SOURCES.glob("*.[pj][ys]") if path.stem != "serve")

# thaw is tuned on these, and judged by the rest.
TUNED_ON = ["aes", "matmul", "orders", "thumbnail"]

# A build is warmed up with the first. The others are new to its guest and to its hot set.
WARM_UP_SEEDS = range(1, 7)
REPLAY_SEEDS = range(50, 53)
VM_SEEDS = range(60, 65)
POOL_SEEDS = range(70, 100)


def path_for(seed: int) -> str:
    return f"/run?seed={seed}"


def snapshot_of(function: str) -> Path:
    return FOLDER / f"{function}.thaw"


def traces_of(function: str) -> list[Path]:
    return [FOLDER / f"{function}-{seed}.trace" for seed in REPLAY_SEEDS]


def request_for(seed: int) -> bytes:
    return f"GET {path_for(seed)} HTTP/1.0\r\n\r\n".encode()


def read_answer(lines: Iterable[bytes], seed: int) -> None:
    """The function checks its own answer, and gives no seed with an error."""
    answer = json.loads(next((line for line in lines if line.startswith(b"{")), b"{}"))
    if answer.get("seed") != str(seed):
        raise RuntimeError(f"{answer} is not the answer for seed {seed}")


def ask(port: int, seed: int) -> float:
    """Returns the milliseconds to the answer. To close the connection starts a pool's rewind."""
    began = time.monotonic()
    with socket.create_connection(("127.0.0.1", port), 600) as connection:
        connection.sendall(request_for(seed))
        read_answer(connection.makefile("rb"), seed)
        return (time.monotonic() - began) * 1000


def store(function: str, part: str, results: Any) -> None:
    (FOLDER / f"{function}-{part}.json").write_text(json.dumps(results, indent=1))


def load(function: str, part: str) -> Any:
    return json.loads((FOLDER / f"{function}-{part}.json").read_text())
