"""`thaw serve` is the page fault handler of a real Firecracker, which FIRECRACKER names."""

import contextlib
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from firecracker import Firecracker, program, wait_for_socket
from harness import THAW, TIME_LIMIT, inspect, thaw, wait_until
from machines import Console
from manual import follow

pytestmark = pytest.mark.suite("firecracker")

JAILED_USER = 4711
FILL = (
    "yes | head -c 1000000 >/tmp/y; for n in $(seq 60); do echo /tmp/y; done | xargs cat >/tmp/b;"
    "stat -c %s /tmp/b"
)


class Guest(Firecracker, Console):
    def __init__(self, *arguments):
        Firecracker.__init__(self, *arguments)
        Console.__init__(self, self.process.stdin, self.process.stdout)

    def checksum(self):
        return re.search(r"\w{32}", self.shell("md5sum /tmp/a"))[0]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A full snapshot of 2 vCPUs and a balloon. Its free memory has held data."""
    if not os.environ.get("FIRECRACKER"):
        pytest.skip("this takes a Firecracker: make test-firecracker FIRECRACKER=PATH")
    folder = tmp_path_factory.mktemp("firecracker")
    with contextlib.closing(Guest(folder / "api")) as guest:
        guest.boot("probe.cpio", 256, vcpus=2, balloon=True)
        guest.expect("BusyBox v")
        guest.shell("head -c 4000000 /dev/urandom >/tmp/a")
        assert guest.shell(f"{FILL}; wc -c </tmp/a; rm /tmp/b").split() == ["60000000", "4000000"]
        checksum = guest.checksum()
        guest.save(folder / "vm.state", folder / "vm.mem")
    thaw("import", folder / "vm.mem", "-o", folder / "vm.thaw")
    return folder, checksum


@pytest.fixture
def checksum(saved):
    """Of the guest's data. The snapshot is in the test's folder."""
    for name in "vm.state", "vm.mem", "vm.thaw":
        os.link(saved[0] / name, name)
    return saved[1]


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(stack):
    def start(snapshot, *options, socket="uffd.sock"):
        Path(socket).unlink(missing_ok=True)
        command = [THAW, "serve", snapshot, "--socket", socket, "--stats", "stats.json", *options]
        server = stack.enter_context(subprocess.Popen(command))
        stack.callback(server.terminate)
        wait_for_socket(Path(socket), server)
        return server

    return start


@pytest.fixture
def launch(stack):
    def start(api="api", command=None):
        return stack.enter_context(contextlib.closing(Guest(Path(api), command)))

    return start


def stop(server):
    server.terminate()
    assert server.wait(TIME_LIMIT) == 0
    return json.loads(Path("stats.json").read_text())


def make_jail(root):
    """Firecracker's releases are static. One that is not needs its libraries there."""
    root.mkdir(parents=True)
    listed = subprocess.run(["ldd", program()], capture_output=True, text=True).stdout
    for library in re.findall(r"(/\S+) \(0x", listed):
        (root / library[1:]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(library, root / library[1:])
    return root


def test_the_guide_works_as_printed_and_its_diff_is_the_same_guest(checksum, folder, serve, launch):
    Path("bin").mkdir()
    for name in "firecracker", "jailer":
        shutil.copy(program(name), f"bin/{name}")
    make_jail(Path("jail/firecracker/vm1/root"))
    path = f"{folder}/bin:{THAW.parent}:/usr/bin"
    printed = follow("docs/serve.md", folder, having="Firecracker", PATH=path)
    assert printed.count('"state":"Running"') == 3 and inspect("vm.thaw")["hot_pages"]
    assert inspect("diff.thaw")["inherited_pages"] > inspect("diff.thaw")["data_pages"] > 0
    serve("diff.thaw")
    guest = launch()
    guest.load("diff.state", "uffd.sock")
    assert guest.checksum() == checksum


def test_clones_keep_their_writes_apart_and_outlast_their_server(checksum, serve, launch):
    server = serve("vm.thaw")
    clones = [launch(f"api{number}") for number in range(3)]
    for clone in clones:
        clone.load("vm.state", "uffd.sock")
    clones[0].shell("echo changed | dd of=/tmp/a conv=notrunc")
    assert [clone.checksum() == checksum for clone in clones[:2]] == [False, True]
    stats = stop(server)
    assert stats["clients"] == 3 and stats["demand_faults"] and not stats["worker_restarts"]
    assert clones[2].checksum() == checksum


def test_a_diff_has_what_a_served_guest_wrote_and_what_it_never_loaded(checksum, serve, launch):
    server, guest = serve("vm.thaw"), launch()
    guest.load("vm.state", "uffd.sock", track_dirty_pages=True)
    written = guest.shell("head -c 1000000 /dev/urandom | tee /tmp/c | md5sum")
    guest.save("diff.state", "diff.mem", "Diff")
    guest.close()
    stop(server)
    thaw("import", "diff.mem", "--parent", "vm.thaw", "-o", "diff.thaw")
    serve("diff.thaw")
    guest = launch()
    guest.load("diff.state", "uffd.sock")
    assert guest.shell("md5sum </tmp/c") == written and guest.checksum() == checksum


@pytest.mark.parametrize("prefetch", ["none", "all"])
def test_a_balloon_inflates_during_the_restore_and_gives_zeros_back(
    checksum, serve, launch, prefetch
):
    server, guest = serve("vm.thaw", "--prefetch", prefetch), launch()
    guest.load("vm.state", "uffd.sock", resume_vm=False)
    guest.call("PATCH", "/balloon", amount_mib=100)
    guest.call("PATCH", "/vm", state="Resumed")
    assert guest.checksum() == checksum
    wait_until(lambda: guest.call("GET", "/balloon/statistics")["actual_mib"] == 100)
    guest.save("inflated.state", "inflated.mem")
    # What the guest had freed was 60 MiB of this. A server that missed a removal gives it back.
    page = b"y\n" * 2048
    before, after = (Path(name).read_bytes().count(page) for name in ("vm.mem", "inflated.mem"))
    assert after < before / 2
    guest.call("PATCH", "/vm", state="Resumed")
    guest.call("PATCH", "/balloon", amount_mib=0)
    assert guest.shell(FILL) == "60000000" and guest.checksum() == checksum
    assert not stop(server)["worker_restarts"]


def test_a_jailed_firecracker_of_another_user_is_served(checksum, serve, launch):
    if os.geteuid():
        pytest.skip("the jailer takes root")
    root = make_jail(Path("jail") / program().name / "vm1/root")
    os.chmod(shutil.copy("vm.state", root), 0o644)
    serve("vm.thaw", "--socket-mode", "666", socket=root / "uffd.sock")
    who = ["--uid", str(JAILED_USER), "--gid", str(JAILED_USER)]
    place = ["--id", "vm1", "--exec-file", program(), "--chroot-base-dir", "jail"]
    command = [program("jailer"), *who, *place, "--", "--level", "Error"]
    guest = launch(root / "run/firecracker.socket", command)
    guest.load("vm.state", "uffd.sock")
    assert guest.checksum() == checksum
    assert f"Uid:\t{JAILED_USER}\t" in Path(f"/proc/{guest.process.pid}/status").read_text()
