"""`make bench`: how long `virsh restore` takes, for a small guest and a large one."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from guest import PYTHON, TIME_LABEL, add_hot_set, boot, fill, show_ratio, thaw

ROUNDS = 7
VIRSH = str(shutil.which("virsh"))


def virsh(*arguments: object) -> float:
    began = time.monotonic()
    subprocess.run([VIRSH, "--quiet", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    return (time.monotonic() - began) * 1000


def main(folder: Path) -> None:
    print(f"libvirt. Times are {TIME_LABEL}.", flush=True)
    times: dict[str, list[float]] = {"256M": [], "2G": []}
    for memory in times:
        boot(PYTHON, folder / memory, memory)
        if memory == "2G":
            fill(folder / memory, 850)  # with the kernel and Python, half
        add_hot_set(PYTHON, folder / memory, folder / memory)
        thaw("libvirt", "restore", folder / memory, "--name", memory)
        virsh("save", memory, folder / f"{memory}.sav")
    for _ in range(ROUNDS):
        for memory, samples in times.items():
            samples.append(virsh("restore", folder / f"{memory}.sav"))
            virsh("destroy", memory)
    show_ratio(
        "virsh restore, 2 GiB half full against 256 MiB", median(times["2G"]), median(times["256M"])
    )


def run_as_a_user() -> None:
    """With a session daemon of its own. That ends with this process, and its namespace."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.update(
            HOME=scratch, XDG_RUNTIME_DIR=scratch, LIBVIRT_DEFAULT_URI="qemu:///session"
        )
        os.environ["PATH"] = scratch  # with no QEMU, which libvirt would take long to probe
        for name in "XDG_CONFIG_HOME", "XDG_CACHE_HOME":
            os.environ.pop(name, None)
        settings = Path(scratch, ".config/libvirt/qemu.conf")
        settings.parent.mkdir(parents=True)
        settings.write_text('stdio_handler = "file"\nmax_core = 0\n')
        main(Path(scratch))


if __name__ == "__main__":
    if sys.argv[1:] == ["inside"]:
        run_as_a_user()
    else:
        apart = ["--map-user=1", "--map-group=1", "--net", "--pid", "--mount-proc", "--kill-child"]
        reaper = ["bash", "-c", '"$@"; exit', "-"]  # libvirt would wait for zombies to go
        os.execvp("unshare", ["unshare", *apart, *reaper, sys.executable, "-B", __file__, "inside"])
