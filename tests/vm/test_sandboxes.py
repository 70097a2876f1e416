"""Names, forks and copies, with Linux guests."""

import json
import os
import random
import shutil
import signal
import socket
import stat
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from harness import THAW, TIME_LIMIT, TOP, confinement, inspect, refused, thaw, wait_until
from machines import MIB, boot_arguments

pytestmark = pytest.mark.suite("sandboxes")


def listed():
    return {row["name"]: row for row in json.loads(thaw("ps", "--json").stdout)}


def kill(name):
    os.kill(listed()[name]["pid"], signal.SIGKILL)
    wait_until(lambda: name not in listed())


@pytest.fixture(autouse=True)
def end_what_has_a_name(name_folder):
    yield
    for row in listed().values():
        with suppress(ProcessLookupError):
            os.kill(row["pid"], signal.SIGKILL)
    wait_until(lambda: not listed())
    assert not list(name_folder.iterdir())


def run(name, script, **options):
    return thaw("exec", name, "--", "sh", "-ec", script, **options).stdout


def test_a_name_is_one_guests_until_that_is_dead_and_its_log_is_bounded(guest, name_folder):
    command = [THAW, "restore", guest, "--name", "box", "--detach", "--publish", "0:80"]
    starts = [subprocess.Popen(command, stderr=subprocess.PIPE) for _ in range(2)]
    said = b"".join(each.communicate(timeout=TIME_LIMIT)[1] for each in starts)
    assert sorted(each.returncode for each in starts) == [0, 1] and b"'box' is taken" in said
    row = listed()["box"]
    assert (row["state"], row["origin"]) == ("running", str(guest))
    assert row["ports"][0]["guest_port"] == 80
    assert row["memory_bytes"] > MIB and name_folder.stat().st_mode & 0o777 == 0o700
    assert thaw("ps").stdout.decode().splitlines()[1].split()[:3] == ["box", "guest", "running"]
    complete = f"source {TOP}/vmm/package/completion.bash; COMP_WORDS=(thaw exec b); COMP_CWORD=2"
    script = f'{complete}; _thaw {THAW} b exec; echo "${{COMPREPLY[@]}}"'
    assert thaw("-c", script, program="bash").stdout == b"box\n"

    for _ in range(2):
        with open(name_folder / "box.log", "ab") as log:
            log.write(b"filler\n" * 75000)
        run("box", "echo marker >/dev/console; stty </dev/console $(stty -g </dev/console)")
        wait_until(lambda: (name_folder / "box.log").stat().st_size < 100)
    with subprocess.Popen([THAW, "logs", "box", "-f"], stdout=subprocess.PIPE) as follower:
        assert b"filler\n" in iter(follower.stdout.readline, b"")
        assert thaw("logs", "box").stdout.count(b"filler\n") == 75000
        assert thaw("exec", "box", "-n", "--", "cat", input=b"unread").stdout == b""
        run("box", "echo last >/dev/console")
        assert b"last\n" in iter(follower.stdout.readline, b"")
        kill("box")
        assert follower.wait(TIME_LIMIT) == 0
    assert "thaw ps" in refused("status", "box")

    thaw("pool", guest, "--name", "box", "--size", 1, "--control", "own.sock", "--detach")
    assert run("box", "echo hi") == run("own.sock", "echo hi") and listed()["box"]["kind"] == "pool"
    assert "is a pool" in refused("fork", "box", "new")
    assert "forgets" in refused("cp", TOP / "README.md", "box:/tmp")
    thaw("stop", "box")
    name_folder.chmod(0o755)
    assert "not private" in refused("ps")
    name_folder.chmod(0o700)


