"""Diffs and live snapshots."""

import os
import struct
from pathlib import Path

import pytest

from harness import inspect, ready_for, refused, thaw, wait_until
from machines import MIB
from second_reader import Snapshot
from virtio import WRITE, Disk, Driver

pytestmark = pytest.mark.suite("changes")

DATA = 32 * MIB
MSR_KVM_WALL_CLOCK = 0x4B564D00
HAS_ASYNCHRONOUS_PROTECTION = tuple(map(int, os.uname().release.split(".")[:2])) >= (6, 7)


def save(machine, path, *options):
    thaw("snapshot", machine.control, "-o", path, *options)
    return Path(path)


def check_diff(machine, path, *options):
    """Takes a diff, and checks it against a whole snapshot of the same instant."""
    thaw("pause", machine.control)
    diff, whole = Snapshot(save(machine, path, "--diff", *options)), Snapshot(
        save(machine, f"{path}.whole")
    )
    thaw("resume", machine.control)
    assert diff.ram() == whole.ram()
    return inspect(path)


@pytest.mark.parametrize("tracking", ["uffd", "kvm"])
@pytest.mark.parametrize("how", ["booted", "lazy", "--share", "filled"])
@pytest.mark.also("old-kernel", how=["lazy", "filled"], tracking=["uffd"])
def test_a_diff_has_the_writes_of_vcpus_kvm_and_devices_and_what_was_freed(
    monitor, start, how, tracking
):
    machine = monitor("--track-writes", tracking)
    machine.ask("f", DATA, 16 * MIB, 1)
    rng, balloon = Driver(machine, slot=1), Driver(machine, slot=2, queue=2, ring=17 * MIB)
    machine.save("base")
    if how != "booted":
        machine = start("restore", "base", "--track-writes", tracking, *ready_for(how, "base"))
        rng.machine = balloon.machine = machine

    wanted = tracking if HAS_ASYNCHRONOUS_PROTECTION else "kvm"
    for round in range(2):
        spot = DATA + round * 8 * MIB
        machine.ask("s", spot, 2 * MIB)  # only KVM may count reads
        machine.ask("w", spot + 4096, 5)
        machine.ask("w", spot + 3 * MIB, 6)  # not loaded until now
        machine.ask("w", 56 * MIB + round * 4 * MIB, 7)  # never touched until now
        machine.ask("M", MSR_KVM_WALL_CLOCK, spot + 8192)
        rng.offer((spot + 3 * 4096, 8, WRITE))
        rng.wait()
        balloon.offer((spot + MIB, MIB, WRITE), (spot + 6 * MIB, MIB, WRITE))
        balloon.wait()
        assert machine.ask("r", spot + MIB) == 0
        facts = check_diff(machine, f"diff{round}")
        assert 5 <= facts["data_pages"] < (32 if wanted == "uffd" else 600)
        assert facts["zero_pages"] >= 512
    assert machine.stats()["write_tracking"] == wanted


def test_a_chain_of_16_diffs_restores_lazily_and_packs_flat(monitor, start):
    machine = monitor()
    machine.ask("f", DATA, 16 * MIB, 1)
    Path("sub").mkdir()
    machine.save("0")
    for n in range(1, 16):
        machine.ask("w", DATA + n * MIB, n)
        save(machine, f"sub/{n}", "--diff")
    thaw(
        "restore",
        "sub/15",
        "--snapshot",
        "16",
        "--diff",
        "--snapshot-on",
        "=",
        input=b"w2000000 10 0\n",
    )
    thaw("pack", "16", "-o", "flat")
    assert inspect("16")["parent"].endswith("sub/15") and inspect("flat")["parent"] is None
    for path in "16", "flat":
        restored = start("restore", path)
        restored.expect("[0-9a-f]{16}\n")
        assert restored.ask("r", DATA) == 16 and restored.stats()["pages_copied"] < 2048
        assert [restored.ask("r", DATA + n * MIB) for n in range(1, 16)] == list(range(1, 16))


