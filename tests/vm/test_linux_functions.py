"""What a serverless guest needs, with Debian's own kernel and drivers."""

import hashlib
import random
import re
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import THAW, TIME_LIMIT, inspect, refused, thaw, wait_until
from machines import MIB, boot_arguments

pytestmark = pytest.mark.suite("functions")

NOISE = random.Random(1).randbytes(3 * MIB)


def test_a_cold_start_is_one_line_with_the_streams_and_status_of_its_command(guest):
    script = 'cat; printf "%s|" "$@" >&2; exit 7'
    words = ["two words", "", "$HOME `x` \u00e9\n", "--help"]
    done = thaw("restore", guest, "--", "sh", "-c", script, "sh", *words, input=NOISE, status=7)
    assert done.stdout == NOISE
    assert done.stderr.decode() == "|".join(words) + "|"
    said = thaw("restore", guest, "--", "poweroff", "-f", status=1).stderr
    assert b"before the command had ended" in said
    assert "no snapshot" in refused("restore", guest, "--snapshot", "no", "--", "false")
    assert not Path("no").exists()


def test_exec_runs_commands_side_by_side_and_ends_those_whose_client_goes(guest, start):
    machine = start("restore", guest)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(machine.run, [f"echo {n}" for n in range(8)])) == list("01234567")
    execute = ["exec", machine.control, "--"]
    assert "No such file" in refused(*execute, "absent", status=127)
    assert "Permission denied" in refused(*execute, "/tmp", status=126)
    machine.run("kill -9 $$", status=137)
    assert machine.run("head -c 3", input=b"abc" + NOISE) == "abc"
    # A daemon neither holds the command up nor dies with it.
    machine.run("(until [ -e /tmp/go ]; do usleep 50000; done; echo late; touch /tmp/alive) &")
    machine.run("touch /tmp/go; until [ -e /tmp/alive ]; do usleep 50000; done")

    command = [THAW, *execute, "sh", "-c", "sleep 999 & echo $!; wait"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as client:
        pid = int(client.stdout.readline())
        client.kill()
    machine.run(f"while [ -e /proc/{pid} ]; do usleep 50000; done")
    thaw("pause", machine.control)
    assert "thaw resume" in refused(*execute, "true")
    thaw("resume", machine.control)
    machine.qmp().call("system_powerdown")
    assert machine.finish() == ""


def test_10_clones_give_10_first_random_numbers_by_the_generation_id_alone(start):
    saving = ["--snapshot", "a", "--snapshot-on", "waiting\r\n"]
    machine = start(*boot_arguments(memory="128M"), "--without", "vsock", *saving)
    machine.shell("dmesg -c >/dev/null")
    machine.send("probe random 0; dmesg; echo en'd'\n")
    machine.finish()
    values = set()
    for _ in range(10):
        done = thaw("restore", "a", "--share", "--exit-on", "end\n", input=b"\n")
        assert b"reseeded due to virtual machine fork" in done.stdout and not done.stderr
        values.add(re.search(rb"random (\w+)\.", done.stdout)[1])
    assert len(values) == 10


def test_sleep_ends_in_each_of_50_restores_with_the_wall_clock_right(guest, start):
    machine = start("restore", guest, "--snapshot", "a", "--snapshot-on", "asleep")
    before = float(machine.shell("date -s 2001-01-01 >/dev/null; cat /proc/uptime").split()[0])
    machine.send("sleep 1 & usleep 100000; echo a'sleep'; wait; read; ")
    machine.send("read up idle </proc/uptime; echo a'wake' $up $(date +%s) .\n")
    machine.finish()

    def restore(_):
        began = time.time()
        printed = thaw("restore", "a", "--share", "--exit-on", " .", input=b"\n").stdout
        uptime, now = map(float, re.search(rb"awake ([\d.]+) (\d+)", printed).groups())
        assert int(began) - 1 <= now <= time.time() + 1
        return uptime

    with ThreadPoolExecutor(2) as pool:
        assert all(before + 1 <= up < before + 300 for up in pool.map(restore, range(50)))


def test_a_busy_disk_loses_nothing_across_two_generations(guest, start):
    machine = start("restore", guest)
    machine.send("probe thrash 4; echo status $?.\n")
    for generation in range(2):
        machine.expect("round")
        path = machine.save(f"{generation}.thaw")
        machine.stop()
        machine = start("restore", path)
    machine.expect("round.*round")
    machine.run("touch /tmp/stop")
    assert machine.expect(r"status (\d+)")[1] == b"0"
    assert (guest.parent / "disk.img").read_bytes() == bytes(8 * MIB)


def test_a_busy_guest_goes_through_live_diffs_and_a_migration_with_its_disk(guest, start):
    machine = start("restore", guest)
    machine.send("probe thrash 4 & probe churn 16; wait $!; echo status $?.\n")
    total = machine.expect(r"sum (\w+) ")[1]
    machine.expect("round")
    for name, options in (
        ("a", ["--diff"]),
        ("b", ["--diff", "--live"]),
        ("c", ["--diff", "--live"]),
    ):
        thaw("snapshot", machine.control, "-o", name, *options)
    machine.stop()
    source, machine = start("restore", "c"), start("receive", "in.sock")
    machine.wait_until_said("waiting")
    source.expect("round")
    thaw("migrate", source.control, "in.sock", "--precopy")
    source.finish()
    machine.send("\n")
    assert machine.expect(r"sum (\w+) ")[1] == total
    machine.expect("round.*round")
    machine.run("touch /tmp/stop")
    machine.send("\x04")
    assert machine.expect(r"status (\d+)")[1] == b"0"


def connect(path, greeting):
    wait_until(Path(path).exists)
    client = socket.socket(socket.AF_UNIX)
    client.settimeout(TIME_LIMIT)
    client.connect(path)
    client.sendall(greeting)
    return client, client.makefile("rb")


def echoed(client, replies):
    """Sends more than any buffer holds, and then half closes."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: (client.sendall(NOISE), client.shutdown(socket.SHUT_WR)))
        return replies.read() == NOISE


def test_vsock_connects_both_ways_and_a_restore_resets_what_was_open(guest, start):
    machine = start("restore", guest, "--vsock", "v.sock")
    machine.send("probe echo 52 & probe echo 53 &\n")
    machine.expect("listening.*listening")
    for greeting in b"CONNECT 99\n", b"HELLO 52\n", b"CONNECT 4294967348\n", b"x" * 32:
        assert connect("v.sock", greeting)[1].read() == b""
    client, replies = connect("v.sock", b"connect 52\r\nearly")
    assert re.fullmatch(rb"OK \d+\n", replies.readline()) and replies.read(5) == b"early"

    clone = start("restore", machine.save("a"), "--vsock", "clone.sock")
    clone.expect("ended: Connection reset by peer")
    assert echoed(client, replies)
    machine.expect("ended: closed")
    client, replies = connect("clone.sock", b"CONNECT 53\n")
    assert replies.readline().startswith(b"OK ") and echoed(client, replies)

    assert clone.run("probe call 7; echo $?") == "1"
    with socket.create_server("clone.sock_7", family=socket.AF_UNIX) as server:
        server.settimeout(TIME_LIMIT)
        clone.send("probe call 7\n")
        client = server.accept()[0]
        assert echoed(client, client.makefile("rb"))
    clone.stop()
    assert not Path("clone.sock").exists()


def test_the_last_vsock_data_of_a_guest_reaches_a_slow_reader(guest, start):
    with socket.create_server("v.sock_7", family=socket.AF_UNIX) as server:
        server.settimeout(TIME_LIMIT)
        machine = start("restore", guest, "--vsock", "v.sock", "--", "probe", "shout", 7)
        client, size = server.accept()[0], 0
        while data := client.recv(1000):
            size += len(data)
            time.sleep(0.002)
    assert (size, machine.finish()) == (400000, "")


def test_freed_memory_leaves_the_snapshot_and_the_balloon_takes_more(guest, start):
    machine = start("restore", guest)
    assert len(set(machine.run("head -c 64 /dev/hwrng | xxd -p -c 8").split())) == 8
    machine.run("cd /tmp; yes | head -c 1000000 >a; cat $(yes a | head -48) >big")
    full = inspect(machine.save("full"))["data_pages"]
    resident = machine.stats()["guest_resident_bytes"]
    # Linux reports only large free blocks, and some 20 MiB of those late or never.
    machine.run("rm /tmp/big")
    wait_until(
        lambda: time.sleep(0.2) or machine.stats()["guest_resident_bytes"] < resident - 16 * MIB
    )
    assert inspect(machine.save("freed"))["data_pages"] < full - 14 * 256
    thaw("balloon", machine.control, "160M")
    wait_until(lambda: thaw("balloon", machine.control).stdout == b"160M\n")
    thaw("snapshot", machine.control, "-o", "small", "--diff")
    clone = start("restore", "small")
    assert clone.run("echo alive") == "alive"
    assert thaw("balloon", clone.control).stdout == b"160M\n"


@pytest.fixture
def with_tap(namespace):
    def make(tap, mac):
        return namespace(
            f"tuntap add {tap} mode tap",
            f"address add 10.0.0.1/24 dev {tap}",
            f"link set {tap} address {mac} up",
        )

    return make


def curl(inside, name):
    options = ["--silent", "--show-error", "--noproxy", "*", "--max-time", str(TIME_LIMIT)]
    return subprocess.Popen([*inside, "curl", *options, f"10.0.0.2/{name}"], stdout=subprocess.PIPE)


def test_two_clones_answer_curl_at_once_and_a_download_outlasts_a_restore(start, with_tap):
    first, second = with_tap("tap0", "02:00:00:00:00:01"), with_tap("other", "02:00:00:00:00:99")
    cmdline = "THAW_ADDRESS=10.0.0.2/24 THAW_GATEWAY=10.0.0.1"
    machine = start(
        *boot_arguments(cmdline=cmdline), "--net", "tap0,mac=02-AB-00-00-00-02", prefix=first
    )
    assert machine.run("cat /sys/class/net/eth0/address") == "02:ab:00:00:00:02"
    assert "default via 10.0.0.1" in machine.run("ip route")
    machine.run("cd /tmp; cat >a; cat a a a a a a >big; httpd", input=NOISE)

    with curl(first, "big") as download:
        begun = download.stdout.read(1)  # and now the pipe is full, so it cannot finish
        thaw("pause", machine.control)
        machine.save("a")
        assert "in use" in start("restore", "a", prefix=first).finish(1)
        machine.stop()
        clones = [
            start("restore", "a", prefix=first),
            start("restore", "a", "--net", "other", prefix=second),
        ]
        assert (
            hashlib.md5(begun + download.stdout.read()).digest() == hashlib.md5(6 * NOISE).digest()
        )
    # The second tap has another MAC address, so the very first frame must not go to the old one.
    assert "02:00:00:00:00:01" not in clones[1].run("cat /proc/net/arp")
    clones[1].run("ping -c 1 10.0.0.1")
    for number, clone in enumerate(clones):
        clone.run(f"echo clone {number} >/tmp/name")
    requests = [curl(first, "name"), curl(second, "name")]
    assert [request.communicate()[0] for request in requests] == [b"clone 0\n", b"clone 1\n"]
