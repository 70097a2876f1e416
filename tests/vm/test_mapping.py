"""What KVM maps ahead of a guest, and blocks that are mapped as huge pages."""

import ctypes
import json
import os
import re
import threading
from pathlib import Path

import pytest

from harness import inspect, thaw, wait_until
from machines import MIB
from virtio import WRITE, Driver

pytestmark = pytest.mark.suite("tiny")

PAGE, BLOCK = 4096, 2 * MIB
READ, DENSE, SPARSE, FLAWED, ZEROS = range(32 * MIB, 42 * MIB, BLOCK)
BAD = FLAWED + 200 * PAGE
PR_SET_THP_DISABLE = 41

# The guest's own code, stack and page tables are in no hot set here.
OWN_FAULTS = 40


def kernel_is(*version):
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= version


def need_kernel(*version):
    if not kernel_is(*version):
        pytest.skip(f"this takes Linux {version[0]}.{version[1]}; use images/lab")


def write_trace(*runs):
    lines = (f"{at // PAGE + n} {how}\n" for at, count, how in runs for n in range(count))
    Path("trace").write_text("".join(lines))


def sum_of(address, size=BLOCK):
    return sum(range(address + 1, address + 1 + size, PAGE))


@pytest.fixture
def balloon(monitor):
    """Of a guest that is saved as "a", with a block of each kind, and whose cache is filled."""
    machine = monitor()
    driver = Driver(machine, slot=2, queue=2)
    machine.ask("f", READ, ZEROS - READ, 1)
    machine.ask("w", driver.table + MIB, 1)  # or the kernel may make the ring's block huge
    machine.ask("k")
    dense = [(block, 400, "w") for block in (DENSE, FLAWED, ZEROS)]
    write_trace((READ, 100, "r"), (SPARSE, 100, "w"), (SPARSE + MIB, 100, "r"), *dense)
    thaw("pack", machine.save("a"), "-o", "a", "--trace", "trace", "--bad-page", BAD // PAGE)
    machine.stop()
    thaw("cache", "--fill", "a")
    return driver


@pytest.fixture
def clone(balloon, start):
    def restore(*options, **more):
        balloon.machine = start("restore", "a", *options, **more)
        balloon.machine.ask("x")
        return balloon.machine

    return restore


def faults_of(machine, *orders):
    before = machine.stats()["second_level_faults"]
    for order in orders:
        machine.ask(*order)
    return machine.stats()["second_level_faults"] - before


def own_huge_bytes(machine):
    """In mappings that are one block long, so not in those that the kernel made huge unasked."""
    maps = Path(f"/proc/{machine.process.pid}/smaps").read_text()
    pattern = r"\nSize: +2048 kB\n(?:\w+:.*\n)*?AnonHugePages: +(\d+)"
    return sum(map(int, re.findall(pattern, maps))) * 1024


def test_each_first_touch_is_counted_as_a_fault_of_its_vcpu(clone):
    machine = clone("--private", "--prefetch", "none")
    assert 256 <= faults_of(machine, ("s", READ, MIB)) < 256 + OWN_FAULTS
    assert faults_of(machine, ("s", READ, MIB)) == 0
    stats = machine.stats()
    assert stats["huge_mapped_bytes"] == 0 and MIB <= stats["mapped_bytes"] < 2 * MIB


@pytest.mark.also("old-kernel")
@pytest.mark.also("threads")
def test_blocks_that_are_read_or_densely_written_are_huge_and_do_not_fault(clone):
    machine = clone()
    whole_blocks = [("s", READ, BLOCK), ("f", DENSE, BLOCK, 2), ("f", ZEROS, BLOCK, 2)]
    assert faults_of(machine, *whole_blocks) < OWN_FAULTS
    stats = machine.stats()
    assert stats["huge_mapped_bytes"] >= 3 * BLOCK
    assert own_huge_bytes(machine) == 2 * BLOCK
    assert clone().ask("s", READ, 3 * BLOCK) == sum_of(READ, 3 * BLOCK)


@pytest.mark.parametrize("way", [[], ["--private", "--track-writes", "off"]], ids=str)
def test_the_rest_of_the_hot_set_does_not_fault_either(clone, way):
    need_kernel(6, 11)
    machine = clone(*way)
    wait_until(lambda: machine.stats()["time_ms"]["hot_set_loaded"])
    hot = [("f", SPARSE, 100 * PAGE, 2), ("s", SPARSE + MIB, 100 * PAGE)]
    assert faults_of(machine, *hot, ("f", FLAWED, 190 * PAGE, 2)) < OWN_FAULTS
    assert faults_of(machine, ("s", SPARSE + MIB + 140 * PAGE, 100 * PAGE)) >= 100


def test_the_first_part_of_a_hot_set_is_mapped_while_the_last_is_awaited(monitor, start, proxy):
    need_kernel(6, 11)
    machine = monitor()
    machine.ask("f", 16 * MIB, 32 * MIB, 1)
    write_trace((0, 2048, "r"), (16 * MIB, 8192, "r"))
    packed = proxy.root / "a"
    thaw("pack", machine.save("a"), "-o", packed, "--trace", "trace", "--compress", "none")
    rest = threading.Event()

    def hold_back_the_third_quarter(request):
        first = re.search(rb"(?i)range: bytes=(\d+)-(\d+)", request)
        if first and int(first[1]) < 28 * MIB and int(first[2]) > 24 * MIB:
            rest.wait()

    proxy.fault = hold_back_the_third_quarter
    machine = start("restore", f"{proxy.url}/a")
    wait_until(lambda: machine.stats()["mapped_bytes"] >= 16 * MIB)
    assert faults_of(machine, ("s", 16 * MIB, 4 * MIB)) < OWN_FAULTS
    assert not machine.stats()["time_ms"]["hot_set_loaded"]
    rest.set()
    wait_until(lambda: machine.stats()["mapped_bytes"] >= 40 * MIB)


@pytest.mark.also("old-kernel")
def test_with_no_huge_page_to_be_had_the_written_pages_are_copied_alone(clone):
    machine = clone(preexec_fn=lambda: ctypes.CDLL(None).prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0))
    assert own_huge_bytes(machine) == 0 and machine.story().count("thaw:") == 0
    wait_until(lambda: machine.stats()["time_ms"]["hot_set_loaded"])
    assert 1299 * PAGE <= machine.stats()["guest_resident_bytes"] < (1300 + OWN_FAULTS) * PAGE
    faults = faults_of(machine, ("f", DENSE, 400 * PAGE, 1))
    assert (faults < OWN_FAULTS) == kernel_is(6, 11)
    assert machine.ask("s", READ, 3 * BLOCK) == sum_of(READ, 3 * BLOCK)