def test_a_diff_needs_its_parent_and_one_that_fails_loses_no_change(monitor, small_disk):
    machine = monitor()
    diff = ["snapshot", machine.control, "--diff", "-o"]
    assert "take a whole one first" in refused(*diff, "a")
    monitor().save("other")
    machine.save("base")
    machine.ask("w", DATA, 5)
    assert "cannot overwrite" in refused(*diff, "base")
    (small_disk / "filler").write_bytes(bytes(MIB))
    for options in [], ["--live"]:
        assert "No space" in refused(*diff, small_disk / "a", *options)
    Path("base").rename("moved")
    assert "not the guest's last snapshot" in refused(*diff, "a", "--parent", "other")
    check_diff(machine, "a", "--parent", "moved")
    Path("other").rename("moved")
    assert "a diff of another snapshot" in refused("restore", "a")
    untracked = monitor("--track-writes", "off")
    for option in "--diff", "--live":
        assert "needs writes to be tracked" in refused(
            "snapshot", untracked.control, "-o", "b", option
        )


def write_and_save(machine, value, name):
    """Returns what the command said."""
    machine.ask("w", DATA + 8 * value, value)
    return thaw("snapshot", machine.control, "-o", name, "--diff").stderr.decode()


@pytest.mark.parametrize("how", ["--private", "filled"])
@pytest.mark.parametrize("name", ["point", "one"])
@pytest.mark.parametrize("fate", ["is missing", "has been replaced"])
def test_a_diff_whose_chain_has_lost_a_file_stands_alone(monitor, start, how, name, fate):
    first = monitor()
    first.ask("f", DATA + MIB, MIB, 1)
    first.save("point")
    machine = start("restore", "point", *ready_for(how, "point"))
    assert "alone" not in write_and_save(machine, 1, "one")
    first.save(name) if fate == "has been replaced" else Path(name).unlink()
    said = write_and_save(machine, 2, "two")
    assert "stands alone" in said and f"{name} {fate}" in said
    assert "alone" not in write_and_save(machine, 3, "three")
    for path in "point", "one":
        Path(path).unlink(missing_ok=True)
    clone = start("restore", "three")
    assert [clone.ask("r", DATA + 8 * value) for value in (1, 2, 3)] == [1, 2, 3]
    assert clone.ask("s", DATA + MIB, MIB) == first.ask("s", DATA + MIB, MIB)


def test_a_parent_that_goes_while_a_last_save_is_written_costs_nothing(monitor, start):
    """The save is held up as it begins to write, which is after its first look at the chain."""
    monitor().save("point")
    hold = ["strace", "-f", "-o", "calls", "-e", "trace=pwrite64"]
    hold += ["-e", "inject=pwrite64:delay_enter=3000000:when=1"]
    options = ["--snapshot", "last", "--diff", "--snapshot-on", "0\n"]
    machine = start("restore", "point", *options, prefix=hold)
    machine.order("w", DATA, 5)
    machine.order("r", DATA + 8)
    wait_until(lambda: Path("calls").exists() and "pwrite64" in Path("calls").read_text())
    Path("point").unlink()
    assert "stands alone" in machine.finish()
    assert inspect("last")["parent"] is None


def test_a_diff_after_a_rewind_needs_nothing_that_was_saved_before_it(monitor, start):
    machine = start("restore", monitor().save("point"))
    write_and_save(machine, 1, "one")
    thaw("rewind", machine.control)
    write_and_save(machine, 2, "two")
    Path("one").unlink()
    assert inspect("two")["parent"].endswith("point")
    clone = start("restore", "two")
    assert (clone.ask("r", DATA + 8), clone.ask("r", DATA + 16)) == (0, 2)


