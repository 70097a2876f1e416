import subprocess

import pytest

from harness import MONITOR, THAW
from machines import Machine


@pytest.fixture(scope="session", autouse=True)
def host_can_run_guests():
    doctor = subprocess.run([THAW, "doctor"], capture_output=True, text=True)
    if doctor.returncode:
        pytest.skip(f"no usable KVM or userfaultfd; use images/lab:\n{doctor.stdout}")


@pytest.fixture
def start(folder):
    """Starts thaw with some arguments, and ends it with the test."""
    machines = []

    def start(*arguments, **options):
        machines.append(Machine(f"vm{len(machines)}", *arguments, **options))
        return machines[-1]

    yield start
    for machine in machines:
        with machine.process:
            machine.process.kill()
        assert "Sanitizer" not in machine.errors.read_text(), machine.story()


@pytest.fixture
def monitor(start):
    """Boots the tiny guest, and waits for its greeting."""

    def boot(*arguments, memory="64M"):
        machine = start("run", "--kernel", MONITOR, "--memory", memory, *arguments)
        assert machine.answer() == 0
        return machine

    return boot
