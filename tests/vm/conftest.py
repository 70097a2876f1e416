import os
import shutil
import subprocess

import pytest

from harness import IMAGES, MISHAP, MONITOR, THAW, thaw
from machines import MIB, QUICK_BOOT, Machine, boot_arguments
from package import ordinary_user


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
        assert not MISHAP.search(machine.errors.read_text()), machine.story()


@pytest.fixture
def monitor(start):
    """Boots the tiny guest, and waits for its greeting."""

    def boot(*arguments, memory="64M", **options):
        machine = start("run", "--kernel", MONITOR, "--memory", memory, *arguments, **options)
        assert machine.answer() == 0
        return machine

    return boot


@pytest.fixture
def namespace():
    """Makes a network namespace, runs commands of `ip` there, and returns the way into it."""
    if os.geteuid():
        pytest.skip("making network namespaces takes root")
    names = []

    def make(*steps):
        names.append(f"thaw-test-{os.getpid()}-{len(names)}")
        subprocess.run(["ip", "netns", "add", names[-1]], check=True)
        script = "\n".join(steps).encode()
        subprocess.run(["ip", "-n", names[-1], "-batch", "-"], input=script, check=True)
        return ["ip", "netns", "exec", names[-1]]

    yield make
    for name in names:
        subprocess.run(["ip", "netns", "delete", name], check=True)


@pytest.fixture(scope="session")
def guest(tmp_path_factory):
    """A snapshot of Linux with a shell, and a copy-on-write disk."""
    folder = tmp_path_factory.mktemp("guest")
    path, disk = folder / "guest.thaw", folder / "disk.img"
    disk.write_bytes(bytes(8 * MIB))
    thaw(*boot_arguments(), "--disk", f"{disk},cow", "--snapshot", path, "--", "true")
    thaw("pack", path, "-o", path, "--compress", "lz4")
    return path


@pytest.fixture(scope="session")
def servers(guest):
    """That guest, with a shell on TCP port 23, an echo on 7, and /tmp on HTTP's port."""
    path = guest.with_name("servers.thaw")
    script = """
        nc -ll -p 23 -e sh & nc -ll -p 7 -e cat &
        cd /tmp; echo hello >index.html; httpd
        until [ $(netstat -ltn | grep -c LISTEN) = 3 ]; do usleep 10000; done
        until dmesg -c | grep -q 'virtual machine fork'; do usleep 10000; done
    """
    thaw("restore", guest, "--snapshot", path, "--", "sh", "-c", script)
    return path


@pytest.fixture(scope="session")
def user():
    with ordinary_user() as made:
        yield made


@pytest.fixture(scope="session")
def built(user):
    """What a user has built of guests/make-static-image's image, moved away from there."""
    shutil.copy(IMAGES / "static.tar", user.home / "my: app.tar")
    user.run(
        "thaw build 'my: app.tar' -o static.thaw --warm-up /cgi-bin/facts -e ADDED=more"
        f" --memory 128M --cmdline '{QUICK_BOOT}'"
    )
    (user.home / "my: app.tar").unlink()
    return (user.home / "static.thaw").rename(user.home / "moved.thaw")
