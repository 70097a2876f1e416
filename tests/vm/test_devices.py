"""Devices, under a tiny guest that does exactly what a test says."""

import os
import random
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from harness import MONITOR, inspect, ready_for, refused, thaw
from machines import MIB
from second_reader import Snapshot
from virtio import INDIRECT, INTERRUPTS, NEXT, NOTIFY, WRITE, Disk, Driver

pytestmark = pytest.mark.suite("tiny")

DATA = 32 * MIB
OK, IOERR, UNSUPPORTED = 0, 1, 2


@pytest.fixture
def image():
    path = Path("a disk, 1.img")
    path.write_bytes(random.Random(1).randbytes(MIB))
    return path


def word_at(image, offset):
    return struct.unpack_from("<Q", image.read_bytes(), offset)[0]


def resume(start, driver, *arguments):
    """Moves a driver to a restored guest."""
    driver.machine = start("restore", *arguments)
    return driver.machine


def test_a_disk_reads_writes_and_flushes_and_refuses_what_is_out_of_range(monitor, image):
    machine = monitor("--disk", image)
    disk = Disk(machine)
    assert disk.get(0x100) == MIB // 512
    assert disk.request(Disk.READ, 3, DATA, 512 * 1024) == OK
    assert machine.ask("r", DATA + 300_000) == word_at(image, 3 * 512 + 300_000)
    assert disk.get(INTERRUPTS) == 1
    machine.ask("w", DATA, 0x1234)
    assert disk.request(Disk.STORE, 2047, DATA, 512) == OK
    assert disk.request(Disk.FLUSH, 0, 0, 0) == OK
    assert word_at(image, MIB - 512) == 0x1234
    for sector, size in (2047, 1024), (2**55, 512), (2**64 - 1, 1024), (0, 100):
        assert disk.request(Disk.STORE, sector, DATA, size) == IOERR
    assert disk.request(99, 0, DATA, 512) == UNSUPPORTED
    assert image.stat().st_size == MIB


def test_a_read_only_disk_says_so_and_takes_no_write(monitor, image):
    before = image.read_bytes()
    disk = Disk(monitor("--disk", f"{image},RO"))
    assert disk.get(0x10) & 1 << 5
    assert disk.request(Disk.STORE, 0, DATA, 512) == IOERR
    assert image.read_bytes() == before


def test_a_malformed_queue_stops_its_device_until_a_reset_and_nothing_else(monitor, image):
    machine = monitor("--disk", image)
    disk, rng = Disk(machine), Driver(machine, slot=2, ring=2 * DATA - 4096)
    for chain in [
        [(DATA, 16, NEXT, 0)],
        [(DATA, 16, NEXT, 8)],
        [(DATA, 16, INDIRECT)],
        [(64 * MIB - 8, 16, 0)],
        [(2**64 - 8, 16, 0)],
        [(0xD0000000, 16, 0)],
        [(DATA, 1, WRITE), (DATA, 16, 0)],
        [(DATA, 16, 0)],
    ]:
        disk.offer(*chain)
        disk.wait_until_stopped()
        assert disk.get(INTERRUPTS) == 2
        disk.start()
    disk.start(size=3)
    disk.wait_until_stopped()
    rng.offer((DATA, 8, WRITE))
    rng.wait()
    assert machine.ask("r", DATA)
    disk.start()
    assert disk.request(Disk.READ, 0, DATA, 512) == OK
    machine.stop()
    assert machine.errors.read_text().count("\n") == 1 and "loops" in machine.story()


