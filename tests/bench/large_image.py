"""`make bench`: an image of 2 GiB in a guest of 256 MiB, against one of 20 MiB."""

import hashlib
import random
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median

from guest import BUILD, TIME_LABEL, run_guest, scratch_folder, show, show_ratio, thaw

MIB = 2**20
ROUNDS = 21
CHECKED_MIB = 300  # more than the guest's RAM


def piece(number: int) -> bytes:
    """A MiB, of which half can be compressed."""
    return random.Random(number).randbytes(MIB // 2) + bytes([number % 255 + 1]) * (MIB // 2)


def build(folder: Path, size_mib: int) -> Path:
    root, snapshot = folder / "root", folder / f"{size_mib}.thaw"
    root.mkdir()
    with (BUILD / "images/shell.cpio").open("rb") as archive:
        subprocess.run(["cpio", "--quiet", "-id", "*bin*"], stdin=archive, cwd=root, check=True)
    with (root / "data").open("wb") as file:
        file.writelines(map(piece, range(size_mib)))
    thaw("build", root, "-o", snapshot, "--memory", "256M", "--", "true")
    shutil.rmtree(root)
    show(f"an image of {size_mib} MiB: its snapshot", f"{snapshot.stat().st_size / MIB:.0f} MiB")
    return snapshot


def main(folder: Path) -> None:
    print(f"Large images, {TIME_LABEL}.")
    snapshots = build(folder, 2048), build(folder, 20)
    times: list[list[float]] = [[], []]
    for _ in range(ROUNDS):
        for snapshot, samples in zip(snapshots, times):
            run = run_guest(folder, "restore", snapshot, "--", "echo", "up")
            samples.append(run.milliseconds("first_instruction"))
    show_ratio("first instruction: 2 GiB against 20 MiB", median(times[0]), median(times[1]))
    script = f"dd if=/data bs=1M skip={2048 - CHECKED_MIB} 2>/dev/null | md5sum"
    expected = hashlib.md5(b"".join(map(piece, range(2048 - CHECKED_MIB, 2048)))).hexdigest()
    if thaw("restore", snapshots[0], "--", "sh", "-c", script).split()[0] != expected:
        sys.exit("The guest read other bytes than its image has.")
    show(f"the last {CHECKED_MIB} MiB of the large image, as its guest reads them", "right")


if __name__ == "__main__":
    with scratch_folder() as scratch:
        main(scratch)
