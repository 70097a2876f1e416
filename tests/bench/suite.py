"""What the parts of `make bench-suite` share. docs/bench.md describes the suite."""

import json
import urllib.request
from pathlib import Path
from typing import Any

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
VM_SEEDS = range(60, 63)
POOL_SEEDS = range(70, 90)


def path_for(seed: int) -> str:
    return f"/run?seed={seed}"


def snapshot_of(function: str) -> Path:
    return FOLDER / f"{function}.thaw"


def traces_of(function: str) -> list[Path]:
    return [FOLDER / f"{function}-{seed}.trace" for seed in REPLAY_SEEDS]


def ask(port: int, seed: int) -> None:
    """The function checks its own answer, and an HTTP error is an exception here."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{path_for(seed)}", timeout=600) as answer:
        if json.load(answer)["seed"] != str(seed):
            raise RuntimeError(f"the answer is not for seed {seed}")


def store(function: str, part: str, results: Any) -> None:
    (FOLDER / f"{function}-{part}.json").write_text(json.dumps(results, indent=1))


def load(function: str, part: str) -> Any:
    return json.loads((FOLDER / f"{function}-{part}.json").read_text())
