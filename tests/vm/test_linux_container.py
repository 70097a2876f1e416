"""A guest behaves as its container would, is right once restored, and says what went wrong."""

import fcntl
import os
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from harness import IMAGES, THAW, TIME_LIMIT, thaw, wait_until
from machines import boot_arguments

pytestmark = pytest.mark.suite("linux")

AGENT = "$(pidof init | tr ' ' '\\n' | grep -vx 1)"


def test_programs_find_what_a_container_runtime_gives_them(guest, start):
    machine = start("restore", guest)
    facts = "hostname; cat /etc/hostname; echo $HOSTNAME $HOME; ulimit -n; umask; ls /dev/core"
    assert machine.run(facts).split() == "thaw thaw thaw /root 65536 0022 /dev/core".split()
    machine.run("ping -qc1 localhost && ping -qc1 $(hostname) && ping6 -qc1 ip6-localhost")
    mounts = {tuple(line.split()[1:3]) for line in machine.run("cat /etc/mtab").splitlines()}
    assert mounts >= {
        ("/proc", "proc"),
        ("/sys", "sysfs"),
        ("/sys/fs/cgroup", "cgroup2"),
        ("/dev/pts", "devpts"),
        ("/dev/shm", "tmpfs"),
        ("/dev/mqueue", "mqueue"),
    }
    devices = "null zero full random urandom tty ptmx pts/ptmx"
    assert set(machine.run(f"cd /dev; stat -c %a {devices}").split()) == {"666"}
    assert machine.run("cat /proc/sys/net/ipv4/ip_unprivileged_port_start") == "0"
    machine.run("probe sandbox 0 && ip link add name a type veth")


def test_a_vmlinux_with_no_pvh_note_boots_and_takes_its_names_from_the_command_line(start):
    kernel = (IMAGES / "vmlinux").read_bytes()
    assert b"Xen\0" in kernel
    Path("vmlinux").write_bytes(re.sub(rb"(\x12\0\0\0)Xen\0", rb"\1Old\0", kernel))
    arguments = boot_arguments(cmdline="THAW_HOSTNAME=mine THAW_DNS=10.0.0.1,10.0.0.9")
    arguments[arguments.index("--kernel") + 1] = "vmlinux"
    machine = start(*arguments, "--cpus", 2)
    version = machine.run("cat /sys/kernel/boot_params/version; nproc; hostname")
    assert version.split() == ["0x020c", "2", "mine"]
    assert machine.run("cat /etc/resolv.conf") == "nameserver 10.0.0.1\nnameserver 10.0.0.9"


@pytest.mark.parametrize("command", ["reboot", "halt", "poweroff", "halt -f"])
def test_each_way_to_shut_down_ends_the_vm(guest, start, command):
    machine = start("restore", guest)
    machine.run("echo System halted >/dev/kmsg; echo System halted >/dev/console")
    machine.run(command, status=int("-f" in command))
    assert ("rebooted" in machine.finish()) == (command == "reboot")


def test_the_agent_is_started_again_and_the_oom_killer_spares_it(guest, start):
    machine = start("restore", guest)
    for how in "KILL", "TERM":
        machine.run(f"kill -{how} {AGENT}; sleep 999", status=1)
    scores = machine.run(f"cat /proc/{AGENT}/oom_score_adj /proc/self/oom_score_adj")
    assert scores.split() == ["-1000", "0"]
    machine.run("probe hog 0", status=137)


def clock_is_right(machine):
    began = time.time()
    seconds, micro = re.findall(r"time.tv_u?sec: +(\d+)", machine.run("adjtimex"))
    return began - 1 < int(seconds) + int(micro) / 1e6 < time.time() + 1


def starve(machine):
    """As on a very busy host: it runs for moments, with long gaps between them."""
    for _ in range(3):
        machine.process.send_signal(signal.SIGSTOP)
        time.sleep(1.5)
        machine.process.send_signal(signal.SIGCONT)
        time.sleep(0.05)


def test_a_guest_that_was_saved_while_it_booted_gets_the_right_time(start):
    """It is saved just after Linux has read the clock, when only ticks keep its time."""
    saving = ["--snapshot", "a", "--snapshot-on", "Calibrating delay loop"]
    start(*boot_arguments(cmdline="loglevel=7"), *saving).finish()
    machine = start("restore", "a")
    machine.expect("\n")
    starve(machine)
    machine.expect("BusyBox v")
    assert clock_is_right(machine)


def test_the_clock_is_right_however_slowly_the_guest_wakes(guest, start):
    machine = start("restore", guest, "--prefetch", "none")
    wait_until(machine.control.exists)
    starve(machine)
    assert clock_is_right(machine)


def test_a_guest_whose_agent_does_not_wake_gets_no_input_and_is_an_error(guest, start):
    machine = start("restore", guest)
    machine.shell(f"kill -STOP {AGENT}")
    machine.save("a")
    done = thaw("restore", "a", "--wake-limit", 3, input=b"echo ru'n'\n", status=1)
    assert b"raise --wake-limit" in done.stderr and b"echo" not in done.stdout
    waiting = start("restore", "a")
    waiting.qmp()
    assert b"waiting for its reseed" in thaw("status", waiting.control).stderr


def test_connections_wait_for_a_listener_with_a_short_backlog(guest, start):
    with socket.create_server("v.sock_7", family=socket.AF_UNIX, backlog=5) as server:
        server.settimeout(TIME_LIMIT)
        machine = start("restore", guest, "--vsock", "v.sock")
        machine.run("probe crowd 30")
        numbers = {int(server.accept()[0].makefile().read()) for _ in range(30)}
    assert numbers == set(range(30))


def test_exec_says_when_the_guest_is_waiting_for_its_console_to_be_read(guest, start):
    machine = start("restore", guest)
    machine.run("true")
    fcntl.fcntl(machine.screen, fcntl.F_SETPIPE_SZ, 4096)
    command = [THAW, "exec", machine.control, "--", "sh", "-c", "seq 20 >/dev/console; stty"]
    command[-1] += " -F /dev/console echo"  # which waits for the output to drain
    with open("said", "wb") as said:
        client = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=said)
    assert "waiting for its console to be read" in wait_until(Path("said").read_text)
    machine.expect(r"20\r+\n")
    assert client.wait(TIME_LIMIT) == 0


def test_a_panic_under_a_command_shows_the_console(guest):
    script = r"printf '\033[2J' >/dev/kmsg; echo c >/proc/sysrq-trigger"
    said = thaw("restore", guest, "--", "sh", "-c", script, status=1).stderr
    assert re.search(rb"panicked\n.*Kernel panic - not syncing: sysrq", said, re.DOTALL)
    assert b"\033" not in said


def test_a_write_that_the_host_loses_fails_the_run_and_gives_no_snapshot(guest, small_disk):
    script = "yes | head -c 6000000 >/dev/vda; true"
    settings = {"env": {**os.environ, "TMPDIR": str(small_disk)}, "status": 1}
    for saving in [], ["--snapshot", "a", "--control", "c.sock"]:
        said = thaw("restore", guest, *saving, "--", "sh", "-c", script, **settings).stderr
        assert said.count(b"were lost") == 1 and b"No space" in said
    assert not Path("a").exists()