@pytest.mark.also("threads")
def test_a_request_in_flight_is_done_after_a_restore_into_pages_not_loaded(monitor, start, image):
    machine = monitor("--disk", f"{image},cow")
    disk = Disk(machine)
    machine.ask("f", DATA, 8 * MIB, 7)
    disk.begin(Disk.READ, 0, DATA + 4 * MIB + 512, 512, kick=False)
    restored = resume(start, disk, machine.save("a"), "--record", "trace")
    assert disk.result() == OK
    assert restored.ask("r", DATA + 4 * MIB + 512) == word_at(image, 0)
    assert restored.ask("r", DATA + 4 * MIB) == DATA + 4 * MIB + 7
    assert disk.request(Disk.STORE, 1, DATA + 6 * MIB, 512) == OK
    assert disk.request(Disk.READ, 1, DATA, 512) == OK
    assert restored.ask("r", DATA) == DATA + 6 * MIB + 7


@pytest.mark.also("old-kernel")
def test_io_with_a_bad_page_fails_that_request_and_a_bad_ring_stops_it(monitor, start, image):
    machine = monitor("--disk", image)
    disk, before = Disk(machine), image.read_bytes()
    rng = Driver(machine, slot=2, ring=DATA + MIB)
    thaw("pack", machine.save("a"), "-o", "b", "--bad-page", 8193, "--bad-page", 8448)
    machine.stop()
    restored = resume(start, disk, "b")
    rng.machine = restored
    assert disk.request(Disk.READ, 0, DATA, 8192) == IOERR
    assert disk.request(Disk.STORE, 0, DATA + 4096, 512) == IOERR
    assert disk.request(Disk.READ, 0, DATA, 4096) == OK
    rng.set(NOTIFY, 0)
    rng.wait_until_stopped()
    assert image.read_bytes() == before
    assert Snapshot(restored.save("c")).bad_pages() == [8193, 8448]


def test_copy_on_write_keeps_clones_apart_and_its_writes_in_later_snapshots(monitor, start, image):
    before = image.read_bytes()
    machine = monitor("--disk", f"{image},cow")
    disk = Disk(machine)
    for generation in range(3):
        machine.ask("w", DATA, 100 + generation)
        assert disk.request(Disk.STORE, 7 * generation, DATA, 512) == OK
        path = machine.save(f"{generation}.thaw")
        # The original goes on, and its clone must not see this.
        machine.ask("w", DATA, 666)
        assert disk.request(Disk.STORE, 0, DATA, 512) == OK
        disk.offered -= 1
        thaw("pack", path, "-o", "last", "--compress", "lz4")
        machine = resume(start, disk, "last")
    assert disk.request(Disk.READ, 0, DATA, 16384) == OK
    assert [machine.ask("r", DATA + 512 * n) for n in (0, 7, 14)] == [100, 101, 102]
    assert machine.ask("r", DATA + 512) == word_at(image, 512)
    assert image.read_bytes() == before
    assert b"annex 0 of last: ok, 2 data pages" in thaw("verify", "last").stdout
    assert Snapshot(Path("last")).annexes()[0].ram()[7 * 512] == 101
    assert "leave out ,rw" in refused("restore", "last", "--disk", f"{image},rw")

    data = bytearray(Path("last").read_bytes())
    data[data.index(b"THAWSNAP", 8) + 40] ^= 1
    Path("damaged").write_bytes(data)
    assert "annex 0 of damaged is damaged" in refused("verify", "damaged")
    disk.offered -= 1
    resume(start, disk, "damaged")
    assert disk.request(Disk.READ, 0, DATA, 512) == IOERR
    assert disk.request(Disk.READ, 100, DATA, 512) == OK