def test_children_are_clones_of_a_running_guest_and_outlive_it_and_its_files(servers):
    shutil.copy(servers, "app")
    Path("token").write_text("hush")
    thaw("restore", "app", "--name", "box", "-d", "-p", "0:80", "--secret", "token=token")
    run("box", "echo kept >/tmp/index.html; sleep 9999 </dev/null >/dev/null 2>&1 &")
    os.unlink("app")
    before = set(Path().iterdir())
    figures = json.loads(thaw("fork", "box", "a", "b", "-e", "WORD=new", "--json").stdout)
    assert 0 < figures["copied_bytes"] < 96 * MIB and set(Path().iterdir()) == before
    kill("box")
    script = "pidof sleep; echo $WORD $(cat /run/secrets/token) $(cat /proc/sys/*/*/uuid)"
    first, second = (run(name, script).split() for name in "ab")
    assert first[:3] == second[:3] and first[1:3] == [b"new", b"hush"] and first[3] != second[3]
    for name in "ab":
        row = listed()[name]
        assert confinement(row["pid"]) == {(2, 1)} and row["origin"] == "fork of box"
        with socket.create_connection(("127.0.0.1", row["ports"][0]["port"]), TIME_LIMIT) as web:
            web.sendall(b"GET / HTTP/1.0\r\n\r\n")
            assert web.makefile("rb").read().endswith(b"kept\n")
    said = thaw("snapshot", "a", "-o", "saved", "--diff").stderr
    assert b"stands alone" in said and b"secrets" in said
    assert thaw("restore", "saved", "--", "cat", "/tmp/index.html").stdout == b"kept\n"


def test_a_fork_that_is_interrupted_leaves_no_child(guest):
    thaw("restore", guest, "--name", "box", "-d")
    hook = "mkdir -p /etc/thaw/wake.d; cd /etc/thaw/wake.d; cat >slow; chmod +x slow"
    run("box", hook, input=b"#!/bin/sh\nsleep 9999\n")
    with subprocess.Popen([THAW, "fork", "box", "a", "b", "--wake-limit", "9999"]) as forking:
        wait_until(lambda: len(listed()) == 3)
        forking.terminate()
        assert forking.wait(TIME_LIMIT) == 1
    assert list(listed()) == ["box"] and run("box", "echo well") == b"well\n"


def test_a_booted_guest_forks_for_generations_and_one_that_cannot_is_told_why(monitor):
    Path("disk").write_bytes(bytes(MIB))
    thaw(*boot_arguments(), "--disk", "disk,cow,embed", "--net", "user", "--name", "0", "-d")
    for number in range(10):
        run(number, f"echo {number} >>/tmp/line")
        thaw("fork", number, number + 1)
        thaw("stop", number)
    assert run(10, "cat /tmp/line; ping -c1 10.0.2.2 >/dev/null").split() == [
        b"%d" % number for number in range(10)
    ]
    thaw("snapshot", 10, "-o", "one", "--diff")
    thaw("snapshot", 10, "-o", "two", "--diff")
    assert (inspect("one")["parent"], inspect("two")["parent"][-3:]) == (None, "one")
    thaw("verify", "two")

    assert "is taken" in refused("fork", 10, "new", 10)
    assert "is no name" in refused("fork", 10, "../new", status=2)
    run(10, "mkdir -p /etc/thaw/wake.d /run/secrets; mount -t tmpfs -o size=4k,ro x /run/secrets")
    said = thaw("fork", 10, "a", "b", "--secret", "disk=disk", status=1).stderr
    assert b"no fork was made" in said and list(listed()) == ["10"]
    assert run(10, "echo on") == b"on\n"
    writer = monitor("--disk", shutil.copy("disk", "written"))
    assert "--disk IMAGE,cow" in refused("fork", writer.control, "new")


SIZE = 256 * 1024
PLACES = {"memory": "/tmp/memory", "disk": "/dev/vda"}


@pytest.mark.parametrize("seed", range(int(os.environ.get("THAW_SEEDS", 2))))
def test_memory_and_disks_follow_a_model_through_forks_saves_rewinds_and_kills(guest, seed):
    """The disk is read and written past the guest's cache."""
    dice = random.Random(seed)
    if seed % 2:
        thaw("cache", "--fill", guest)
    thaw("restore", guest, "--name", "g", "-d")
    blank = dict.fromkeys(PLACES, bytes(SIZE))
    now, starts, saves = {"g": blank}, {"g": blank}, {guest: blank}

    def check(name):
        script = f"touch /tmp/memory; truncate -s {SIZE} /tmp/memory; cat /tmp/memory"
        found = run(name, f"{script}; dd if=/dev/vda bs={SIZE} count=1 iflag=direct status=none")
        assert found == b"".join(now[name].values()), name

    def write(name, label):
        place, page = dice.choice(list(PLACES)), dice.randrange(60)
        data, old = dice.choice([dice.randbytes, bytes])(4 * 4096), now[name][place]
        flags = "iflag=fullblock conv=notrunc" + " oflag=direct" * (place == "disk")
        run(name, f"dd of={PLACES[place]} bs=4096 seek={page} {flags} status=none", input=data)
        now[name] = {**now[name], place: old[: page * 4096] + data + old[(page + 4) * 4096 :]}

    def fork(name, label):
        thaw("fork", name, label)
        now[label] = starts[label] = now[name]
        check(label)

    def save(name, label):
        thaw("snapshot", name, "-o", label, *dice.sample(["--diff", "--live"], dice.randrange(3)))
        saves[label] = now[name]

    def rewind(name, label):
        target = dice.choice([None, *saves, *saves])
        thaw("rewind", name, *["--to", target] if target else [])
        now[name] = saves[target] if target else starts[name]
        check(name)

    def end(name, label):
        if len(now) > 1:
            check(name)
            kill(name)
            del now[name]

    steps = [write] * 9 + [fork] * 3 + [save] * 4 + [rewind] * 4 + [end] * 2
    dice.shuffle(steps)
    for number, step in enumerate(steps):
        step(dice.choice(list(now)), f"s{number}")
    for name in now:
        check(name)
    thaw("restore", last := list(saves)[-1], "--name", "last", "-d")
    now["last"] = saves[last]
    check("last")


