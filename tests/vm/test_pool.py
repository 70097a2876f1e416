"""`thaw pool`, with Linux guests."""

import os
import re
import select
import shutil
import signal
import socket
import struct
import subprocess
import time
from pathlib import Path

import pytest
from harness import THAW, TIME_LIMIT, TOP, confinement, refused, thaw, wait_until
from machines import MIB, Shell, guests, wait_for
from web import NGINX

pytestmark = pytest.mark.suite("functions")


@pytest.fixture(scope="module")
def cache(servers):
    """Filled once, for all these pools."""
    folder = Path(f"/dev/shm/thaw-pools-{os.getpid()}")
    thaw("cache", "--fill", servers, env={**os.environ, "THAW_SHARE_DIR": folder})
    yield folder
    shutil.rmtree(folder)


@pytest.fixture
def pool(start, servers, cache, share_folder, monkeypatch):
    monkeypatch.setenv("THAW_SHARE_DIR", str(cache))
    return lambda *options: start("pool", servers, "-p", "0:23", *options)


def open_shell(pool):
    shell = Shell(pool.connect(23))
    shell.ask("true")
    return shell


@pytest.mark.parametrize("way", [[], ["--private"], ["--fresh"]], ids=str)
def test_each_connection_and_command_gets_a_guest_that_nobody_has_used(pool, way):
    pool = pool("--max", 1, *way)
    script = "ls /tmp; touch /tmp/used; cat /proc/sys/kernel/random/uuid"
    answers, processes = [], set()
    for _ in range(2):
        shell = Shell(pool.connect(23))
        answers.append(shell.ask(script))
        processes |= guests(pool)
        assert [confinement(pid) for pid in guests(pool)] == [{(2, 1)}]
        shell.close()
        answers.append(pool.run(script))
    assert len(set(answers)) == 4 and not any("used" in answer for answer in answers)
    assert len(processes) == (2 if way == ["--fresh"] else 1)
    stats = wait_for(pool, served=4, failed=0, lost=0)
    assert 0 < stats["request_ms"]["p50"] <= stats["request_ms"]["max"]
    last = stats["last_request"]
    assert last["second_level_faults"] <= stats["second_level_faults"]["max"] > 0
    assert last["mapped_bytes"] > last["huge_mapped_bytes"]
    assert bool(last["huge_mapped_bytes"]) != (way == ["--private"])
    assert bool(stats["rewind_ms"]["p99"]) != (way == ["--fresh"])
    pool.stop()


