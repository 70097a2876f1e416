"""`make bench FIRECRACKER=PATH`: the Python guest's time to an answer, under each of the two."""

import contextlib
import subprocess
import time
from pathlib import Path
from statistics import median
from typing import Any, Callable, Iterator

import qemu
from firecracker import Firecracker, program, version, wait_for_socket
from guest import (
    BUILD,
    PYTHON,
    TIME_LABEL,
    add_hot_set,
    boot,
    private_mib,
    scratch_folder,
    show,
    show_ratio,
    thaw,
)

ROUNDS = 11
EXAMPLE = program("uffd_on_demand_handler")

# Firecracker's guest has no virtio devices either. Both have a generation ID.
NO_VIRTIO = [f"--without={name}" for name in ("balloon", "rng", "vsock")]

# Milliseconds to the answer, from the start of the process and from the order to load; private MiB.
Times = tuple[float, float, float]


@contextlib.contextmanager
def handler(socket: Path, *command: Any) -> Iterator[Path]:
    socket.unlink(missing_ok=True)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        wait_for_socket(socket, process)
        yield socket
        process.terminate()


def serve(snapshot: Path, *options: Any) -> contextlib.AbstractContextManager[Path]:
    socket = snapshot.with_suffix(".sock")
    return handler(socket, BUILD / "thaw", "serve", snapshot, "--socket", socket, *options)


def restore(folder: Path, memory: Path, backend: str, request: str) -> Times:
    began = time.monotonic()
    with contextlib.closing(Firecracker(folder / "api")) as machine:
        ordered = time.monotonic()
        machine.load(folder / "vm.state", memory, backend)
        qemu.converse(machine.process, request + "\n", b"DONE")
        answered = time.monotonic()
        used_mib = private_mib(machine.process.pid)
    return (answered - began) * 1000, (answered - ordered) * 1000, used_mib


def prepare(folder: Path) -> None:
    with contextlib.closing(Firecracker(folder / "api")) as machine:
        machine.boot("python.cpio", 512)
        qemu.converse(machine.process, "", b"READY\r\n")
        machine.save(folder / "vm.state", folder / "vm.mem")
    served, trace = folder / "served.thaw", folder / "served.trace"
    thaw("import", folder / "vm.mem", "-o", served)
    with serve(served, "--record", trace) as socket:
        restore(folder, socket, "Uffd", PYTHON.recorded_request)
    thaw("pack", served, "-o", served, "--trace", trace)

    own = folder / "own.thaw"
    boot(PYTHON, own, "512M", *NO_VIRTIO)
    add_hot_set(PYTHON, own, own)
    thaw("cache", "--fill", own)


def measure(folder: Path, socket: Path) -> dict[str, list[Times]]:
    def under_firecracker(request: str, memory: Path, backend: str = "Uffd") -> Times:
        return restore(folder, memory, backend, request)

    def with_example(request: str) -> Times:
        with handler(folder / "example", EXAMPLE, folder / "example", folder / "vm.mem") as own:
            return under_firecracker(request, own)

    def under_thaw(request: str, *options: str) -> Times:
        began = time.monotonic()
        with qemu.start([BUILD / "thaw", "restore", folder / "own.thaw", *options]) as process:
            qemu.converse(process, request + "\n", b"DONE")
            answer_ms = (time.monotonic() - began) * 1000
            used_mib = private_mib(process.pid)
            process.kill()
        return answer_ms, answer_ms, used_mib

    cases: dict[str, Callable[[str], Times]] = {
        "Firecracker, file": lambda request: under_firecracker(request, folder / "vm.mem", "File"),
        "Firecracker, example handler": with_example,
        "Firecracker, thaw serve": lambda request: under_firecracker(request, socket),
        "thaw, private": lambda request: under_thaw(request, "--private"),
        "thaw, filled cache": under_thaw,
    }
    if not EXAMPLE.exists():
        print(f"There is no {EXAMPLE}, so the example handler is left out.")
        del cases["Firecracker, example handler"]
    requests = [f"report {region}" for region in range(20, 21 + ROUNDS)]
    rounds = [{name: case(request) for name, case in cases.items()} for request in requests]
    return {name: [times[name] for times in rounds[1:]] for name in cases}  # the first warms up


def main(folder: Path) -> None:
    print(f"Beside {version()}. Times are {TIME_LABEL}.", flush=True)
    prepare(folder)
    with serve(folder / "served.thaw") as socket:
        samples = measure(folder, socket)
    for which, start in enumerate(["the start of the process", "Firecracker's order to load"]):
        print(f"To the answer, from {start}, and private memory:")
        times = {name: median(sample[which] for sample in samples[name]) for name in samples}
        for name in times:
            low, high = (bound(sample[which] for sample in samples[name]) for bound in (min, max))
            used_mib = median(sample[2] for sample in samples[name])
            show(name, f"{times[name]:.0f} ms ({low:.0f} to {high:.0f}), {used_mib:.0f} MiB")
        peers = [name for name in times if name.startswith("Firecracker")]
        best = min(peers, key=times.__getitem__)
        pairs = [
            ("thaw, filled cache", "Firecracker, file"),
            ("thaw, filled cache", best),
            ("Firecracker, thaw serve", "Firecracker, example handler"),
        ]
        for ours, theirs in pairs:
            if theirs in times:
                show_ratio(f"{ours}, against {theirs}", times[ours], times[theirs])


if __name__ == "__main__":
    with scratch_folder() as scratch:
        main(scratch)
