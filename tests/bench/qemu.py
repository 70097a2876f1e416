"""The Python guest under QEMU with KVM, saved and restored by QEMU's own migration to a file."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from guest import BUILD, CMDLINE, PYTHON

# Its leanest machine, with no device but the serial port, which is what thaw gets too.
COMMAND: list[Any] = [
    "qemu-system-x86_64",
    "-machine",
    "microvm,accel=kvm,pit=off,pic=off,rtc=off",
    "-cpu",
    "host",
    "-nodefaults",
    "-no-user-config",
    "-display",
    "none",
    "-no-reboot",
    "-chardev",
    "stdio,id=console,signal=off",
    "-serial",
    "chardev:console",
    "-kernel",
    BUILD / "images/vmlinux",
    "-initrd",
    BUILD / "images/python.cpio",
    "-append",
    f"console=ttyS0 panic=-1 {CMDLINE}",
]


def start(command: list[Any], *fds: int) -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, pass_fds=fds
    )


def converse(process: "subprocess.Popen[bytes]", request: str, ending: bytes) -> None:
    assert process.stdin and process.stdout
    process.stdin.write(request.encode())
    printed = b""
    while ending not in printed:
        more = process.stdout.read(4096)
        if not more:
            sys.exit(f"{printed.decode(errors='replace')}\nno {ending!r} from {process.args!r}")
        printed += more


class Monitor:
    """A QMP client."""

    def __init__(self, connection: socket.socket, process: "subprocess.Popen[bytes]") -> None:
        self.socket, self.process = connection, process
        self.replies = self.socket.makefile()
        self.call("qmp_capabilities")

    def wait_for(self, *keys: str) -> Any:
        while True:
            message = json.loads(self.replies.readline())
            if message.keys() & keys or message.get("event") in keys:
                return message

    def call(self, command: str, *fds: int, **arguments: object) -> Any:
        message = json.dumps({"execute": command, "arguments": arguments})
        socket.send_fds(self.socket, [message.encode()], fds)
        return self.wait_for("return", "error")["return"]


class Qemu(Monitor):
    def __init__(self, *arguments: object, memory: str = "1G", fds: tuple[int, ...] = ()) -> None:
        ours, theirs = socket.socketpair()
        monitor = ["-chardev", f"socket,id=qmp,fd={theirs.fileno()}", "-mon", "qmp,mode=control"]
        process = start([*COMMAND, "-m", memory, *monitor, *arguments], theirs.fileno(), *fds)
        theirs.close()
        super().__init__(ours, process)


def save(path: Path, request: str) -> None:
    """Boots the guest, sends it a request, and saves it."""
    qemu = Qemu()
    with qemu.process, path.open("wb") as file:
        converse(qemu.process, "", b"READY\r\n")
        converse(qemu.process, request + "\n", b"DONE\r\n")
        qemu.call("migrate-set-parameters", **{"max-bandwidth": 2**40})
        qemu.call("getfd", file.fileno(), fdname="file")
        # Saved while it runs, so that it is running again once it has been restored.
        qemu.call("migrate", uri="fd:file")
        while (status := qemu.call("query-migrate")["status"]) != "completed":
            if status == "failed":
                sys.exit("QEMU could not save the guest")
            time.sleep(0.2)
        qemu.process.kill()


def time_answer(process: "subprocess.Popen[bytes]", began: float) -> float:
    with process:
        converse(process, PYTHON.measured_request + "\n", b"DONE")
        elapsed = time.monotonic() - began
        process.kill()
    return elapsed * 1000


def time_thaw(path: Path, options: str) -> tuple[float, float]:
    """Milliseconds from the start of the process to the answer, and to its exit."""
    began = time.monotonic()
    with start([BUILD / "thaw", "restore", path, "--exit-on", "DONE", *options.split()]) as process:
        converse(process, PYTHON.measured_request + "\n", b"DONE")
        answered = time.monotonic()
        process.wait()
        return (answered - began) * 1000, (time.monotonic() - began) * 1000


def time_restore(path: Path) -> float:
    """The request waits until the guest runs, since loading overwrites the serial port's input."""
    with path.open("rb") as file:
        began = time.monotonic()
        qemu = Qemu("-incoming", "defer", fds=(file.fileno(),))
        qemu.call("migrate-incoming", uri=f"fd:{file.fileno()}")
        qemu.wait_for("RESUME")
        return time_answer(qemu.process, began)
