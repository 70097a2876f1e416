"""The machine, its console and its endings, with the tiny guest."""

import fcntl
import os
import random
import re
import select
import shutil
import signal
import struct
import subprocess
import tempfile
import termios
from pathlib import Path

import pytest

from harness import MONITOR, THAW, TIME_LIMIT, inspect, refused, thaw
from machines import GIB, MIB
from second_reader import Snapshot

pytestmark = pytest.mark.suite("tiny")

RUN = ["run", "--kernel", MONITOR, "--memory", "64M"]
POWER_OFF = b"o600 34 0\n"


@pytest.mark.parametrize(
    "order, status, words",
    [
        (POWER_OFF, 0, ""),
        (b"o601 1 0\n", 0, "rebooted"),
        (b"o64 fe 0\n", 0, "rebooted"),
        (b"t0 0 0\n", 1, "triple fault"),
    ],
    ids=["power off", "ACPI reset", "keyboard reset", "crash"],
)
def test_each_way_to_end_has_its_status(order, status, words):
    said = thaw(*RUN, input=order, status=status).stderr.decode()
    assert words in said and bool(words) == bool(said)


def test_exit_on_stops_right_after_the_text_and_fails_without_it():
    assert thaw(*RUN, "--exit-on", "=000").stdout == b"=000"
    assert "powered off before it printed 'never'" in refused(
        *RUN, "--exit-on", "never", input=POWER_OFF
    )
    assert "no snapshot" in refused(
        *RUN, "--snapshot", "a", "--snapshot-on", "never", input=POWER_OFF
    )
    assert not Path("a").exists()


def test_no_byte_of_input_is_dropped_or_changed():
    data = b"\x01x" + random.Random(1).randbytes(10_000)
    printed = thaw(*RUN, input=b"e%x 0 0\n" % len(data) + data + POWER_OFF).stdout
    assert printed[18:-18] == data


def test_a_guest_whose_reader_has_stalled_can_be_paused_and_loses_no_output(monitor):
    machine = monitor()
    size = 2 * 4096
    fcntl.fcntl(machine.screen, fcntl.F_SETPIPE_SZ, 4096)
    machine.ask("f", 16 * MIB, size, 0x4141414141414141 - 16 * MIB)
    machine.order("p", 16 * MIB, size)
    assert select.select([machine.screen], [], [], TIME_LIMIT)[0]
    machine.wait_until_said("waiting for its console to be read")
    status = thaw("status", machine.control)
    assert status.stdout == b"running\n" and b"its console" in status.stderr
    thaw("pause", machine.control)
    thaw("resume", machine.control)
    assert machine.expect("=").start() == size
    assert not thaw("status", machine.control).stderr


def test_a_reader_that_goes_away_ends_the_guest_with_a_message(monitor):
    machine = monitor()
    machine.screen.close()
    machine.order("r")
    assert "cannot write the guest's console" in machine.finish(1)


@pytest.mark.parametrize(
    "ending, status",
    [
        (b"\x01x", 0),
        (POWER_OFF, 0),
        (b"t0 0 0\n", 1),
        (signal.SIGTERM, -signal.SIGTERM),
        (signal.SIGQUIT, -signal.SIGQUIT),
    ],
)
def test_the_terminal_is_raw_and_is_left_as_it_was_found(start, ending, status):
    ours, theirs = os.openpty()
    before = termios.tcgetattr(theirs)
    machine = start(*RUN, stdin=theirs, stdout=theirs)
    machine.keyboard = machine.screen = os.fdopen(ours, "r+b", buffering=0)
    machine.expect(r"=0{16}\r\n")
    machine.send(b"e3 0 0\n\x03\x01\x01\x1a")
    assert machine.expect(r"(.*)=\w{16}\r\n")[1] == b"\x03\x01\x1a"
    if isinstance(ending, bytes):
        machine.send(ending)
    else:
        machine.process.send_signal(ending)
    machine.finish(status)
    assert termios.tcgetattr(theirs) == before


