"""Saving and restoring, with the tiny guest."""

import json
import os
import struct
from pathlib import Path

import pytest

from harness import MONITOR, refused, thaw, wait_until
from machines import MIB
from second_reader import Snapshot

pytestmark = pytest.mark.suite("tiny")

START, SIZE, SEED = 16 * MIB, 8 * MIB, 7
FIRST_PAGE = START // 4096
SUM = sum(range(START + SEED, START + SEED + SIZE, 4096))
MSR_TSC, MSR_KVM_CLOCK = 0x10, 0x4B564D01


@pytest.fixture
def filled(monitor):
    """A snapshot with known pages."""
    machine = monitor()
    machine.ask("f", START, SIZE, SEED)
    path = machine.save("filled.thaw")
    machine.stop()
    return path


def has_open(machine, path):
    def target(link):
        try:
            return os.readlink(link)
        except FileNotFoundError:
            return None

    return str(path.resolve()) in map(target, Path(f"/proc/{machine.process.pid}/fd").iterdir())


def test_registers_and_msrs_survive_three_generations(monitor, start):
    msrs = {
        0xC0000082: 0xFFFF_8000_1234_5000,
        0xC0000102: 0x7777,
        0x277: 0x0007_0106_0007_0106,
        0x200: 0xC000_0000,
        0x400: 2**64 - 1,
        0x808: 0x10,
        0x4B564D06: 0xEC,
        0x4B564D02: 0x300_0009,
    }
    machine = monitor("--cpus", 3)
    machine.ask("X", 0x1111_2222_3333)
    for index, value in msrs.items():
        machine.ask("M", index, value)
    # The guest ignores "page ready", and keeps interrupts off while it touches memory.
    for generation in range(3):
        machine, previous = start("restore", machine.save(f"{generation}.thaw")), machine
        previous.stop()
        assert machine.ask("x") == 3 * 0x1111_2222_3333
        assert {index: machine.ask("m", index) for index in msrs} == msrs
    first, last = (Snapshot(Path(f"{n}.thaw")).records() for n in (0, 2))
    assert first.keys() == last.keys() and first["cpuid", 0] == last["cpuid", 0]


@pytest.mark.parametrize("tsc", [9 * 10**8, 2**50], ids=["young", "old"])
@pytest.mark.also("old-kernel")
def test_the_clocks_go_on_from_where_they_were_saved(monitor, start, tsc):
    machine = monitor()
    machine.ask("M", MSR_KVM_CLOCK, START | 1)
    path = machine.save("a")
    records = Snapshot(path).records()
    day_ns = 86_400 * 10**9
    struct.pack_into("<Q", records["clock", 0], 0, day_ns)
    msrs = [index for index, _ in struct.iter_unpack("<I4xQ", records["msrs", 0])]
    struct.pack_into("<Q", records["msrs", 0], msrs.index(MSR_TSC) * 16 + 8, tsc)
    Snapshot(path).write_with_records(path, records)

    restored = start("restore", path)
    restored.order("m", MSR_TSC)
    assert tsc < restored.answer() < tsc + 10**13
    assert day_ns <= restored.ask("r", START + 16) < day_ns * 1.01


def test_an_armed_timer_fires_after_every_restore(monitor, start):
    machine = monitor("--snapshot", "0.thaw", "--snapshot-on", "z")
    for generation in range(6):
        machine.order("z", 10 ** (4 + generation))
        machine.finish()
        machine = start(
            "restore",
            f"{generation}.thaw",
            "--snapshot",
            f"{generation + 1}.thaw",
            "--snapshot-on",
            "z",
        )
        machine.answer()


def test_a_save_in_the_middle_of_string_output_repeats_and_loses_nothing():
    orders = b"w1000000 %x 0\n" % int.from_bytes(b"stuvwxyz", "little") + b"p1000000 8 0\n"
    before = thaw(
        "run", "--kernel", MONITOR, "--snapshot", "a", "--snapshot-on", "stu", input=orders
    ).stdout
    after = thaw("restore", "a", "--exit-on", "=").stdout
    assert (before + after).endswith(b"\nstuvwxyz=")


@pytest.mark.parametrize(
    "options", ["--prefetch hot", "--prefetch ALL", "--prefetch none", "--eager", "--record trace"]
)
def test_every_strategy_gives_the_right_bytes(filled, start, options):
    machine = start("restore", filled, *options.split(), "--stats", "stats.json")
    assert machine.ask("s", START, SIZE) == SUM
    machine.stop()
    stats = json.loads(Path("stats.json").read_text())
    assert stats["pages_copied"] >= SIZE // 4096 and stats["bytes_read"] > 0
    assert 0 < stats["time_ms"]["first_instruction"] < stats["time_ms"]["total"]
    assert {"open", "start_pager", "create_vm", "load_state"} <= stats["phases_ms"].keys()
    if options == "--eager":
        assert stats["demand_faults"] == 0
        assert stats["time_ms"]["all_loaded"] <= stats["time_ms"]["first_instruction"]
    elif "ALL" not in options:
        assert 0 < stats["fault_latency_us"]["p50"] <= stats["fault_latency_us"]["p99"]


def test_the_guest_runs_before_its_memory_is_loaded(filled, start):
    machine = start("restore", filled)
    assert machine.ask("r", START) == START + SEED
    assert machine.stats()["pages_copied"] < SIZE // 4096 / 2