def written_bytes(pid):
    return int(re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024


def write_zeros(size):
    """BusyBox's `head` would copy them a byte at a time."""
    return f"dd if=/dev/zero of=/tmp/big bs=40000 count={size // 40000} status=none"


def cpu_time(pid):
    return [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/schedstat")]


def test_idle_guests_use_no_cpu_and_later_ones_start_with_what_requests_have_needed(pool):
    pool = pool("--max", 1, "--fresh")
    assert wait_for(pool, ready=1)["learned_pages"] == 0
    (first,) = guests(pool)
    wait_until(lambda: cpu_time(first) == (time.sleep(1.5) or cpu_time(first)))
    before = written_bytes(first)
    pool.run(write_zeros(4_000_000))
    assert wait_for(pool, ready=1, started=2)["learned_pages"] > 1000
    (second,) = guests(pool)
    assert written_bytes(second) > before + 3_000_000


def test_an_idle_guest_gives_up_most_of_its_kept_pages_and_gets_them_back_for_a_request(pool):
    pool = pool("--max", 1, "--timeout", 3600)
    pool.run(write_zeros(24_000_000))
    (guest,) = guests(pool)
    wait_until(lambda: time.sleep(0.2) or written_bytes(guest) < 16 * 2**20)
    shell = open_shell(pool)
    assert shell.ask("ls /tmp") == "index.html" and written_bytes(guest) > 24_000_000


def test_a_guest_that_panics_or_is_killed_fails_its_own_request_alone(pool):
    pool = pool("--size", 1, "--max", 2)
    bystander = open_shell(pool)
    wait_for(pool, ready=1, busy=1)
    survivor = min(guests(pool))

    victim = open_shell(pool)
    victim.send("echo c >/proc/sysrq-trigger\n")
    assert victim.is_reset()
    pool.wait_until_said("panicked")

    victim = open_shell(pool)
    (pid,) = guests(pool) - {survivor}
    os.kill(pid, signal.SIGKILL)
    assert victim.is_reset()
    pool.wait_until_said("Killed")
    assert bystander.ask("echo alive") == "alive"
    assert wait_for(pool, ready=1, busy=1, lost=2, failed=2)["failures_in_a_row"] == 2
    bystander.close()
    assert wait_for(pool, served=1)["failures_in_a_row"] == 0


def test_a_request_that_hangs_is_ended_and_its_guest_replaced(pool):
    pool = pool("--max", 1, "--timeout", 2)
    wait_for(pool, ready=1)
    assert pool.resets(23)
    wait_for(pool, ready=1, timed_out=1, started=2)
    assert "raise --timeout" in pool.story()


def test_a_command_whose_guest_fails_is_told_why_and_counted(pool, small_disk, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(small_disk))
    pool = pool("--max", 1, "-p", "0:9", "--timeout", TIME_LIMIT)
    execute = ["exec", pool.control, "--", "sh", "-c"]
    wait_for(pool, ready=1)
    said = refused(*execute, "head -c 4000000 /dev/zero >/dev/vda 2>&-; sync; true")
    assert "writes to" in said and "were lost" in said and "TMPDIR" in said
    assert "panicked" in refused(*execute, "echo c >/proc/sysrq-trigger")
    assert pool.resets(9)
    pool.wait_until_said("nothing listens on the guest's port 9")
    assert "agent" in refused(*execute, "kill -9 $PPID; sleep 9999")
    wait_for(pool, failed=4, served=0, lost=2)
    for command in "pause", "resume", "rewind":
        assert "this is a pool" in refused(command, pool.control)


def test_a_command_that_passes_the_pools_timeout_is_told_so(pool):
    pool = pool("--max", 1, "--timeout", 2)
    wait_for(pool, ready=1)
    said = refused("exec", pool.control, "--", "sleep", 9999)
    assert "has taken 2 seconds" in said and "raise --timeout for the pool" in said


def reset(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


def test_a_client_that_has_gone_holds_no_guest_and_no_place_in_the_queue(pool):
    pool = pool("--max", 1, "--timeout", 3600)
    with pool.connect(23) as uploader:
        uploader.sendall(b"echo here; exec sleep 9999\n")
        assert uploader.recv(5) == b"here\n"
        while select.select([], [uploader], [], 2)[1]:
            uploader.send(bytes(MIB))
        waiting = pool.connect(23)
        with subprocess.Popen([THAW, "exec", pool.control, "--", "true"]) as command:
            wait_for(pool, queued=2)
            command.kill()
        reset(waiting)
        wait_for(pool, queued=0, abandoned=2, busy=1)
        reset(uploader)
    wait_for(pool, ready=1, abandoned=3, served=0)

    with pool.connect(23) as downloader:
        downloader.sendall(b"exec cat /dev/zero\n")
        assert downloader.recv(1)
    wait_for(pool, ready=1, abandoned=4)
    stuck = [THAW, "exec", pool.control, "--", "sh", "-c", "echo here; sleep 1; kill -STOP $PPID"]
    with open("/dev/zero") as zeros:
        with subprocess.Popen(stuck, stdin=zeros, stdout=subprocess.PIPE) as command:
            assert command.stdout.readline() == b"here\n"
            command.kill()
    wait_for(pool, ready=1, abandoned=5, served=0, lost=0, timed_out=0)


@pytest.mark.parametrize("free_bytes", [0, MIB // 2])
def test_guests_do_without_a_cache_that_has_no_room(pool, small_disk, monkeypatch, free_bytes):
    (small_disk / "filler").write_bytes(bytes(MIB - free_bytes))
    monkeypatch.setenv("THAW_SHARE_DIR", str(small_disk.absolute() / "cache"))
    monkeypatch.setenv("THAW_SHARE_LIMIT", "1G")
    pool = pool("--max", 1)
    assert [pool.run("ls /tmp; touch /tmp/used") for _ in range(2)] == ["index.html"] * 2
    assert "will be slower" in pool.story()
    wait_for(pool, served=2, lost=0)


def test_a_fresh_guest_is_not_rewound_while_it_waits_without_nested_paging(servers, start):
    """A rewind would wake it again, and only that writes to its console."""
    hook = "mkdir -p $0; printf '#!/bin/sh\\necho woke >/dev/console' >$0/a; chmod +x $0/a"
    command = ["--", "sh", "-c", hook, "/etc/thaw/wake.d"]
    thaw("restore", servers, "--snapshot", "a", "--diff", *command)
    Path("off").write_text("N\n")
    (setting,) = Path("/sys/module").glob("kvm_*/parameters/[en]pt")
    prefix = ["unshare", "--mount", "sh", "-ec", f'mount --bind off {setting}; exec "$@"', "-"]
    pool = start("pool", "a", "--max", 1, "--fresh", "--private", "--console", "log", prefix=prefix)
    pool.run(write_zeros(24_000_000))
    wait_for(pool, ready=1, started=2)
    time.sleep(7)
    assert Path("log").read_text().count("woke") == 2


def test_a_command_that_gets_no_guest_in_time_is_told_so(pool, guest):
    disk = shutil.copy(guest.with_name("disk.img"), "copy.img")
    pool = pool("--max", 1, "--timeout", 1, "--disk", disk)
    wait_for(pool, ready=1)
    os.remove(disk)
    os.kill(*guests(pool), signal.SIGKILL)
    wait_for(pool, ready=0)
    assert "no guest of the pool came free" in refused("exec", pool.control, "--", "true")
    wait_for(pool, timed_out=1)


def test_a_copy_of_the_disk_is_read_by_the_pool_and_not_by_each_guest(pool, guest):
    disk = shutil.copy(guest.with_name("disk.img"), "copy.img")
    pool = pool("--max", 1, "--disk", disk)
    wait_for(pool, ready=1)
    (pid,) = guests(pool)
    assert int(Path(f"/proc/{pid}/io").read_text().split()[1]) < os.path.getsize(disk)


def test_guests_that_keep_failing_are_started_ever_more_slowly(pool, guest):
    disk = shutil.copy(guest.with_name("disk.img"), "copy.img")
    pool = pool("--max", 1, "--disk", disk)
    wait_for(pool, ready=1)
    os.rename(disk, "away")
    began = time.monotonic()
    os.kill(*guests(pool), signal.SIGKILL)
    client = pool.qmp()
    wait_until(lambda: time.sleep(0.1) or client.call("thaw-query-stats")["guests"]["lost"] >= 6)
    assert time.monotonic() - began > 0.1 + 0.2 + 0.4 + 0.8
    os.rename("away", disk)
    assert pool.run("echo back") == "back"


def test_it_grows_then_queues_then_refuses_and_sigterm_finishes_what_it_has_taken(pool):
    pool = pool("--size", 1, "--max", 2, "--queue", 1, "--timeout", 3600)
    first, second, waiting = open_shell(pool), open_shell(pool), Shell(pool.connect(23))
    wait_for(pool, busy=2, queued=1, started=2)
    assert pool.resets(23)
    assert "raise --max or --queue" in refused("exec", pool.control, "--", "true")
    wait_for(pool, refused=2)

    pool.process.terminate()
    wait_until(lambda: thaw("status", pool.control).stdout == b"stopping\n")
    with pytest.raises(ConnectionRefusedError):
        pool.connect(23)
    first.close()
    assert second.ask("echo 2") == "2" and waiting.ask("echo 3") == "3"
    second.close()
    waiting.close()
    pool.finish()
    assert not pool.control.exists()


def test_a_killed_pool_leaves_no_guest(pool):
    pool = pool("--max", 2)
    shell = open_shell(pool)
    ends = [os.pidfd_open(pid) for pid in guests(pool)]
    assert len(ends) == 2
    os.kill(min(guests(pool)), signal.SIGSTOP)
    pool.process.kill()
    assert all(select.select([end], [], [], TIME_LIMIT)[0] for end in ends) and shell.is_reset()


def test_a_pool_whose_first_guest_fails_says_why_and_ends(monitor, namespace):
    monitor("--without", "vsock").save("bare")
    assert b"no vsock device" in thaw("pool", "bare", "-p", "0:80", status=1).stderr
    monitor("--net", "tap0", prefix=namespace("tuntap add tap0 mode tap")).save("wired")
    assert "network card" in refused("pool", "wired", "--control", "c")


BALANCER = """
daemon off; master_process off; pid nginx.pid;
events {}
http {
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
    scgi_temp_path .;
    log_format plain '$status $body_bytes_sent $upstream_addr';
    upstream pools { server 10.0.1.2:8080; server 10.0.2.2:8080; }
    access_log access.log plain;
    server { listen 127.0.0.1:80; location / { proxy_pass http://pools; } }
    server { listen 8000; access_log off; root .; }
}
"""


def test_two_pools_share_a_url_behind_nginx_and_no_request_fails_when_one_is_killed(
    servers, start, namespace, tmp_path, monkeypatch
):
    sides = [namespace("link set lo up") for _ in range(2)]
    steps = ["link set lo up"]
    for n, side in enumerate(sides, 1):
        steps += [
            f"link add to{n} up type veth peer name eth0 netns {side[-1]}",
            f"address add 10.0.{n}.1/24 dev to{n}",
        ]
    front = namespace(*steps)
    for n, side in enumerate(sides, 1):
        script = f"address add 10.0.{n}.2/24 dev eth0\nlink set eth0 up"
        subprocess.run([*side, "ip", "-batch", "-"], input=script.encode(), check=True)
    monkeypatch.chdir(tmp_path)  # nginx would read a variable in the usual name
    shutil.copy(servers, "app.thaw")
    Path("nginx.conf").write_text(BALANCER)

    def log():
        return Path("access.log").read_text().splitlines()

    command = [*front, NGINX, "-e", "errors.log", "-p", tmp_path, "-c", "nginx.conf"]
    with subprocess.Popen(command) as nginx:
        try:
            wait_until(Path("nginx.pid").exists)
            options = ["--publish", "0.0.0.0:8080:80", "--size", 1, "--max", 2, "--private"]
            pools = [
                start("pool", f"http://10.0.{n}.1:8000/app.thaw", *options, prefix=side)
                for n, side in enumerate(sides, 1)
            ]
            for pool in pools:
                wait_for(pool, ready=1)
            load = ["wrk", "-t1", "-c3", "-d1h", f"--timeout={TIME_LIMIT}s", "http://127.0.0.1/"]
            with subprocess.Popen([*front, *load], stdout=subprocess.PIPE, text=True) as wrk:
                try:
                    wait_until(lambda: time.sleep(0.2) or len(log()) >= 10)
                    before = log()
                    pools[0].process.kill()
                    wait_until(lambda: time.sleep(0.2) or len(log()) >= len(before) + 10)
                    lines = log()
                finally:
                    wrk.send_signal(signal.SIGINT)
                report = wrk.communicate()[0]
        finally:
            nginx.kill()
    assert {line.split()[-1] for line in before} == {"10.0.1.2:8080", "10.0.2.2:8080"}
    assert {line[:6] for line in lines} == {"200 6 "} and "10.0.2.2" in lines[-1], lines
    assert "requests in" in report and not re.search("Non-2xx|Socket errors", report), report


def test_the_unit_s_command_serves_until_it_is_stopped(servers, cache):
    unit = (TOP / "vmm/package/thaw-pool@.service.in").read_text()
    command = re.search(r'^ExecStart="@PREFIX@/bin/thaw" (.*)', unit, re.MULTILINE)[1]
    Path("thaw-pool/app").mkdir(parents=True)
    settings = {"SNAPSHOT": servers, "OPTIONS": "--size 1", "THAW_SHARE_DIR": cache}
    script = 'exec "$0" ' + command.replace("%t", ".").replace("%i", "app")
    with subprocess.Popen(["sh", "-c", script, THAW], env=settings) as pool:
        try:
            wait_until(Path("thaw-pool/app/control.sock").exists)
            done = thaw("exec", "thaw-pool/app/control.sock", "--", "echo", "here")
        finally:
            pool.terminate()
    assert (done.stdout, pool.returncode) == (b"here\n", 0)
