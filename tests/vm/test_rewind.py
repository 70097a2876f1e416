"""`thaw rewind`. tests/soak/rewind.c has the comparison of every byte."""

import json
import subprocess
import time
from pathlib import Path

import pytest
from harness import ready_for, refused, thaw
from machines import MIB, Shell
from virtio import WRITE, Disk, Driver

pytestmark = pytest.mark.suite("tiny")

START, PAGE = 32 * MIB, 4096


def rewind(machine):
    return json.loads(thaw("rewind", machine.control, "--json").stdout)


@pytest.fixture
def saved(monitor):
    """With 7 in the first word at START."""
    machine = monitor()
    machine.ask("w", START, 7)
    path = machine.save("a.thaw")
    machine.stop()
    return path


@pytest.mark.parametrize("way", ["--private", "filled"])
@pytest.mark.also("old-kernel")
def test_saves_between_rewinds_have_the_guest_as_it_then_is(saved, start, way):
    machine = start("restore", saved, *ready_for(way, saved))
    for name, options in ("b", []), ("c", ["--live"]):
        machine.ask("w", START, 8)
        machine.ask("w", START + MIB, 9)
        thaw("snapshot", machine.control, "-o", name, "--diff", *options)
        rewind(machine)
        assert (machine.ask("r", START), machine.ask("r", START + MIB)) == (7, 0)
    thaw("snapshot", machine.control, "-o", "d", "--diff")
    for name, words in ("c", (8, 9)), ("d", (7, 0)):
        clone = start("restore", name, "--private")
        assert (clone.ask("r", START), clone.ask("r", START + MIB)) == words


def test_a_text_that_was_half_printed_before_it_is_not_completed_after_it(saved, start):
    machine = start("restore", saved, "--exit-on", "7\n=0000000000000000")
    assert machine.ask("r", START) == 7
    rewind(machine)
    assert [machine.ask("r", START + 8), machine.ask("r", START)] == [0, 7]
    machine.order("r", START + 8)
    machine.finish()


def test_huge_pages_go_back(saved, start, huge_pages):
    machine = start("restore", saved, "--huge-pages")
    machine.ask("w", START, 8)
    rewind(machine)
    assert machine.ask("r", START) == 7


def test_a_host_without_nested_paging_is_refused(saved, start):
    Path("off").write_text("N\n")
    (setting,) = Path("/sys/module").glob("kvm_*/parameters/[en]pt")
    script = f'mount --bind off {setting}; exec "$@"'
    machine = start("restore", saved, prefix=["unshare", "--mount", "sh", "-ec", script, "-"])
    machine.ask("w", START, 8)
    assert "without EPT or NPT" in refused("rewind", machine.control)
    assert machine.ask("r", START) == 8


if Path("/sys/module/kvm_amd").exists():

    def test_a_register_that_no_snapshot_holds_goes_back_or_else_the_guest_ends(saved, start):
        vm_cr, locked = 0xC0010114, 0x18
        machine = start("restore", saved)
        machine.ask("M", vm_cr, 1)
        assert machine.ask("m", vm_cr) == 1
        rewind(machine)
        assert machine.ask("m", vm_cr) == 0
        machine.ask("M", vm_cr, locked)
        thaw("rewind", machine.control, status=1)
        assert "cannot undo" in machine.finish(1)


def test_the_pages_that_are_kept_are_bounded_and_become_those_that_most_rounds_write(saved, start):
    machine = start("restore", saved, *ready_for("filled", saved), "--keep", "2M")
    machine.ask("f", 16 * MIB, 4 * MIB, 1)
    first = rewind(machine)
    assert first["pages_kept"] == 2 * MIB // PAGE and first["pages_dropped"] >= 2 * MIB // PAGE
    client = machine.qmp()
    for _ in range(12):
        machine.ask("f", START, 16 * PAGE, 2)
        last = client.call("thaw-rewind")
    assert last["pages_dropped"] == 0 and 16 <= last["pages_copied"] <= last["pages_kept"] < 32
    assert machine.stats()["guest_resident_bytes"] < MIB
    assert (machine.ask("s", 16 * MIB, 4 * MIB), machine.ask("s", START, MIB)) == (0, 7)


