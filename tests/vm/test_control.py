"""The control socket, and the commands that use it."""

import json
import re
import socket
import subprocess
from pathlib import Path

import pytest

import watchdog
from harness import MONITOR, THAW, inspect, refused, thaw
from machines import MIB

pytestmark = pytest.mark.suite("tiny")


def status(machine):
    return thaw("status", machine.control).stdout.decode().strip()


@pytest.mark.also("threads")
def test_pause_resume_and_stop(monitor):
    machine = monitor("--stats", "stats.json", "--cpus", 2)
    watcher = machine.qmp()
    assert machine.control.stat().st_mode & 0o777 == 0o600
    assert status(machine) == "running"

    thaw("pause", machine.control)
    thaw("pause", machine.control)
    machine.order("w", 16 * MIB, 5)
    pages = inspect(machine.save("paused"))["data_pages"]
    assert status(machine) == "paused"
    thaw("resume", machine.control)
    machine.answer()
    assert json.loads(thaw("status", machine.control, "--json").stdout)["status"] == "running"

    thaw("stop", machine.control)
    assert json.loads(Path("stats.json").read_text())["vcpus"] == 2
    assert not machine.control.exists()
    assert machine.finish() == ""
    assert watcher.receive() is None
    events = [event["event"] for event in watcher.events if "THAW" not in event["event"]]
    assert events == ["STOP", "RESUME", "SHUTDOWN"]
    assert watcher.events[-1]["data"] == {"guest": False, "reason": "host-qmp-quit"}

    # The order that came during the pause had not been carried out, and is in the snapshot.
    thaw("restore", "paused", "--snapshot", "resumed", "--snapshot-on", "\n")
    assert inspect("resumed")["data_pages"] == pages + 1


def test_the_protocol_is_qmp(monitor):
    client = monitor().qmp(negotiate=False)
    assert client.greeting["QMP"]["version"]["package"].startswith("thaw ")
    client.send("query-status")
    assert client.receive()["error"]["class"] == "CommandNotFound"
    client.call("qmp_capabilities")
    assert {"name": "thaw-snapshot"} in client.call("query-commands")
    assert client.call("query-version") == client.greeting["QMP"]["version"]

    for byte in b'{"execute": "query-status", "id": [1, "}"]}':
        client.socket.sendall(bytes([byte]))
    reply = client.receive()
    assert reply["id"] == [1, "}"] and reply["return"]["running"] is True


def test_commands_are_answered_in_order_even_after_the_client_has_finished_sending(monitor, folder):
    client = monitor().qmp()
    name = 'a "b" \u00e9.thaw'
    client.send("thaw-snapshot", path=str(folder / name))
    client.send("query-status")
    client.socket.shutdown(socket.SHUT_WR)
    assert client.receive()["return"]["file_bytes"] == Path(name).stat().st_size
    assert client.receive()["return"]["status"] == "running"
    assert client.receive() is None


def test_bad_messages_get_errors_and_harm_nobody(monitor):
    machine = monitor()
    client = machine.qmp()
    for message in [
        b"{]",
        b"[1]",
        b"null",
        b"\xff\0",
        b'{"execute": 1}',
        b"[" * 100,
        b'{"execute": "fly"}',
        b'{"execute": "stop", "arguments": 1}',
        b'{"execute": "stop", "arguments": {"now": true}}',
        b'{"execute": "thaw-snapshot"}',
        b'{"execute": "thaw-snapshot", "arguments": {"path": "a\\u0000b"}}',
        b'{"execute": "thaw-snapshot", "arguments": {"path": "/dev/stdout"}}',
    ]:
        client.socket.sendall(message + b"\n")
        assert "error" in client.receive(), message
    assert client.call("query-status")["running"]

    client.socket.sendall(b'"' + b"x" * 70_000)
    assert "at most 65536 bytes" in client.receive()["error"]["desc"]

    deaf = machine.qmp()
    deaf.socket.sendall(b'{"execute": "query-commands"}' * 3000)
    assert status(machine) == "running"
    machine.stop()


def test_a_socket_in_use_is_kept_and_a_stale_one_is_replaced(monitor):
    machine = monitor()
    run = ["run", "--kernel", MONITOR, "--control", machine.control, "--exit-on", "="]
    assert "is in use" in refused(*run)
    assert status(machine) == "running"
    machine.process.kill()
    machine.process.wait()
    assert "nothing is listening" in refused("status", machine.control)
    thaw(*run)


@pytest.mark.suite("linux")
def test_stopping_during_a_save_of_256_gib_cancels_it(monitor):
    machine = monitor(memory="256G")
    saver, other = machine.qmp(), machine.qmp()
    saver.send("thaw-snapshot", path="a")
    assert json.loads(other.lines.readline())["event"] == "STOP"
    other.send("thaw-snapshot", path="b")
    other.send("quit")
    assert "another snapshot" in other.receive()["error"]["desc"]
    assert "error" in saver.receive()
    machine.finish()
    assert list(Path().glob("[ab.]*")) == []


@pytest.mark.suite("changes")
def test_a_command_that_times_out_leaves_its_stacks_and_vcpus_behind(monitor, monkeypatch):
    """The guest waits for ever, and has no control socket."""
    snapshot = monitor().save("a")
    monkeypatch.setattr(watchdog, "save_commands", [])
    monkeypatch.setattr(subprocess.Popen, "communicate", watchdog.look_before_killing(0))
    command = [THAW, "restore", snapshot]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as stuck:
        monkeypatch.setattr(watchdog, "our_vms", lambda: [stuck.pid])
        stuck.stdin.write(b"r1000000 0 0\n")
        stuck.stdin.flush()
        stuck.stdout.read(1)
        with pytest.raises(subprocess.TimeoutExpired):
            stuck.communicate(timeout=0.01)
        stuck.kill()
    seen = "\n".join(watchdog.seen)
    assert re.search(r"thaw-vcpu.*kvm_vcpu_ioctl", seen) and "loop_run_once" in seen, seen
    assert re.search(r"vCPU 0: rip 10\w{4}, rflags \w+\n.*vCPU 0: mp_state [03]", seen, re.S), seen
