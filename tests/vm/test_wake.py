"""What a clone does before it gets input, and what its clocks do while it waits."""

import hashlib
import random
import re
import shlex
import time
from pathlib import Path

import pytest

from harness import refused, thaw, wait_until
from machines import MIB, Shell
from second_reader import Snapshot

pytestmark = pytest.mark.suite("wake")

HOOKS = "/etc/thaw/wake.d"
WAIT_S = 4
SECRET = b"correct horse " + random.Random(1).randbytes(16).hex().encode()


def save_after(parent, script, name="a"):
    thaw("restore", parent, "--snapshot", name, "--diff", "--", "sh", "-ec", script)
    return name


def hook(name, script, start="#!/bin/sh\n", mode=755):
    """Returns the commands that make it."""
    path, text = shlex.quote(f"{HOOKS}/{name}"), shlex.quote(start + script)
    return f"mkdir -p {HOOKS}; printf %s {text} >{path}; chmod {mode} {path};"


def test_hooks_run_in_order_before_any_input_after_a_restore_and_a_rewind(guest, start):
    files = [
        hook("20 slow", "sleep 1; echo slow $WORD $(cat /run/secrets/a) >>/tmp/log"),
        hook("10-daemon", "(while :; do echo x; : >/tmp/alive; usleep 99999; done) &"),
        hook("15-windows", "echo windows >>/tmp/log\r\n", start="\ufeff#!/bin/sh\r\n"),
        hook("30-off", "exit 1", mode=644),
        hook("40-old~", "exit 1"),
    ]
    Path("a file").write_text("hush")
    snapshot = save_after(guest, "".join(files))
    machine = start("restore", snapshot, "-e", "WORD=two words", "--secret", "a=a file")
    machine.send("echo $(cat /tmp/log) en'd'\n")
    machine.expect("windows slow two words hush end")
    machine.run("rm /tmp/alive; until [ -e /tmp/alive ]; do usleep 10000; done; echo >/tmp/log")
    thaw("rewind", machine.control)
    assert machine.run("cat /tmp/log") == "windows\nslow two words hush"
    thaw("pause", machine.control)
    time.sleep(0.5)
    thaw("resume", machine.control)
    assert machine.run("cat /tmp/log") == "windows\nslow two words hush"
    arrived = start("receive", "in.sock")
    arrived.wait_until_said("waiting")
    thaw("migrate", machine.control, "in.sock")
    assert arrived.run("cat /tmp/log") == "windows\nslow two words hush"


def test_a_hook_that_fails_fails_the_guest_with_its_output(guest):
    script = r"seq 9999; printf 'no \033[1mluck\n' >&2; $ENDING"
    snapshot = save_after(guest, hook("check", script))
    for command, *more in ["restore"], ["restore", "--", "echo", "input"], ["pool", "-p", "0:1"]:
        done = thaw(command, snapshot, "-e", "ENDING=exit 7", *more, status=1, input=b"input\n")
        said = done.stderr.decode()
        assert f"hook '{HOOKS}/check' failed with status 7" in said and len(said) < 5000
        assert "\n9999\n" in said and "no [1mluck\n" in said and b"input" not in done.stdout


@pytest.mark.parametrize("command", ["restore", "pool"])
def test_a_hook_that_passes_the_wake_limit_is_named(guest, command):
    snapshot = save_after(guest, hook("check", "echo stuck; sleep 9999"))
    # A busy host may need the first limits just to start the hook.
    for limit in 3, 10, 30, 90:
        options = ["--control", "c", "--wake-limit", limit]
        said = thaw(command, snapshot, *options, status=1).stderr.decode()
        if "stuck" in said:
            break
    assert f"hook '{HOOKS}/check' has not finished in {limit} seconds" in said
    assert "raise --wake-limit" in said and "\nstuck\n" in said


def test_a_program_can_wait_for_each_wake_and_can_fail_it(guest):
    snapshot = save_after(guest, "printf 'OK\\r\\n' >/tmp/reply; probe waiter 0; cp /.thaw/wakes /")
    script = "test ! -e /tmp/reply; test $(cat /.thaw/wakes) = $(($(cat /wakes) + 1))"
    failing = save_after(snapshot, f"{script}; echo no database >/tmp/reply", "b")
    said = thaw("restore", failing, "--", "true", status=1).stderr.decode()
    assert re.search(r"the wake of a program \(process \d+\) failed.*\nno database\n", said, re.S)


