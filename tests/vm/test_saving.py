"""Whatever happens to a VM that is writing, the old file stays whole, and so do its inputs."""

import gzip
import json
import os
import signal
import struct
import subprocess
from pathlib import Path

import pytest

from accidents import fill_everywhere, kill_everywhere
from harness import MONITOR, THAW, TIME_LIMIT, inspect, refused, thaw
from machines import MIB
from second_reader import Snapshot
from virtio import Disk

pytestmark = pytest.mark.suite("changes")

DATA, SIZE = 16 * MIB, 2 * MIB


@pytest.fixture
def base(monitor):
    machine = monitor()
    machine.ask("f", DATA, SIZE, 1)
    path = machine.save("base")
    machine.stop()
    Path("out").mkdir()
    return path


def is_whole(path):
    """A snapshot, statistics or a trace."""
    data = path.read_bytes()
    if data.startswith(b"THAWSNAP"):
        return Snapshot(path).block_of(DATA // 4096) and thaw("verify", path)
    if data.startswith(b"{"):
        return json.loads(data)
    return data.endswith(b"\n%d w\n" % (DATA // 4096))


def restore_and_write(prefix, *options):
    command = [*prefix, THAW, "restore", "base", *options]
    order = b"w%x 5 0\n" % DATA
    return subprocess.run(command, input=order, capture_output=True, timeout=TIME_LIMIT)


def test_a_vm_that_is_killed_at_any_point_of_its_end_leaves_old_or_whole_files(base):
    outputs = [Path("out", name) for name in ("snapshot", "stats", "record")]
    options = [word for path in outputs for word in (f"--{path.name}", path)]

    def attempt(prefix):
        status = restore_and_write(prefix, *options, "--snapshot-on", "=").returncode
        assert status in (0, -signal.SIGKILL)
        return not status

    kill_everywhere(attempt, outputs, is_whole, calls=["pwrite64", "fsync", "renameat"])


def test_a_vm_that_is_killed_at_any_point_of_a_live_diff_leaves_the_old_file(base, start):
    def attempt(prefix):
        machine = start("restore", base, prefix=prefix)
        machine.ask("f", DATA, SIZE, 2)
        command = [THAW, "snapshot", machine.control, "-o", "out/a", "--diff", "--live"]
        if subprocess.run(command, capture_output=True, timeout=TIME_LIMIT).returncode:
            machine.finish(-signal.SIGKILL)
            return False
        machine.stop()
        return True

    kill_everywhere(attempt, [Path("out/a")], is_whole, calls=["pwrite64", "fsync", "renameat"])


def test_a_disk_that_fills_at_any_point_of_a_save_costs_no_change(base, start, small_disk):
    machine, output = start("restore", base), small_disk / "a"
    for seed, options in enumerate([["--diff", "--live"], []]):
        machine.ask("f", DATA, SIZE, seed)

        def attempt():
            command = [THAW, "snapshot", machine.control, "-o", output, *options]
            done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT)
            return done.returncode and done.stderr

        fill_everywhere(attempt, output, is_whole)
        assert start("restore", output).ask("r", DATA + MIB) == DATA + MIB + seed
        (small_disk / "filler").unlink()


@pytest.mark.parametrize("option", ["--stats", "--record"])
def test_a_report_that_finds_no_room_leaves_the_old_one(base, small_disk, option):
    def attempt():
        return restore_and_write([], option, small_disk / "a", "--exit-on", "=").stderr.decode()

    fill_everywhere(attempt, small_disk / "a", is_whole)


def test_a_failed_save_leaves_the_guest_running_and_the_old_file_whole(monitor, small_disk):
    old = small_disk / "old.thaw"
    machine = monitor("--snapshot", old, "--snapshot-on", "z")
    before = machine.save(old).read_bytes()
    (small_disk / "filler").write_bytes(bytes(MIB - os.stat(old).st_blocks * 512))

    assert "free some space" in refused("snapshot", machine.control, "-o", old)
    assert "check the path" in refused("snapshot", machine.control, "-o", "no/such")
    machine.ask("z", 1)
    assert old.read_bytes() == before and len(list(small_disk.iterdir())) == 2
    assert inspect(machine.save("elsewhere"))["machine"]["vcpus"] == 1
    thaw("stop", machine.control)
    assert "the guest goes on" in machine.finish(1)


def test_a_console_that_finds_no_room_does_not_stop_the_guest(small_disk):
    (small_disk / "filler").write_bytes(bytes(MIB))
    run = ["run", "--kernel", MONITOR, "--console", small_disk / "log"]
    said = thaw(*run, "--snapshot", "a", "--snapshot-on", "z", input=b"z1 0 0\n").stderr
    assert said.count(b"dropped until there is room") == 1 and inspect("a")["machine"]


def test_no_output_may_harm_a_parent_of_the_guest_s_snapshot(base, start):
    before, machine = base.read_bytes(), start("restore", base)
    machine.ask("x")
    thaw("snapshot", machine.control, "-o", "diff", "--diff")
    assert "choose another name" in refused("snapshot", machine.control, "-o", base)
    machine.stop()
    for options in ["--stats"], ["--record"], ["--console"], ["--snapshot-on", "=", "--snapshot"]:
        assert "choose another name" in refused("restore", "diff", *options, base)
    for tracking in "off", "uffd":
        machine = start("restore", "diff", "--track-writes", tracking, "--stats", "stats")
        machine.ask("x")
        machine.save("whole")
        for path in base, "stats":
            assert "choose another name" in refused("snapshot", machine.control, "-o", path)
        machine.stop()
    assert base.read_bytes() == before


def test_the_name_of_a_parent_that_was_removed_is_free(monitor):
    machine = monitor()
    machine.ask("x")
    parent = machine.save("parent")
    thaw("snapshot", machine.control, "-o", "diff", "--diff")
    parent.unlink()
    assert inspect(machine.save(parent))["parent"] is None


def test_a_compressed_image_of_libvirt_s_is_restored_and_can_be_a_parent(base):
    header = b"LibvirtQemudSave" + struct.pack("<4I60x", 2, 0, 0, 1)
    Path("saved").write_bytes(header + gzip.compress(base.read_bytes()))
    restore = ["restore", "saved", "--snapshot", "next", "--snapshot-on", "z"]
    thaw(*restore, "--diff", input=b"z1 0 0\n")
    assert Path(inspect("next")["parent"]).name == "saved"
    thaw("verify", "next")


def test_no_output_may_replace_another_guest_s_disk_and_an_experiment_writes_to_none(base, monitor):
    image = Path("disk")
    image.write_bytes(bytes(MIB))
    machine = monitor("--disk", image)
    assert "is in use" in refused("export", base, "-o", image)
    machine.ask("w", DATA, 1)
    disk = Disk(machine)
    disk.begin(Disk.STORE, 0, DATA, 512, kick=False)
    thaw("pause", machine.control)
    path = machine.save("a")
    machine.stop()
    before = image.stat().st_mtime_ns
    request = ["--request", "z10000000 0 0\ne1 0 0\n?", "--exit-on", "?"]
    thaw("bench", path, *request, "--runs", 1, "--strategies", "default")
    assert image.stat().st_mtime_ns == before