def test_a_recorded_trace_becomes_a_hot_set_that_later_snapshots_keep(filled, start):
    machine = start("restore", filled, "--record", "trace")
    machine.ask("w", START + MIB, 1)
    machine.ask("s", START, 3 * 4096)
    machine.stop()
    lines = Path("trace").read_text().splitlines()
    assert lines[-4:] == [f"{FIRST_PAGE + 256} w", *(f"{FIRST_PAGE + n} r" for n in range(3))]

    thaw("pack", filled, "-o", filled, "--trace", "trace")
    machine = start("restore", filled)
    wait_until(lambda: machine.stats()["time_ms"]["hot_set_loaded"])
    machine.ask("x")
    faults = machine.stats()["demand_faults"]
    assert machine.ask("r", START + MIB) == START + MIB + SEED
    assert machine.stats()["demand_faults"] == faults
    assert Snapshot(machine.save("next")).hot_pages() == Snapshot(filled).hot_pages()


def test_prefault_maps_the_hot_set_first_and_passes_over_what_is_bad(filled, start):
    if tuple(map(int, os.uname().release.split(".")[:2])) < (6, 11):
        pytest.skip("KVM_PRE_FAULT_MEMORY takes Linux 6.11; use images/lab")
    Path("trace").write_text("".join(f"{FIRST_PAGE + n} r\n" for n in range(100)))
    thaw("pack", filled, "-o", filled, "--trace", "trace", "--bad-page", FIRST_PAGE + 50)
    machine = start("restore", filled, "--prefault")
    assert machine.ask("r", START) == START + SEED
    stats = machine.stats()
    assert stats["time_ms"]["hot_set_loaded"] < stats["time_ms"]["first_instruction"]
    assert stats["phases_ms"]["prefault"] > 0


@pytest.mark.also("threads")
def test_a_partly_loaded_guest_is_saved_whole_even_over_its_own_file(filled, start):
    machine = start("restore", filled)
    machine.ask("w", START, START + SEED + 1)
    machine.save(filled)
    assert machine.stats()["pages_copied"] < SIZE // 4096 / 2
    assert machine.ask("s", START, SIZE) == SUM + 1
    assert start("restore", filled).ask("s", START, SIZE) == SUM + 1


def test_prefetch_all_lets_go_of_the_file(filled, start):
    lazy, thorough = start("restore", filled), start("restore", filled, "--prefetch", "all")
    lazy.ask("x")
    wait_until(lambda: thorough.stats()["time_ms"]["all_loaded"])
    assert has_open(lazy, filled) and not has_open(thorough, filled)
    os.truncate(filled, 0)
    assert thorough.ask("s", START, SIZE) == SUM
    assert start("restore", thorough.save("next")).ask("s", START, SIZE) == SUM

    lazy.order("s", START, SIZE)
    assert "cut short while in use" in lazy.finish(1)
    assert not lazy.control.exists()


def need_avx512(records):
    leaves = [
        struct.unpack_from("<II", records["cpuid", 0], offset)
        for offset in range(0, len(records["cpuid", 0]), 40)
    ]
    records["cpuid", 0][leaves.index((7, 0)) * 40 + 19] |= 0x0C  # avx512pf, avx512er


def ask_for_hyper_v(records):
    records["cpuid", 0].extend(struct.pack("<III4s24x", 0x40000001, 1, 1, b"Hv#1"))


@pytest.mark.parametrize(
    "change, words",
    [
        (need_avx512, "lacks: avx512pf, avx512er;"),
        (
            lambda records: records.update({("gpu", 0): b"?"}),
            "'gpu', which this thaw does not know",
        ),
        (lambda records: records.pop(("lapic", 0)), "no valid 'lapic' record"),
        (lambda records: records["regs", 0].pop(), "no valid 'regs' record"),
        (lambda records: struct.pack_into("<I", records["machine", 0], 4, 1), "'machine' record"),
        (ask_for_hyper_v, "'cpuid' record"),
        (lambda records: struct.pack_into("<H", records["serial", 0], 14, 9999), "'serial' record"),
        (lambda records: records["msrs", 0].extend(struct.pack("<I4xQ", 0xDEAD, 1)), "MSR 0xdead"),
    ],
    ids=["feature", "unknown", "missing", "short", "TSC rate", "Hyper-V", "serial", "msr"],
)
def test_state_that_cannot_be_restored_is_refused_by_name(change, words):
    path = Path("a")
    thaw("run", "--kernel", MONITOR, "--snapshot", path, "--snapshot-on", "=")
    records = Snapshot(path).records()
    change(records)
    Snapshot(path).write_with_records(path, records)
    assert words in refused("restore", path)


@pytest.mark.parametrize("traces, prefetched", [(2, 33), (3, 2)])
def test_a_hot_set_of_three_requests_keeps_its_neighbours_in_reserve(
    monitor, start, traces, prefetched
):
    machine = monitor()
    machine.ask("f", 32 * MIB, MIB, 1)
    Path("hot").write_text("8192 r\n8224 r\n")
    thaw("pack", machine.save("a"), "-o", "a", *["--trace", "hot"] * traces)
    clone = start("restore", "a")
    wait_until(lambda: clone.stats()["time_ms"]["hot_set_loaded"])
    assert clone.stats()["pages_prefetched"] == prefetched