def test_secrets_are_on_a_tmpfs_and_only_in_a_snapshot_of_the_clone(guest, start, share_folder):
    large = random.Random(2).randbytes(MIB)
    Path("large").write_bytes(large)
    secrets = ["--secret", "large=large", "--secret", "empty=/dev/null"]
    script = "md5sum </run/secrets/large; grep secrets /proc/mounts; stat -c %s,%a /run/secrets/*"
    digest, mount, *sizes = (
        thaw("restore", guest, *secrets, "-u", "nobody", "--", "sh", "-c", script)
        .stdout.decode()
        .splitlines()
    )
    assert digest.split()[0] == hashlib.md5(large).hexdigest() and mount.split()[2] == "tmpfs"
    assert sizes == ["0,444", f"{MIB},444"]

    Path("token").write_bytes(SECRET)
    options = ["--share", "--console", "log", "--secret", "a token=token", "-e", "A=1", "-e", "B=1"]
    machine = start("restore", guest, *options)
    assert machine.run("cat '/run/secrets/a token'; echo $A$B") == f"{SECRET.decode()}11"
    said = thaw("snapshot", machine.control, "-o", "clone", "--diff").stderr
    assert b"holds the secrets" in said
    assert "file of a secret" in refused("restore", guest, *options, "--stats", "token")
    for path in Path("log"), machine.errors, *filter(Path.is_file, Path(share_folder).rglob("*")):
        assert SECRET not in path.read_bytes()
    saved = Snapshot(Path("clone"))
    assert any(SECRET in page for each in saved.blocks() for page in saved.decode(each).values())

    Path("token").write_text("new")
    script = "cat /run/secrets/*; echo $A$B; grep -c secrets /proc/mounts"
    options = ["--secret", "a token=token", "-e", "B=2"]
    assert thaw("restore", "clone", *options, "--", "sh", "-c", script).stdout == b"new12\n1\n"


def read_clocks(ask, command="cat /proc/uptime"):
    """Returns the first number that a command prints, having checked the guest's wall clock."""
    began = time.time()
    printed = ask(f"{command}; adjtimex")
    seconds, micro = re.findall(r"time.tv_u?sec: +(\d+)", printed)
    assert began - 1 < int(seconds) + int(micro) / 1e6 < time.time() + 1
    return float(printed.split()[0])


@pytest.mark.also("old-kernel")
def test_a_pause_stops_the_monotonic_clock_also_for_a_save_and_not_the_wall_clock(guest, start):
    machine = start("restore", guest)
    machine.run("true")
    began, before = time.monotonic(), read_clocks(machine.shell)
    thaw("pause", machine.control)
    paused = time.monotonic()
    time.sleep(WAIT_S)
    thaw("snapshot", machine.control, "-o", "a", "--diff")
    clone_began = time.monotonic()
    in_clone = read_clocks(start("restore", "a").shell)
    resumed = time.monotonic()
    assert 0 < in_clone - before < paused - began + resumed - clone_began + 1
    thaw("resume", machine.control)
    after = read_clocks(machine.shell)
    assert 0 < after - before < paused - began + time.monotonic() - resumed + 1
    assert machine.run("sleep 0.2; dmesg | grep -ciE 'unstable|lockup|stall' || true") == "0"


@pytest.mark.parametrize("way", ["connection", "command"])
def test_a_guest_that_waits_in_a_pool_has_its_clock_stand_still(servers, start, way):
    snapshot = save_after(servers, hook("note", "cat /proc/uptime >/tmp/woke"))
    pool = start("pool", snapshot, "-p", "0:23", "--max", 1, "--private")
    client = pool.qmp()
    wait_until(lambda: client.call("thaw-query-stats")["guests"]["ready"])
    time.sleep(2 * WAIT_S)
    asked = time.monotonic()
    ask = Shell(pool.connect(23)).ask if way == "connection" else pool.run
    since = "echo $(cat /proc/uptime /tmp/woke) | awk '{ print $1 - $3 }'"
    assert 0 < read_clocks(ask, since) < time.monotonic() - asked + WAIT_S
