"""--publish and --detach."""

import json
import os
import random
import select
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from harness import MONITOR, TIME_LIMIT, refused, thaw, wait_until
from machines import MIB, Shell, boot_arguments

pytestmark = pytest.mark.suite("functions")

WITHOUT_PRIVILEGES = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]


def test_clones_are_reached_side_by_side_with_no_privilege(servers, start):
    ports = ["-p", "0:23", "--publish", "localhost:0:9"]
    clones = [start("restore", servers, *ports, prefix=WITHOUT_PRIVILEGES) for _ in range(2)]
    shells = [Shell(clone.connect(23)) for clone in clones]
    for number, shell in enumerate(shells):
        shell.ask(f"echo {number} >/tmp/name")
    assert [clone.run("cat /tmp/name") for clone in clones] == ["0", "1"]
    assert f"port 23 is on 127.0.0.1:{clones[0].ports[23]}" in clones[0].story()
    assert clones[0].resets(9)
    taken = refused("restore", servers, "-p", f"{clones[0].ports[23]}:23")
    assert f"127.0.0.1:{clones[0].ports[23]} is in use" in taken
    clones[0].stop()
    assert shells[0].is_reset() and shells[1].ask("cat /tmp/name") == "1"


def test_each_side_may_close_its_half_and_a_slow_one_holds_the_other_back(servers, start):
    machine = start("restore", servers, "-p", "0:7", "-p", "0:23")
    noise = random.Random(1).randbytes(MIB)
    with machine.connect(7) as client, ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: (client.sendall(noise), client.shutdown(socket.SHUT_WR)))
        assert client.makefile("rb").read() == noise

    # Its server is stuck writing when this client goes.
    with machine.connect(7) as client:
        while select.select([], [client], [], 2)[1]:
            client.send(noise)
    machine.run("while pidof cat >/dev/null; do usleep 100000; done")

    shell = Shell(machine.connect(23))
    shell.ask("true")
    shell.send("exec sleep 999\n")
    sent = 0
    while select.select([], [shell.connection], [], 2)[1]:
        sent += shell.connection.send(noise)
        assert sent < 32 * MIB
    assert machine.stats()["overhead_bytes"] < 8 * MIB

    # Given no input, nc shuts its sending side at once, and goes on reading.
    machine.run("(nc -l -p 7000 </dev/null >/tmp/heard; touch /tmp/done) &")
    machine.run("until netstat -ltn | grep -q :7000; do usleep 10000; done")
    clone = start("restore", machine.save("a"), "-p", "0:7000")
    with clone.connect(7000) as client:
        assert client.recv(1) == b""
        client.sendall(b"still here")
    clone.run("until [ -e /tmp/done ]; do usleep 10000; done")
    assert clone.run("cat /tmp/heard") == "still here"


def test_a_client_that_closes_unheard_has_still_sent_all(servers, start):
    """The server's greeting draws a reset from the client's kernel."""
    machine = start("restore", servers, "-p", "0:23")
    shell = Shell(machine.connect(23))
    shell.ask("true")
    thaw("pause", machine.control)
    shell.send("trap '' PIPE; echo hello; cat >/tmp/got\n" + "x" * 999 + "\n" * 50_000)
    shell.close()
    thaw("resume", machine.control)
    machine.run("until [ -e /tmp/got ] && ! pidof cat; do usleep 100000; done")
    assert 49_000 < int(machine.run("wc -c </tmp/got"))


def test_a_clients_reset_reaches_a_server_that_is_not_reading(servers, start):
    machine = start("restore", servers, "-p", "0:23")
    with machine.connect(23) as client:
        client.sendall(b"echo here; exec sleep 9999\n")
        assert client.recv(5) == b"here\n"
        while select.select([], [client], [], 2)[1]:
            client.send(bytes(MIB))
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    machine.run("while netstat -tn | grep -q :23; do usleep 100000; done")


