"""`make bench-suite FIRECRACKER=PATH`: each function under thaw and under Firecracker, in turns.

The two have the same kernel, image and warm-up, and get each request through vsock from one client.
Takes names, as suite_guests.py.
"""

import contextlib
import shutil
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import suite
from firecracker import START_LIMIT_S, Firecracker, version, wait_for_socket
from guest import BUILD, TIME_LABEL, private_mib, scratch_folder, thaw

TUNNEL_PORT = 1022
QUIET_S = 8  # as `thaw build` waits for its guest to go quiet


def ask(vsock: Path, seed: int) -> None:
    """Tries again while the guest is booting, or resetting its connections after a restore."""
    deadline = time.monotonic() + START_LIMIT_S
    while time.monotonic() < deadline:
        with socket.socket(socket.AF_UNIX) as tunnel, contextlib.suppress(ConnectionError):
            tunnel.settimeout(START_LIMIT_S)
            tunnel.connect(str(vsock))
            tunnel.sendall(b"CONNECT %d\n" % TUNNEL_PORT)
            lines = tunnel.makefile("rb")
            if lines.readline().startswith(b"OK"):
                destination = struct.pack("<HH", suite.PORT, START_LIMIT_S)
                tunnel.sendall(destination + suite.request_for(seed))
                suite.read_answer(lines, seed)
                return
        time.sleep(0.01)
    raise RuntimeError(f"nothing answers on {vsock}")


def prepare(function: str, folder: Path) -> None:
    initrd, disk = folder / "boot.cpio", folder / "root.img"
    make_guest = [BUILD.parent / "images/make-guest", BUILD / f"images/{function}.tar"]
    subprocess.run([*make_guest, initrd, "--disk", disk], check=True, capture_output=True)
    (folder / "vsock").unlink(missing_ok=True)
    with contextlib.closing(Firecracker(folder / "api")) as machine:
        drive = {"path_on_host": disk, "is_root_device": False, "is_read_only": True}
        machine.call("PUT", "/drives/root", drive_id="root", **drive)
        machine.call("PUT", "/vsock", guest_cid=3, uds_path=folder / "vsock")
        machine.boot(str(initrd), 512)
        time.sleep(QUIET_S)
        for seed in suite.WARM_UP_SEEDS:
            ask(folder / "vsock", seed)
        time.sleep(QUIET_S)
        machine.save(folder / "vm.state", folder / "vm.mem")


def finish(process: "subprocess.Popen[bytes]", vsock: Path, seed: int, began: float) -> Any:
    ask(vsock, seed)
    return {"ms": (time.monotonic() - began) * 1000, "private_mib": private_mib(process.pid)}


def under_firecracker(folder: Path, seed: int) -> Any:
    (folder / "vsock").unlink(missing_ok=True)
    began = time.monotonic()
    with contextlib.closing(Firecracker(folder / "api")) as machine:
        machine.load(folder / "vm.state", folder / "vm.mem", "File")
        return finish(machine.process, folder / "vsock", seed, began)


def under_thaw(snapshot: Path, seed: int) -> Any:
    vsock = snapshot.with_suffix(".vsock")
    command: list[Any] = [BUILD / "thaw", "restore", snapshot, "--vsock", vsock]
    began = time.monotonic()
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
        try:
            wait_for_socket(vsock, process)
            return finish(process, vsock, seed, began)
        finally:
            process.terminate()


def measure(function: str, folder: Path) -> None:
    snapshot = Path(shutil.copy(suite.snapshot_of(function), folder))
    prepare(function, folder)
    thaw("cache", "--fill", snapshot)
    rounds = [
        {"firecracker": under_firecracker(folder, seed), "thaw": under_thaw(snapshot, seed)}
        for seed in suite.VM_SEEDS
    ]
    suite.store(function, "firecracker", {"version": version(), "rounds": rounds})
    thaw("cache", "--clear")
    for path in snapshot, folder / "vm.mem", folder / "root.img":
        path.unlink()


if __name__ == "__main__":
    with scratch_folder() as scratch:
        for name in sys.argv[1:] or suite.FUNCTIONS:
            print(f"{name} beside {version()}, {TIME_LABEL}.", flush=True)
            measure(name, scratch)
