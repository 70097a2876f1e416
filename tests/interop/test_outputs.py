"""Whatever happens to a command that writes, the old file stays whole, and so do its inputs."""

import json
import os
import random
import signal
import struct
import subprocess
from pathlib import Path

import pytest

from accidents import fill_everywhere, kill_everywhere
from clients import SOCKET, children_of
from harness import PLAIN_THAW, TIME_LIMIT, TOP, refused, thaw, wait_until
from second_reader import PAGE, Snapshot

RAM = b"".join(random.Random(n).randbytes(20_000).ljust(64 * PAGE, b"\0") for n in range(12))
RAW, SNAPSHOT, TRACE = Path("ram.raw"), Path("ram.thaw"), Path("trace")
BENCH = f"bench {SNAPSHOT} --replay {TRACE} --runs 1 --strategies default"


@pytest.fixture(autouse=True)
def inputs(folder):
    RAW.write_bytes(RAM)
    TRACE.write_text("1 r\n70 w\n")
    thaw("import", RAW, "-o", SNAPSHOT)
    Path("out").mkdir()


def is_snapshot(path):
    return Snapshot(path).ram() == RAM


def is_json(path):
    return path.read_text().endswith("}\n") and json.loads(path.read_text())


# The last word is followed by the output.
WRITERS = {
    f"import {RAW} -o": is_snapshot,
    f"export {SNAPSHOT} -o": lambda path: path.read_bytes() == RAM,
    f"pack {SNAPSHOT} --trace {TRACE} -o": is_snapshot,
    f"pack OUT --trace {TRACE} -o": lambda path: is_snapshot(path) and Snapshot(path).hot_pages(),
    f"{BENCH} --json": is_json,
    f"{BENCH} --csv": lambda path: len({line.count(",") for line in path.open()}) == 1
    and path.read_text().count("\n") == 2,
}


def run(prefix, command, output):
    words = [output if word == "OUT" else word for word in command.split()]
    return subprocess.run(
        [*prefix, PLAIN_THAW, *words, output], capture_output=True, text=True, timeout=TIME_LIMIT
    )


def survived(status):
    assert status in (0, -signal.SIGKILL)
    return not status


@pytest.mark.parametrize("command", WRITERS)
def test_a_kill_at_any_point_leaves_the_old_file_or_the_whole_new_one(command):
    output = Path("out/file")

    def attempt(prefix):
        return survived(run(prefix, command, output).returncode)

    kill_everywhere(attempt, [output], WRITERS[command], SNAPSHOT.read_bytes())


@pytest.mark.parametrize("command", WRITERS)
def test_a_disk_that_fills_at_any_point_leaves_the_old_file_and_nothing_else(small_disk, command):
    output = small_disk / "file"

    def attempt():
        done = run([], command, output)
        return done.returncode and done.stderr

    fill_everywhere(attempt, output, WRITERS[command], SNAPSHOT.read_bytes())


def serve_once(prefix, client, *options):
    """Returns the status and the log of a server that has had one client."""
    SOCKET.unlink(missing_ok=True)
    command = [*prefix, PLAIN_THAW, "serve", SNAPSHOT, "--socket", SOCKET, "--cache", "0", *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        assert "serving" in server.stderr.readline()
        guest = client(RAW).connect()
        assert guest.wrong_pages(0, 3) == 0
        os.kill(children_of(server.pid)[0] if prefix else server.pid, signal.SIGTERM)
        log = server.communicate(timeout=TIME_LIMIT)[1]
    guest.leave()
    return server.returncode, log


def is_report(path):
    return path.read_text().endswith("\n0 r\n1 r\n2 r\n") or is_json(path)


def test_the_reports_of_a_server_are_whole_whenever_it_is_killed(client):
    outputs = [Path("out/trace"), Path("out/stats")]

    def attempt(prefix):
        return survived(
            serve_once(prefix, client, "--record", outputs[0], "--stats", outputs[1])[0]
        )

    kill_everywhere(attempt, outputs, is_report, calls=["pwrite64", "fsync", "linkat", "renameat"])


@pytest.mark.parametrize("option", ["--record", "--stats"])
def test_a_server_goes_on_and_keeps_the_old_report_if_the_disk_is_full(small_disk, client, option):
    def attempt():
        status, log = serve_once([], client, option, small_disk / "report")
        return status and log

    fill_everywhere(attempt, small_disk / "report", is_report)


def test_a_server_that_had_no_client_keeps_an_older_trace(serve):
    serve(SNAPSHOT, "--record", TRACE).stop()
    assert TRACE.read_text() == "1 r\n70 w\n"


def test_a_guest_that_does_not_fit_leaves_the_old_one(small_disk):
    old = small_disk / "guest.cpio"
    old.write_text("precious")
    done = subprocess.run([TOP / "images/make-guest", ".", old], capture_output=True, text=True)
    assert done.returncode and "No space left" in done.stderr
    assert list(small_disk.iterdir()) == [old] and old.read_text() == "precious"


def test_an_output_may_not_replace_or_change_an_input():
    before = SNAPSHOT.read_bytes()
    Path("alias").symlink_to(SNAPSHOT)
    os.link(SNAPSHOT, "twin")
    Path("a.sav").write_bytes(b"LibvirtQemudSave" + struct.pack("<I72x", 2) + before)
    with SNAPSHOT.open("r+b") as file:
        for arguments in [
            ("import", RAW, "-o", f"./{RAW}"),
            ("export", SNAPSHOT, "-o", "alias"),
            ("export", SNAPSHOT, "-o", f"/dev/fd/{file.fileno()}"),
            ("pack", SNAPSHOT, "-o", f"/dev/fd/{file.fileno()}"),
            ("pack", SNAPSHOT, "--trace", TRACE, "-o", TRACE),
            ("pack", "a.sav", "-o", "a.sav"),
            ("restore", SNAPSHOT, "--record", "alias"),
            ("restore", SNAPSHOT, "--console", "twin"),
            ("restore", SNAPSHOT, "--stats", "x", "--record", "./x"),
            ("run", "--kernel", "k", "--initrd", RAW, "--disk", RAW),
            ("serve", SNAPSHOT, "--socket", "s", "--stats", SNAPSHOT),
            (*BENCH.split(), "--json", TRACE),
        ]:
            assert "choose another name" in refused(*arguments, pass_fds=[file.fileno()])
    assert "is not open" in refused("restore", SNAPSHOT, "--stats", "/dev/fd/4", "--record", "x")
    assert (RAW.read_bytes(), SNAPSHOT.read_bytes()) == (RAM, before)


def test_a_snapshot_that_is_being_served_may_be_replaced_and_not_changed(serve, client):
    server = serve(SNAPSHOT, "--prefetch", "none")
    Path("other").write_bytes(b"x" * PAGE)
    with SNAPSHOT.open("r+b") as file:
        in_place = ["import", "other", "-o", f"/dev/fd/{file.fileno()}"]
        assert "is in use" in refused(*in_place, pass_fds=[file.fileno()])
    assert "is in use" in refused("run", "--kernel", "k", "--console", SNAPSHOT)
    thaw("import", "other", "-o", SNAPSHOT)
    assert Snapshot(SNAPSHOT).ram() == b"x" * PAGE
    assert client(RAW).connect().wrong_pages() == 0
    server.stop()
    wait_until(lambda: not SOCKET.exists())