@pytest.mark.suite("linux")
def test_ram_goes_around_the_hole_up_to_256_gib(monitor, start):
    places = [3 * GIB - 8, 4 * GIB, 257 * GIB - 8]
    machine = monitor(memory="256G")
    for address in places:
        machine.ask("w", address, address)
    assert machine.ask("r", 3 * GIB) == machine.ask("r", 257 * GIB) == 2**64 - 1

    restored = start("restore", machine.save("a"))
    assert [restored.ask("r", address) for address in places] == places
    assert restored.ask("r", 100 * GIB) == 0
    stored = Snapshot(Path("a"))
    assert stored.block_of(3 * GIB // 4096) and stored.block_of(256 * GIB // 4096 - 1)


def test_iasl_accepts_the_acpi_tables():
    thaw(*RUN, "--cpus", 32, "--snapshot", "a", "--snapshot-on", "=")
    area = bytes(Snapshot(Path("a")).ram()[0xE0000:0xF0000])
    assert sum(area[:20]) % 256 == sum(area[:36]) % 256 == 0
    text = ""
    for signature in b"DSDT", b"FACP", b"APIC", b"XSDT":
        table = area[area.index(signature) :]
        Path("table.dat").write_bytes(table[: struct.unpack_from("<I", table, 4)[0]])
        said = subprocess.run(
            ["iasl", "-d", "table.dat"], check=True, capture_output=True, text=True
        )
        assert "Warning" not in said.stdout + said.stderr
        text += Path("table.dsl").read_text()
    assert "Incorrect" not in text and "PNP0501" in text and "Hardware Reduced (V5) : 1" in text
    assert text.count("Processor Enabled : 1") == 32


@pytest.fixture
def as_a_stranger():
    """Runs thaw as a user who has no access to KVM or userfaultfd."""
    if os.geteuid():
        pytest.skip("changing user takes root")
    if any(os.stat(device).st_mode & 0o006 for device in ("/dev/kvm", "/dev/userfaultfd")) or int(
        Path("/proc/sys/vm/unprivileged_userfaultfd").read_text()
    ):
        pytest.skip("this host gives everyone KVM or userfaultfd; use images/lab")
    thaw(*RUN, "--snapshot", "a", "--snapshot-on", "=")
    with tempfile.TemporaryDirectory() as public:
        os.chmod(public, 0o755)
        for path in THAW, MONITOR, "a":
            os.chmod(shutil.copy(path, public), 0o755)
        yield {
            "executable": f"{public}/thaw",
            "cwd": public,
            "user": 65534,
            "group": 65534,
            "extra_groups": [],
        }


def test_missing_access_is_named_with_its_remedy(as_a_stranger):
    assert "usermod -aG kvm" in refused("run", "--kernel", "monitor", **as_a_stranger)
    assert "setfacl" in refused("restore", "a", **as_a_stranger)
    said = thaw("doctor", status=1, **as_a_stranger).stdout.decode()
    assert said.count("MISSING") == 2 and "usermod" in said and "setfacl" in said


def test_the_doctor_names_settings_that_slow_the_creation_of_a_vm():
    if os.geteuid():
        pytest.skip("changing what a process sees of /sys takes root")
    Path("1").write_text("1\n")
    script = 'mount --bind 1 /sys/kernel/rcu_normal && mount -t cgroup2 none /mnt && "$0" doctor'
    said = thaw("--mount", "setarch", "--uname-2.6", "sh", "-c", script, THAW, program="unshare")
    assert re.search(b"note +RCU .*rcu_normal", said.stdout)
    assert re.search(b"note +cgroups .*favordynmods", said.stdout)
    assert re.search(b"ok +RCU", thaw("doctor").stdout)


def test_userfaultfd_comes_from_the_system_call_when_the_device_is_closed(as_a_stranger):
    assert b"/dev/userfaultfd" in thaw("doctor").stdout
    # The capability that the system call asks for, without the right to open the device.
    said = subprocess.run(
        [
            "setpriv",
            "--reuid=65534",
            "--inh-caps=+sys_ptrace",
            "--ambient-caps=+sys_ptrace",
            as_a_stranger["executable"],
            "doctor",
        ],
        capture_output=True,
    ).stdout
    assert re.search(b"ok +userfaultfd +the userfaultfd system call", said)


def test_a_guest_of_a_level_has_no_more_and_may_change_its_clock_rate(monitor, start):
    path = monitor("--cpu", "X86_64-V2").save("a")
    cpu = inspect(path)["machine"]["cpu"]
    assert cpu["level"] == "x86-64-v2" and b"of x86-64-v2 or higher" in thaw("inspect", path).stdout
    assert "sse4_2" in cpu["features"] and not {"avx", "xsave", "avx_state"} & set(cpu["features"])
    assert inspect(monitor("--cpu", "host").save("b"))["machine"]["cpu"]["level"] == "host"
    stored = Snapshot(path)
    records = stored.records()
    count, khz, capabilities = struct.unpack("<IIQ", records["machine", 0])
    records["machine", 0] = struct.pack("<IIQ", count, khz * 3 // 4, capabilities)
    stored.write_with_records(Path("slower"), records)
    machine = start("restore", "slower")
    machine.ask("w", 16 * MIB, 7)
    assert machine.ask("r", 16 * MIB) == 7
    assert "is --cpus" in refused("run", "--kernel", MONITOR, "--cpu", 2, status=2)


def test_a_guest_of_a_level_does_not_need_the_registers_that_it_cannot_know_of(monitor, start):
    """These are the values that KVM gives for it on a Cascade Lake."""
    stored = Snapshot(monitor("--cpu", "x86-64-v2").save("a"))
    records = stored.records()
    records["msrs", 0] += struct.pack("<IxxxxQIxxxxQ", 0x10A, 0x4C0AA0EB, 0x122, 1)
    stored.write_with_records(Path("b"), records)
    machine = start("restore", "b")
    assert machine.ask("r", 16 * MIB) == 0 and machine.errors.read_text() == ""
