"""`make bench`: how the cost of unpacking grows, and a large image beside `umoci unpack`."""

import io
import os
import random
import shutil
import subprocess
import tarfile
import time
from pathlib import Path
from statistics import median

from guest import BUILD, scratch_folder, show, show_ratio

MIB, ROUNDS = 2**20, 3


def write_tar(path: Path, count: int, per_folder: int, size: int) -> None:
    """Half of each file can be compressed."""
    draw = random.Random(count).randbytes
    with tarfile.open(path, "w", format=tarfile.USTAR_FORMAT) as tar:
        for number in range(count):
            entry = tarfile.TarInfo(f"usr/{number // per_folder}/file-{number}")
            entry.size = size
            tar.addfile(entry, io.BytesIO(draw(size // 2) + draw(16) * (size // 32)))


def measure(*command: str | Path) -> tuple[float, float]:
    """Seconds, and MiB of memory."""
    os.sync()
    start = time.monotonic()
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert not status, command
    return time.monotonic() - start, usage.ru_maxrss / 1024


def unpack(source: Path) -> tuple[float, float]:
    disk = source.with_name("disk")
    disk.unlink(missing_ok=True)
    return measure(BUILD / "thaw", "make-guest", source, disk.with_name("boot"), "--disk", disk)


def one_folder(tar: Path) -> None:
    for count in 2_000, 20_000, 200_000:
        write_tar(tar, count, count, 64)
        seconds = median(unpack(tar)[0] for _ in range(ROUNDS))
        show(f"{count} files in one folder", f"{seconds:.2f} s")


def large_image(tar: Path) -> None:
    layout, bundle = tar.with_name("layout"), tar.with_name("bundle")
    write_tar(tar, 100_000, 100, 10_240)
    image = f"--image={layout}:a"
    for step in ["init", f"--layout={layout}"], ["new", image]:
        subprocess.run(["umoci", *step], check=True)
    subprocess.run(["umoci", "raw", "add-layer", image, tar], check=True)
    tar.unlink()
    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(unpack(layout))
        theirs.append(measure("umoci", "unpack", "--rootless", image, bundle)[0])
        shutil.rmtree(bundle)
    seconds = median(each for each, _ in ours)
    show_ratio("1 GB in 100,000 files, against umoci", seconds, median(theirs), "s")
    show("its memory", f"{max(memory for _, memory in ours):.0f} MiB")


if __name__ == "__main__":
    print("Unpacking, on this host.")
    with scratch_folder() as scratch:
        one_folder(scratch / "tar")
        large_image(scratch / "tar")