@pytest.mark.also("threads")
def test_a_disk_goes_back_to_what_the_snapshot_holds_and_a_paused_guest_stays_so(monitor, start):
    Path("disk").write_bytes(bytes(MIB))
    machine = monitor("--disk", "disk,cow")
    machine.ask("w", START, 7)
    assert Disk(machine).request(Disk.STORE, 0, START, 512) == 0
    machine = start("restore", machine.save("a"))
    disk = Disk(machine)
    machine.ask("w", START, 8)
    assert disk.request(Disk.STORE, 0, START, 2 * PAGE) == 0
    thaw("pause", machine.control)
    thaw("rewind", machine.control)
    assert thaw("status", machine.control).stdout == b"paused\n"
    thaw("resume", machine.control)
    assert Disk(machine).request(Disk.READ, 0, START + MIB, PAGE) == 0
    assert machine.ask("r", START + MIB) == 7


def test_frames_that_were_waiting_in_the_tap_are_dropped(monitor, start, namespace):
    inside = namespace(
        "tuntap add tap0 mode tap",
        "link set tap0 addrgenmode none up",
        "address add 10.0.0.1/24 dev tap0",
    )

    def send(word):
        script = f"""ip neighbour replace 10.0.0.2 lladdr 02:00:00:00:00:02 dev tap0
            printf {word} >/dev/udp/10.0.0.2/9"""
        subprocess.run([*inside, "bash", "-ec", script], check=True)

    first = monitor("--net", "tap0", "--without", "vsock", prefix=inside)
    first.save("a")
    first.stop()
    machine = start("restore", "a", prefix=inside)
    machine.ask("x")
    send("previous")
    rewind(machine)
    send("next.one")
    card = Driver(machine)
    card.offer((START, PAGE, WRITE))
    card.wait()
    headers = 12 + 14 + 20 + 8
    assert machine.ask("r", START + headers).to_bytes(8, "little") == b"next.one"


@pytest.mark.parametrize(
    "options, words",
    [
        ([], "the guest writes to the disk"),
        (["--disk", "disk,cow", "--eager"], "without --eager"),
        (["--disk", "disk,cow", "--track-writes", "off"], "needs writes to be tracked"),
    ],
)
def test_what_cannot_be_rewound_is_refused_and_left_as_it_is(monitor, start, options, words):
    Path("disk").write_bytes(bytes(MIB))
    booted = monitor("--disk", "disk")
    assert "'thaw restore' started" in refused("rewind", booted.control)
    booted.save("a")
    booted.stop()
    machine = start("restore", "a", *options)
    machine.ask("w", START, 8)
    assert words in refused("rewind", machine.control)
    assert machine.ask("r", START) == 8


@pytest.mark.suite("functions")
def test_linux_forgets_all_and_gets_new_random_numbers_and_the_time(servers, start):
    machine = start("restore", servers, "--publish", "0:23")
    values = set()
    for _ in range(3):
        shell, began = Shell(machine.connect(23)), time.time()
        assert shell.ask("ls /tmp; head -c 5 /dev/vda | tr -d '\\0'") == "index.html"
        assert int(began) - 1 <= int(shell.ask("date +%s")) <= time.time() + 1
        values.add(shell.ask("head -c 16 /dev/urandom | md5sum"))
        shell.ask("touch /tmp/secret; echo secret >/dev/vda; sync; date -s 2001-01-01")
        shell.ask("until dmesg | grep -q 'virtual machine fork'; do usleep 10000; done")
        rewind(machine)
        assert shell.is_reset()
    assert len(values) == 3
    machine.stop()
