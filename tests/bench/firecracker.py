"""Drives the Firecracker that FIRECRACKER names, through its API. The tests use this too."""

import http.client
import json
import os
import socket
import subprocess
import time
from pathlib import Path
from typing import Any, Optional

from guest import BUILD, CMDLINE

KERNEL_OPTIONS = f"console=ttyS0 reboot=k panic=-1 pci=off i8042.noaux i8042.nokbd {CMDLINE}"
START_LIMIT_S = 180


def program(name: str = "firecracker") -> Path:
    """The jailer and the example handler are looked for beside it."""
    main = Path(os.environ["FIRECRACKER"]).resolve()
    path = main.with_name(main.name.replace("firecracker", name))
    return path if path.exists() else main.parent / "examples" / name


def version() -> str:
    return subprocess.check_output([program(), "--version"], text=True).splitlines()[0]


def wait_for_socket(path: Path, process: "subprocess.Popen[bytes]") -> None:
    """Does not connect, since a handler would take us for its client."""
    deadline = time.monotonic() + START_LIMIT_S
    while not path.is_socket():
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"{process.args!r} does not listen")
        time.sleep(0.002)


class Firecracker:
    """Its console is on pipes. `command` may start it another way, with its API at `api`."""

    def __init__(self, api: Path, command: Optional[list[Any]] = None) -> None:
        api.unlink(missing_ok=True)
        self.process = subprocess.Popen(
            command or [program(), "--api-sock", api, "--level", "Error"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        wait_for_socket(api, self.process)
        self.connection = http.client.HTTPConnection("localhost")
        self.connection.sock = socket.socket(socket.AF_UNIX)
        self.connection.sock.settimeout(START_LIMIT_S)
        while self.connection.sock.connect_ex(str(api)) and self.process.poll() is None:
            time.sleep(0.002)

    def close(self) -> None:
        with self.process:
            self.process.kill()
        self.connection.close()

    def call(self, method: str, path: str, **body: object) -> Any:
        self.connection.request(method, path, json.dumps(body, default=str) if body else None)
        response = self.connection.getresponse()
        text = response.read()
        if response.status >= 300:
            raise RuntimeError(f"{method} {path}: {text!r}")
        return json.loads(text or "null")

    def boot(self, initrd: str, memory_mib: int, vcpus: int = 1, balloon: bool = False) -> None:
        self.call("PUT", "/machine-config", vcpu_count=vcpus, mem_size_mib=memory_mib)
        kernel, initramfs = BUILD / "images/vmlinux", BUILD / "images" / initrd
        source = {"kernel_image_path": kernel, "initrd_path": initramfs}
        self.call("PUT", "/boot-source", **source, boot_args=KERNEL_OPTIONS)
        if balloon:
            self.call(
                "PUT", "/balloon", amount_mib=0, deflate_on_oom=True, stats_polling_interval_s=1
            )
        self.call("PUT", "/actions", action_type="InstanceStart")

    def save(self, state: Path, memory: Path, kind: str = "Full") -> None:
        self.call("PATCH", "/vm", state="Paused")
        self.call(
            "PUT", "/snapshot/create", snapshot_type=kind, snapshot_path=state, mem_file_path=memory
        )

    def load(self, state: object, memory: object, backend: str = "Uffd", **more: object) -> None:
        source = {"backend_type": backend, "backend_path": memory}
        settings = {"snapshot_path": state, "mem_backend": source, "resume_vm": True, **more}
        self.call("PUT", "/snapshot/load", **settings)