def describe(top):
    """With the first name of each file in place of its inode."""
    found, first_names = {}, {}
    for path in sorted(top.rglob("*")):
        facts, name = path.lstat(), str(path.relative_to(top))
        found[name] = [facts.st_mode, first_names.setdefault(facts.st_ino, name)]
        if path.is_symlink():
            found[name].append(os.readlink(path))
        elif path.is_file():
            found[name] += [path.read_bytes(), int(facts.st_mtime)]
    return found


def test_files_go_in_and_out_with_no_tools_in_the_guest_and_stay_within_the_destination(guest):
    thaw("restore", guest, "--name", "box", "-d")
    tree = Path("my: tree")
    (tree / "empty/closed").mkdir(parents=True)
    (tree / "a\n\xe9 -x").write_bytes(random.Random(1).randbytes(200_000) + bytes(200_000))
    (tree / "run").touch(0o751)
    os.utime(tree / "run", (10**9, 10**9))
    os.link(tree / "run", tree / "empty/same")
    (tree / "out").symlink_to("../victim")
    os.mkfifo(tree / "fifo")
    (tree / "empty/closed").chmod(0o500)
    outside = Path("victim").absolute()
    outside.mkdir()
    run("box", "mkdir -p /trap/out /odd; cd /trap; echo x >out/x; echo x >file; chmod 6755 file")
    run("box", "mknod /odd/null c 1 3; touch /odd/plain; rm $(readlink -f /bin/busybox)")

    thaw("cp", tree, "box:/tmp")
    thaw("cp", f"box:/tmp/{tree}", "back")
    assert describe(Path("back")) == describe(tree)
    thaw("cp", tree / "run", "box:/tmp/renamed")
    thaw("cp", "box:/tmp/renamed", "back/empty/")
    assert Path("back/empty/renamed").stat().st_mode == stat.S_IFREG | 0o751

    Path("back/file").symlink_to(outside / "file")
    assert "in the way" in refused("cp", "box:/trap/.", "back")
    thaw("cp", "box:/trap/file", "back")
    assert not list(outside.iterdir()) and Path("back/file").lstat().st_mode == stat.S_IFREG | 0o755
    for link in "back/out", "back/out/", "back/out/.":
        assert "it is a link" in refused("cp", "box:/trap/file", link)
    Path("screen").symlink_to("back/fifo")
    for paths in [["box:/trap/file", to] for to in ("back/fifo", "screen")]:
        assert "a socket or a pipe" in refused("cp", *paths)
    assert "a socket or a pipe" in refused("cp", tree / "run", "box:/dev/null")
    assert "socket or a device" in refused("cp", "box:/odd", ".") and Path("odd/plain").exists()
    for paths in ["box:/absent", "."], ["absent", "box:/"], [tree, "box:/absent/too"]:
        assert "No such file" in refused("cp", *paths)
    assert "thaw ps" in refused("cp", "other:/tmp", ".")


def test_the_example_tries_two_things_from_one_checkpoint(guest):
    thaw("restore", guest, "--name", "box", "-d")
    variables = {**os.environ, "PATH": f"{THAW.parent}:{os.environ['PATH']}"}
    done = thaw(TOP / "docs/examples/sandbox.py", "box", program=sys.executable, env=variables)
    assert done.stdout.decode().splitlines() == [r"(0, b'one\n')", r"(0, b'two\n')"]