@pytest.mark.also("old-kernel")
def test_a_bad_page_in_a_dense_block_is_poisoned_alone(clone):
    machine = clone()
    for _ in range(2):
        assert machine.ask("r", BAD) == ("machine check", BAD)
        for address, size in (FLAWED, BAD - FLAWED), (BAD + PAGE, ZEROS - BAD - PAGE):
            assert machine.ask("s", address, size) == sum_of(address, size)
        thaw("rewind", machine.control)


@pytest.mark.parametrize("tracking", ["uffd", "kvm"])
@pytest.mark.also("old-kernel")
def test_a_diff_has_only_the_pages_that_changed_in_blocks_that_were_copied(clone, start, tracking):
    machine = clone("--track-writes", tracking)
    places = DENSE + 450 * PAGE, ZEROS + PAGE, SPARSE
    for value, options in enumerate([[], [], ["--live"], []], 5):
        for address in places:
            machine.ask("w", address + value * PAGE, value)
        thaw("snapshot", machine.control, "-o", value, "--diff", *options)
        facts = inspect(value)
        assert len(places) <= facts["pages"] - facts["inherited_pages"] - facts["bad_pages"] < 16
    child = start("restore", 8, "--private")
    for value in range(5, 9):
        assert {child.ask("r", address + value * PAGE) for address in places} == {value}
    assert child.ask("s", DENSE, 450 * PAGE) == sum_of(DENSE, 450 * PAGE)


@pytest.mark.parametrize("keep, own_blocks", [("64M", 1), ("1M", 0)])
@pytest.mark.also("old-kernel")
def test_a_rewind_keeps_a_huge_block_if_there_is_room_and_else_drops_it(
    clone, start, keep, own_blocks
):
    machine = clone("--keep", keep)
    for name in "b", "c":
        machine.ask("f", DENSE + 500 * PAGE, 4 * PAGE, 7)
        machine.ask("w", DENSE + PAGE, 0)
        thaw("snapshot", machine.control, "-o", name, "--diff")
        done = json.loads(thaw("rewind", machine.control, "--json").stdout)
        assert machine.ask("s", DENSE, BLOCK) == sum_of(DENSE)
        if name == "b":
            assert (done["pages_kept"] >= 512) == own_blocks != (done["pages_dropped"] >= 512)
    assert (machine.stats()["guest_resident_bytes"] >= 2 * BLOCK) == own_blocks
    thaw("snapshot", machine.control, "-o", "d", "--diff")
    assert start("restore", "d", "--private").ask("s", DENSE, BLOCK) == sum_of(DENSE)