@pytest.mark.parametrize("mode", ["ro", "cow", "rw"])
def test_a_disk_whose_file_has_moved_is_followed_and_one_that_has_gone_is_held(
    monitor, start, mode
):
    Path("disk").write_bytes(bytes([1]) * MIB)
    machine = monitor("--disk", f"disk,{mode}")
    Path("disk").rename("moved")
    assert inspect(machine.save("a"))["machine"]["disks"][0]["path"].endswith("/moved")
    Path("moved").unlink()
    Path("moved").write_bytes(bytes(MIB))
    assert b"holds all of the disk" in thaw("snapshot", machine.control, "-o", "b").stderr
    clone = start("restore", "b")
    assert Disk(clone).request(Disk.READ, 8, DATA, 512) == 0
    assert clone.ask("r", DATA) == 0x01010101_01010101


def test_a_diff_whose_parent_was_renamed_is_restored_and_saved_again(monitor, start):
    machine = monitor()
    machine.save("base")
    machine.ask("w", DATA, 5)
    save(machine, "1", "--diff")
    Path("base").rename("moved")
    assert "--parent" in refused("restore", "1")
    machine = start("restore", "1", "--parent", "moved")
    machine.ask("w", DATA + 8, 6)
    assert "choose another name" in refused("snapshot", machine.control, "-o", "moved", "--diff")
    machine = start("restore", save(machine, "2", "--diff"), "--parent", "moved")
    assert (machine.ask("r", DATA), machine.ask("r", DATA + 8)) == (5, 6)


def rounds_in(path, size):
    """Checks that the churned pages are of one instant, and returns how far that had got."""
    ram = Snapshot(path).ram()
    counts = [struct.unpack_from("<Q", ram, at)[0] for at in range(DATA, DATA + size, 4096)]
    assert counts == sorted(counts, reverse=True) and counts[0] - counts[-1] <= 1
    return counts[0]


@pytest.mark.parametrize("how", ["booted", "lazy", "--share", "filled"])
@pytest.mark.also("old-kernel", how=["lazy", "filled"])
def test_a_live_snapshot_is_one_instant_of_a_guest_that_writes_hard(monitor, start, how):
    size = 40 * MIB if how in ("lazy", "filled") else 8 * MIB  # the buffer for copies holds 32
    machine = monitor(memory="128M")
    machine.ask("f", 96 * MIB, 16 * MIB, 1)
    machine.start_churning(DATA, size)
    if how != "booted":
        path = machine.save("base")
        machine.stop()
        machine = start("restore", path, *ready_for(how, path))
    qmp = machine.qmp()
    for name, diff in ("a", False), ("b", True):
        reply = qmp.call("thaw-snapshot", path=name, live=True, diff=diff)
        assert reply["pause_ms"] > 0
    assert machine.stop_churning() >= rounds_in(Path("b"), size) >= rounds_in(Path("a"), size)
    if how == "lazy":
        assert machine.stats()["pages_copied"] < inspect("a")["data_pages"] - 1024
    check_diff(machine, "c")
    for path in ["b"] if size > 8 * MIB else ["a", "b"]:
        restored = start("restore", path)
        assert restored.stop_churning() > 0
        assert restored.ask("r", 100 * MIB) == 100 * MIB + 1


@pytest.mark.also("threads")
@pytest.mark.also("old-kernel")
def test_a_live_snapshot_keeps_bad_pages_and_its_own_view_of_a_disk(monitor, start):
    Path("disk").write_bytes(bytes(MIB))
    machine = monitor("--disk", "disk,cow")
    disk = Disk(machine)
    thaw("pack", machine.save("a"), "-o", "a", "--bad-page", 9000)
    disk.machine = machine = start("restore", "a", "--prefetch", "all")
    machine.ask("k")
    assert machine.ask("r", 9000 * 4096) == ("machine check", 9000 * 4096)
    machine.ask("w", 9001 * 4096, 1)
    for value in 1, 2:
        machine.ask("w", DATA, value)
        assert disk.request(Disk.STORE, 8 * value, DATA, 512) == 0
        saved = Snapshot(save(machine, f"b{value}", "--live"))
        assert saved.bad_pages() == [9000]
        assert saved.annexes()[0].ram()[4096:12288:4096] == bytes([1, 2 * value - 2])
