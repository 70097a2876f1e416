"""The options of a command, its terminal and its signals."""

import fcntl
import os
import pty
import signal
import struct
import subprocess
import termios
from pathlib import Path

import pytest

from harness import THAW, TIME_LIMIT, refused, thaw, wait_until
from machines import Console

pytestmark = pytest.mark.suite("build")


@pytest.fixture
def machine(built, start):
    started = start("restore", built)
    wait_until(started.control.exists)
    return started


def test_variables_a_folder_and_a_user_override_the_images(machine, monkeypatch):
    def ask(*options, script="echo $(id -u) $(id -G) $HOME $PWD $GREETING $A $B $C"):
        done = thaw("exec", machine.control, *options, "--", "sh", "-c", script)
        return done.stdout.decode().strip()

    monkeypatch.setenv("B", "ours")
    assert ask() == "33 34 50 /home/web /srv hello there"
    variables = ["-e", "A=a=$1 \u00e9", "-eB", "--env=C", "-eGREETING="]
    changed = ask("-u", "root", "-w", "cgi-bin", *variables)
    assert changed == "0 0 /root /srv/cgi-bin a=$1 \u00e9 ours"
    assert ask("-u", "web:other", "-e", "HOME=/x") == "33 60 /x /srv hello there"
    assert ask("-u", "77:78", script="echo $(id -u) $(id -G) $HOME >/dev/stdout") == "77 78 /"
    for options, words, status in [
        (["-u", "ann"], "no such user", 126),
        (["-u", "web:none"], "no such group", 126),
        (["-w", "/none"], "cannot enter the folder '/none'", 126),
        (["-e", "PATH=/none"], "cannot run 'true'", 127),
    ]:
        assert words in refused("exec", machine.control, *options, "--", "true", status=status)


def test_files_go_in_and_out_as_tar_streams(machine):
    Path("in").mkdir()
    Path("in/a file").write_bytes(os.urandom(100_000))
    packed = subprocess.run(["tar", "-c", "in"], capture_output=True, check=True).stdout
    thaw("exec", machine.control, "-w", "/tmp", "--", "tar", "-x", input=packed)
    packed = thaw("exec", machine.control, "-w", "/tmp/in", "--", "tar", "-c", ".").stdout
    subprocess.run(["tar", "-x", "--one-top-level=out"], input=packed, check=True)
    assert Path("out/a file").read_bytes() == Path("in/a file").read_bytes()


def test_a_command_that_passes_its_timeout_is_killed_be_it_silent_or_not(machine, built):
    execute = ["exec", machine.control, "--timeout"]
    for script in "trap '' TERM; sleep 999", "while :; do echo; done":
        assert "raise --timeout" in refused(*execute, "0.5", "--", "sh", "-c", script, status=124)
    with subprocess.Popen([THAW, *execute, "1", "--", "yes"], stdout=subprocess.PIPE) as unread:
        assert unread.wait(TIME_LIMIT) == 124
    machine.run("while pidof sleep; do usleep 10000; done")
    assert thaw(*execute, "1h", "--", "echo", "in time").stdout == b"in time\n"
    thaw("restore", built, "--timeout", "1s", "--snapshot", "a", "--", "sleep", 999, status=124)
    assert not Path("a").exists()


@pytest.mark.parametrize("verb", ["exec", "restore"])
def test_two_signals_are_passed_on_and_a_third_ends_thaw(machine, built, verb):
    script = "trap 'echo INT' INT; trap 'echo TERM' TERM; echo set; while :; do usleep 99999; done"
    command = [THAW, verb, machine.control if verb == "exec" else built, "--", "sh", "-c", script]
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as client:
        try:
            screen = Console(None, client.stdout)
            screen.expect("set")
            for name in "INT", "TERM":
                client.send_signal(signal.Signals[f"SIG{name}"])
                screen.expect(name)
            client.terminate()
            assert client.wait(TIME_LIMIT) == -signal.SIGTERM
        finally:
            client.kill()


@pytest.mark.parametrize("verb", ["exec", "restore"])
def test_a_terminal_has_job_control_follows_the_window_and_is_put_back(machine, built, verb):
    ours, theirs = pty.openpty()
    before = termios.tcgetattr(theirs)

    def resize(rows, columns):
        fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))

    resize(31, 101)
    target = machine.control if verb == "exec" else built
    command = ["setsid", "--ctty", THAW, verb, target, "-it", "-e", "PS1=ready>", "--", "sh"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as client:
        try:
            terminal = Console(*[open(ours, "r+b", buffering=0)] * 2)
            terminal.expect("ready>")
            terminal.send("echo $TERM $(stty size) $(stat -c %U $(tty))\r")
            terminal.expect(r"\r\nxterm 31 101 web\r\nready>")
            resize(40, 120)
            terminal.send("until [ \"$(stty size)\" = '40 120' ]; do :; done; echo fol'lowed'\r")
            terminal.expect("followed.*ready>")
            terminal.send("sh -c 'echo sta\"\"rted; exec cat'\r")
            terminal.expect("started")
            terminal.send("\x1a")
            terminal.expect("Stopped.*ready>")
            terminal.send("fg\r")
            terminal.expect("exec cat")
            terminal.send("again\r")
            terminal.expect("again.*again")
            terminal.send("\x03")
            terminal.expect("ready>")
            terminal.send("exit\r")
            assert client.wait(TIME_LIMIT) == 128 + signal.SIGINT
        finally:
            client.kill()
    assert termios.tcgetattr(theirs) == before
    os.close(theirs)


def test_a_terminal_in_the_guest_needs_none_here(machine):
    done = thaw("exec", machine.control, "-t", "--", "sh", "-c", "test -t 2 && wc -c", input=b"abc")
    assert done.stdout.endswith(b"3\r\n")
    # Only the end that comes after the turn to raw mode is a Ctrl-D.
    script = "sleep 1; stty raw; until head -c 1 | od -An -tu1 | grep -qw 4; do :; done"
    thaw("exec", machine.control, "-t", "--", "sh", "-c", script, input=b"")