@pytest.mark.also("old-kernel")
def test_the_balloon_frees_just_its_pages_of_a_huge_block_until_a_rewind(clone, balloon, start):
    machine = clone()
    wait_until(lambda: machine.stats()["time_ms"]["hot_set_loaded"])
    before = machine.stats()["guest_resident_bytes"]
    # From the end of a block that is shared, into the one that was copied.
    balloon.offer((DENSE - 4 * PAGE, 4 * PAGE + MIB, WRITE))
    balloon.wait()
    assert machine.stats()["guest_resident_bytes"] < before - MIB + OWN_FAULTS * PAGE
    thaw("snapshot", machine.control, "-o", "freed", "--diff")
    assert inspect("freed")["data_pages"] < 16
    for guest in machine, start("restore", "freed", "--private"):
        assert guest.ask("s", DENSE - 4 * PAGE, 4 * PAGE + MIB) == 0
        assert guest.ask("s", DENSE + MIB, MIB) == sum_of(DENSE + MIB, MIB)
    thaw("rewind", machine.control)
    assert machine.ask("s", READ, 3 * BLOCK) == sum_of(READ, 3 * BLOCK)


def test_copies_take_a_bounded_amount_of_memory_and_the_rest_stays_mapped(monitor, start):
    need_kernel(6, 11)
    machine = monitor()
    machine.ask("f", 16 * MIB, 48 * MIB, 1)
    write_trace((16 * MIB, 48 * 256, "w"))
    thaw("pack", machine.save("a"), "-o", "a", "--trace", "trace")
    thaw("cache", "--fill", "a")
    machine = start("restore", "a")
    machine.ask("w", 62 * MIB + PAGE, 62 * MIB + PAGE + 1)
    assert 38 * MIB <= machine.stats()["guest_resident_bytes"] < 39 * MIB
    assert faults_of(machine, ("s", 16 * MIB, 48 * MIB)) < OWN_FAULTS
    assert machine.ask("s", 16 * MIB, 48 * MIB) == sum_of(16 * MIB, 48 * MIB)


def read_trace(path):
    entries = (line.split() for line in Path(path).read_text().splitlines()[1:])
    return {int(page) * PAGE: how for page, how, *_ in entries if page.isdigit()}


@pytest.mark.parametrize("way", [[], ["--share"]], ids=str)
@pytest.mark.also("threads")
def test_a_trace_has_writes_that_change_nothing_and_none_that_only_kvm_made(balloon, start, way):
    need_kernel(6, 7)
    machine = start("restore", "a", "--record", "t", *way)
    read, rewritten = ([base + n * PAGE for n in range(8)] for base in (READ, DENSE))
    # With interrupts on, KVM leaves the page to its worker.
    for address in read + rewritten:
        assert machine.ask("a", address) == address + 1
    for address in rewritten[:4]:
        machine.ask("w", address, address + 1)
    thaw("snapshot", machine.control, "-o", "diff", "--diff")
    for address in rewritten[4:]:
        machine.ask("w", address, address + 1)
    machine.stop()
    trace = read_trace("t")
    assert [trace[address] for address in read + rewritten] == ["r"] * 8 + ["w"] * 8


@pytest.mark.suite("linux")
def test_linux_takes_a_tenth_of_the_faults_of_mmap_when_filled_and_a_fifth_when_private(guest):
    need_kernel(6, 11)
    thaw("restore", guest, "--record", "t", "--", "sh", "-c", "ls /bin | md5sum")
    # The kernel's code starts at 16 MiB, and is only read.
    code = [how for at, how in read_trace("t").items() if 16 * MIB <= at < 24 * MIB]
    assert len(code) > 300 and code.count("w") < len(code) / 20
    thaw("pack", guest, "-o", "a", "--trace", "t")
    options = ["--strategies", "mmap,default,filled", "--runs", 1, "--json", "-"]
    printed = thaw("bench", "a", *options, "--", "sh", "-c", "ls /etc | md5sum").stdout
    mmap, private, filled = (facts["p50"] for facts in json.loads(printed)["strategies"].values())
    faults = [facts["second_level_faults"] for facts in (mmap, private, filled)]
    assert faults[0] > 1000 and faults[1] < faults[0] / 5 and faults[2] < faults[0] / 10, faults
    assert filled["huge_mapped_bytes"] >= 8 * MIB > private["huge_mapped_bytes"]