def test_a_restore_takes_the_same_disk_or_a_copy_and_refuses_a_changed_one(monitor, start, image):
    machine = monitor("--disk", image)
    disk = Disk(machine)
    machine.save("a")
    assert "in use by another guest" in refused("restore", "a")
    assert "in use by another guest" in refused("restore", "a", "--disk", f"{image},cow")
    assert "cannot overwrite" in refused("snapshot", machine.control, "-o", image)
    machine.stop()

    def works(*arguments):
        disk.offered = 0
        restored = resume(start, disk, "a", *arguments)
        assert disk.request(Disk.READ, 0, DATA, 512) == OK
        restored.stop()

    works()
    assert "cannot overwrite" in refused("restore", "a", "--stats", image)
    assert "not ,ro" in refused("restore", "a", "--disk", f"{image},ro")
    assert "cannot add one" in refused("restore", "a", "--disk", image, "--disk", image)
    shutil.copy(image, "copy")
    works("--disk", "copy")

    times = image.stat()
    with image.open("r+b") as file:
        file.write(b"changed")
    os.utime(image, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert "has changed since the snapshot" in refused("restore", "a")
    works("--disk", f"{image},changed")
    os.truncate(image, 512)
    assert "had 1048576" in refused("restore", "a", "--disk", f"{image},changed")
    image.unlink()
    assert "say where it is with --disk" in refused("restore", "a")
    # A snapshot alone cannot pick a file, even one whose contents its maker knows.
    shutil.copy("copy", image)
    assert "confirm it with --disk" in refused("restore", "a")


@pytest.mark.parametrize(
    "driver, options",
    [(name, "") for name in "qcow2 qed vmdk vdi vhdx vpc parallels".split()]
    + [("vpc", "-osubformat=fixed")],
)
def test_an_image_in_another_format_is_refused_with_a_way_to_convert_it(driver, options):
    subprocess.run(["qemu-img", "create", "-qf", driver, *options.split(), "x", "4M"], check=True)
    said = refused("run", "--kernel", MONITOR, "--disk", "x")
    assert f"qemu-img convert -f {driver} -O raw" in said and "truncate" not in said
    xml = ["libvirt", "xml", "--name", "n", "--kernel", MONITOR, "--disk", "x"]
    assert f"-f {driver}" in refused(*xml)


def test_a_guest_may_write_the_header_of_another_format(monitor, start, image):
    machine = monitor("--disk", image)
    machine.ask("w", DATA, int.from_bytes(b"QFI\xfb", "little"))
    disk = Disk(machine)
    assert disk.request(Disk.STORE, 0, DATA, 512) == OK
    machine.save("a")
    machine.stop()
    shutil.copy(image, "copy")
    for options in [], ["--disk", "copy"]:
        start("restore", "a", *options).stop()
    assert ",raw" in refused("run", "--kernel", MONITOR, "--disk", f"{image},ro")
    monitor("--disk", f"{image},RAW,cow")
    os.truncate("copy", 1000)
    assert "qemu-img convert" in refused("restore", "a", "--disk", "copy")


def test_a_write_that_a_full_host_loses_spoils_every_save_and_the_status(monitor, small_disk):
    image = small_disk / "sparse"
    image.touch()
    os.truncate(image, 4 * MIB)
    machine = monitor("--disk", image)
    assert Disk(machine).request(Disk.STORE, 0, DATA, 2 * MIB) == IOERR
    for options in [], ["--live"]:
        assert "were lost" in refused("snapshot", machine.control, "-o", "a", *options)
    machine.qmp().call("quit")
    assert "were lost" in machine.finish(1) and not Path("a").exists()


def test_inspect_says_what_another_host_needs(monitor, image, namespace):
    inside = namespace("tuntap add tap7 mode tap")
    devices = ["--disk", f"{image},cow", "--net", "tap7,mac=02:00:00:00:00:07", "--without", "rng"]
    machine = monitor(*devices, prefix=inside)
    assert Disk(machine).request(Disk.STORE, 0, DATA, 512) == OK
    facts = inspect(machine.save("a"))["machine"]
    disk = {"path": str(image.resolve()), "size_bytes": MIB, "mode": "cow", "embedded": False}
    assert facts["disks"] == [{**disk, "writes_in_snapshot": True}]
    assert facts["nets"] == [{"tap": "tap7", "mac": "02:00:00:00:00:07"}]
    assert facts["devices"] == ["vsock", "balloon"] and "sse2" in facts["cpu"]["features"]
    assert facts["cpu"]["vendor"] in Path("/proc/cpuinfo").read_text()
    text = thaw("inspect", "a").stdout.decode()
    assert f"{image},cow of 1 MiB" in text and "tap7,mac=02:" in text and " sse2" in text


def test_what_is_no_disk_or_tap_is_refused():
    run = ["run", "--kernel", MONITOR]
    Path("odd").write_bytes(b"x")
    assert "truncate" in refused(*run, "--disk", "odd")
    assert "no disk image" in refused(*run, "--disk", ".")
    assert "cannot open the disk image gone" in refused(*run, "--disk", "gone,ro")
    assert "ip tuntap add" in refused(*run, "--net", "thaw-none")


@pytest.mark.parametrize("way", ["lazy", "--share", "--eager", "filled"])
def test_freed_pages_cost_nothing_and_never_come_back_with_old_bytes(monitor, start, way):
    machine = monitor()
    balloon = Driver(machine, slot=2, queue=2)
    machine.ask("f", DATA, 16 * MIB, 1)
    full = inspect(machine.save("full"))["data_pages"]
    thaw("pack", "full", "-o", "full", "--bad-page", DATA // 4096 + 3000)

    machine = resume(start, balloon, "full", *ready_for(way, "full"))
    assert machine.ask("r", DATA) == DATA + 1  # so some are loaded, and most are not
    balloon.offer((DATA, 4 * MIB, WRITE), (DATA + 8 * MIB, 8 * MIB, WRITE))
    balloon.wait()
    freed = inspect(machine.save("freed"))
    assert (freed["data_pages"], freed["bad_pages"]) == (full - 12 * 256 + 1, 0)  # and the ring
    for guest in machine, start("restore", "freed"):
        assert guest.ask("s", DATA, 4 * MIB) == guest.ask("s", DATA + 8 * MIB, 8 * MIB) == 0
        assert guest.ask("r", DATA + 4 * MIB) == DATA + 4 * MIB + 1


def test_inflating_frees_the_pages_listed_and_ignores_those_that_are_not_ram(monitor):
    machine = monitor()
    balloon, first = Driver(machine, slot=2), DATA // 4096
    thaw("balloon", machine.control, "48m")
    assert (balloon.get(0x100), balloon.get(INTERRUPTS)) == (4096, 2)
    machine.ask("f", DATA, MIB, 1)
    balloon.store(
        DATA - 64, struct.pack("<6I", first + 2, first + 1, 2**32 - 1, 0xD0000, first + 4, 16384)
    )
    balloon.offer((DATA - 64, 24, 0))
    balloon.wait()
    assert [bool(machine.ask("r", DATA + 4096 * n)) for n in range(6)] == [1, 0, 0, 1, 0, 1]
    balloon.set(0x104, 256)
    assert thaw("balloon", machine.control).stdout == b"63M\n"


def test_each_restore_has_a_new_generation_id_and_no_snapshot_holds_it(monitor, start):
    machine = monitor()
    machine.save("a")
    ids = [
        guest.ask("r", 0xD0100000)
        for guest in (machine, start("restore", "a"), start("restore", "a"))
    ]
    assert len(set(ids)) == 3


def test_a_guest_without_the_standard_devices_says_what_it_lacks(monitor):
    machine = monitor("--without", "Balloon", "--without", "vsock")
    assert [machine.ask("R", 0xD0000008 + 4096 * slot) for slot in range(2)] == [4, 0]
    assert "no balloon device" in refused("balloon", machine.control)
    assert "no vsock device" in refused("exec", machine.control, "--", "true")
    assert "no vsock device" in refused("restore", machine.save("a"), "--", "true")
    assert "cannot add one" in refused("restore", "a", "--vsock", "v.sock")
    assert "no agent is listening" in refused("exec", monitor().control, "--wait", 0, "--", "true")