def is_idle(pid):
    """A thread that spins is never seen asleep, however busy the host is."""
    states = {}
    for _ in range(20):
        time.sleep(0.03)
        for path in Path(f"/proc/{pid}/task").glob("*/stat"):
            with suppress(OSError):
                states.setdefault(path, set()).add(path.read_text().split()[2])
    return all("S" in seen for seen in states.values())


@pytest.mark.parametrize("listener", ["--publish", "--vsock", "--control"])
def test_clients_wait_when_descriptors_run_out_and_nothing_spins(servers, start, listener):
    options = ["-p", "0:7", "--vsock", "vsock"]
    machine = start("restore", servers, *options, prefix=["prlimit", "--nofile=48"])
    machine.connect(7).close()
    clients = []
    for _ in range(40):
        if listener == "--publish":
            clients.append(machine.connect(7))
        else:
            clients.append(socket.socket(socket.AF_UNIX))
            clients[-1].connect("vsock" if listener == "--vsock" else str(machine.control))
    wait_until(lambda: is_idle(machine.process.pid))
    if listener != "--control":
        assert machine.run("echo alive") == "alive"
    for client in clients[:-1]:
        client.close()
    if listener == "--publish":
        clients[-1].sendall(b"x")
        assert clients[-1].recv(1) == b"x" and "raise ulimit -n" in machine.story()
    clients[-1].close()
    assert machine.run("echo alive") == "alive"


def test_an_older_agent_wakes_its_guest_and_is_named_when_it_cannot_do_more(guest, start):
    machine = start("restore", guest)
    machine.send(f"kill -STOP {machine.run('echo $PPID')}; probe elder 1023\n")
    machine.expect("listening")
    machine.save("old")
    assert thaw("restore", "old", "--exit-on", "typed", input=b"typed\n").stderr == b""
    for command in "restore", "pool":
        said = thaw(command, "old", "-p", "0:80", status=1).stderr.decode()
        assert "agent is too old" in said and "make the guest again" in said
        for option in ["-e", "A=b"], ["--secret", "a=/dev/null"]:
            said = thaw(command, "old", "--control", "c", *option, status=1).stderr
            assert b"too old to give a clone variables and secrets" in said
    assert b"too old for -e" in thaw("restore", "old", "-u", 1, "--", "id", status=1).stderr


@pytest.fixture
def detach():
    pids = []

    def run(*arguments):
        done = thaw(*arguments, "--detach", "--control", "vm.sock")
        pids.append(os.pidfd_open(int(done.stdout)))
        stats = json.loads(thaw("status", "vm.sock", "--json").stdout)["stats"]
        return stats, pids[-1]

    yield run
    for pidfd in pids:
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(pidfd, signal.SIGKILL)
        os.close(pidfd)


def test_a_detached_guest_is_ready_and_a_connection_waits_for_its_first_server(detach):
    stats, pidfd = detach(*boot_arguments(), "-p", "0:23", "--wait", 3600, "--console", "log")
    port = stats["published"][0]["port"]
    shell = Shell(socket.create_connection(("127.0.0.1", port), TIME_LIMIT))
    thaw("exec", "vm.sock", "--wait", 0, "--", "sh", "-c", "nc -l -p 23 -e sh &")
    assert shell.ask("echo here; echo there >/dev/console") == "here"
    wait_until(lambda: "there" in Path("log").read_text())
    thaw("stop", "vm.sock")
    assert select.select([pidfd], [], [], TIME_LIMIT)[0]


def test_a_detached_pool_has_its_guests_ready(detach, servers):
    assert detach("pool", servers, "--size", 1)[0]["guests"]["ready"] == 1
    thaw("stop", "vm.sock")
    assert not Path("vm.sock").exists()


def test_detach_fails_with_the_reason():
    assert "missing" in refused("restore", "missing", "--detach")
    said = thaw("run", "--kernel", MONITOR, "--detach", "--wait", 0, status=1)
    assert b"no agent is listening" in said.stderr and not said.stdout
