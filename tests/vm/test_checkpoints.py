"""`thaw rewind --to`, and chains of any length."""

import filecmp
import json
import random
import shutil
from pathlib import Path

import pytest
from harness import inspect, ready_for, refused, thaw
from machines import MIB
from second_reader import Snapshot

pytestmark = pytest.mark.suite("changes")

START, PAGE = 32 * MIB, 4096


def go_to(machine, path):
    return json.loads(thaw("rewind", machine.control, "--to", path, "--json").stdout)


def same_ram(one, other):
    for path in one, other:
        thaw("export", path, "-o", f"{path}.raw")
    return filecmp.cmp(f"{one}.raw", f"{other}.raw", shallow=False)


@pytest.mark.parametrize("way", ["booted", "--private", "filled", "--track-writes kvm", "--eager"])
@pytest.mark.also("old-kernel", way=["filled"])
def test_a_guest_goes_to_any_of_its_snapshots_byte_for_byte(monitor, start, way):
    machine, dice = monitor(), random.Random(way)
    machine.ask("f", START, 8 * MIB, 1)
    saved = [machine.save("0")]
    if way != "booted":
        machine = start("restore", "0", *ready_for(way, "0"))
    qmp = machine.qmp()
    for step in range(1, 7):
        for _ in range(2):
            size = dice.randrange(1, 99) * PAGE
            machine.ask("f", START + dice.randrange(4000) * PAGE, size, step)
            saved.append(Path(str(len(saved))))
            kind = dice.choice([{}, {"diff": True}, {"diff": True}, {"diff": True, "live": True}])
            qmp.call("thaw-snapshot", path=str(saved[-1]), **kind)
        machine.ask("w", START + dice.randrange(4000) * PAGE, 99)
        qmp.call("stop")
        go_to(machine, target := dice.choice(saved))
        if step == 5 and way not in ("booted", "--eager"):
            qmp.call("thaw-rewind")
            target = "0"
        qmp.call("thaw-snapshot", path="now", diff=step % 2 == 0)
        assert same_ram("now", target), (step, target)
        Path("now").rename(f"was-{step}")
        go_to(machine, target)
        qmp.call("cont")


def test_it_writes_only_the_pages_that_differ_and_a_wrong_snapshot_changes_nothing(monitor):
    machine, other = monitor(), monitor(memory="96M")
    machine.ask("f", START, 16 * MIB, 1)
    machine.save("base")
    machine.ask("f", START, 10 * PAGE, 2)
    thaw("snapshot", machine.control, "-o", "next", "--diff")
    assert 10 <= go_to(machine, "base")["pages_copied"] < 20
    machine.ask("w", START, 7)
    thaw("pack", "next", "-o", "bad", "--bad-page", START // PAGE + 1)
    bare = monitor("--without", "rng").save("bare")
    for path, words in (other.save("large"), "other RAM"), ("bad", "bad or"), (bare, "devices"):
        assert words in refused("rewind", machine.control, "--to", path)
    assert machine.ask("r", START) == 7
    thaw("pause", machine.control)
    thaw("snapshot", machine.control, "-o", "after", "--diff")
    assert inspect("after")["parent"].endswith("base")
    assert same_ram("after", machine.save("whole"))


def test_between_whole_snapshots_it_reads_only_the_blocks_that_differ(monitor):
    def spoil(path, address):
        block = Snapshot(Path(path)).block_of(address // PAGE)
        with open(path, "r+b") as file:
            file.seek(block.offset)
            file.write(bytes(block.stored_bytes))

    machine, alike, zeroed, added = monitor(), START + MIB, START + 18 * MIB, START + 20 * MIB
    machine.ask("f", START, 16 * MIB, 1)
    machine.ask("w", zeroed, 9)
    expected = {address: machine.ask("r", address) for address in (START, alike, zeroed, added)}
    machine.save("first")
    machine.ask("w", START, 7)
    machine.ask("w", added, 8)
    machine.ask("w", zeroed, 0)
    machine.save("second")
    spoil(shutil.copy("first", "spoilt"), START)
    assert "bad or damaged" in refused("rewind", machine.control, "--to", "spoilt")
    spoil("first", alike)
    go_to(machine, "first")
    assert {address: machine.ask("r", address) for address in expected} == expected

    Path("first").unlink()
    spoil("second", alike)
    assert "bad or damaged" in refused("rewind", machine.control, "--to", "second")


def test_a_long_run_of_diffs_stays_shallow_and_small_and_changes_no_file(monitor):
    machine = monitor()
    qmp, stamps = machine.qmp(), {}
    for number in range(80):
        machine.ask("w", START + number * PAGE, number + 1)
        if number == 79:
            qmp.call("stop")  # or its stack would change
        reply = qmp.call("thaw-snapshot", path=str(number), diff=number > 0)
        assert reply["diff"] == (number > 0) and reply["data_pages"] < 100
        stamps[number] = Path(str(number)).stat().st_ctime_ns
    assert all(Path(str(number)).stat().st_ctime_ns == stamp for number, stamp in stamps.items())
    assert max(len(inspect(number)["ancestors"]) for number in range(70, 80)) == 7
    assert same_ram("79", machine.save("whole"))
    go_to(machine, "40")
    qmp.call("cont")
    assert [machine.ask("r", START + number * PAGE) for number in (0, 40, 41)] == [1, 41, 0]
