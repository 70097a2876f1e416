"""Usage: suite_build.py FUNCTION

Builds a function of the suite, and records requests that it has not seen, for the replays.
"""

import shutil
import sys
from pathlib import Path

import suite
from guest import BUILD, CMDLINE, scratch_folder, thaw
from pools import serving


def build(function: str, snapshot: Path, *more: str) -> None:
    warm_ups = [f"--warm-up={suite.path_for(seed)}" for seed in suite.WARM_UP_SEEDS]
    options = ["--wait", 600, "--cmdline", CMDLINE, *warm_ups, *more]
    thaw("build", BUILD / f"images/{function}.tar", "-o", snapshot, *options)


def main(function: str, folder: Path) -> None:
    snapshot = folder / "app.thaw"
    build(function, snapshot)
    suite.FOLDER.mkdir(exist_ok=True)
    for seed, path in zip(suite.REPLAY_SEEDS, suite.traces_of(function)):
        trace = folder / path.name
        with serving("restore", snapshot, "--record", trace, port=suite.PORT) as guest:
            suite.ask(guest.port, seed)
        shutil.copy(trace, path)
    shutil.copy(snapshot, suite.snapshot_of(function))
    print(f"Built {function}.")


if __name__ == "__main__":
    with scratch_folder() as scratch:
        main(sys.argv[1], scratch)
