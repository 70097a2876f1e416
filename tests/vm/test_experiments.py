"""`thaw bench` with guests. These check what it asks and what it refuses, and never a time."""

import csv
from pathlib import Path

import pytest

from harness import MONITOR, THAW, thaw
from machines import MIB

pytestmark = pytest.mark.suite("build")


def samples_of(*arguments, **options):
    printed = thaw(*arguments[:-1], "--csv", "-", *arguments[-1], **options).stdout
    return list(csv.DictReader(printed.decode().splitlines()))


def failure_of(snapshot, *request):
    done = thaw("bench", snapshot, "--runs", 1, "--strategies", "default", *request, status=1)
    assert not done.stdout
    return done.stderr.decode()


def test_requests_by_http_and_commands_take_turns_and_a_rewind_undoes_the_one_before(built):
    once = ["mkdir", "/tmp/once"]
    requests = ["--http", "8080/cgi-bin/facts", "--", *once, ":::", *once]
    rows = samples_of("bench", built, "--runs", 3, "--strategies", "filled,rewind", requests)
    assert [row["request"] for row in rows] == list("012012")
    assert all(float(row["rewind_ms"]) < float(row["total_ms"]) for row in rows)
    assert [float(row["rewind_ms"]) > 0 for row in rows] == [False] * 3 + [True] * 3


def test_standbys_keep_a_schedule(built):
    options = ["--rate", 5, "--runs", 2, "--concurrency", 1, "--strategies", "standby"]
    rows = samples_of("bench", built, *options, ["--net", "user", "--http", "8080/health"])
    assert float(rows[1]["queue_ms"]) >= max(float(rows[0]["total_ms"]) - 200, 0)


def test_what_is_no_answer_is_an_error_and_not_a_time(built):
    assert "HTTP 404" in failure_of(built, "--http", "8080/none")
    assert "no HTTP answer" in failure_of(built, "--http", "81/")
    assert "'false' exited with status 1" in failure_of(built, "--", "false", ":::", "true")
    echoed = failure_of(built, "--request", "sleep 20; echo DONE", "--exit-on", "DONE")
    assert "as it echoed the request" in echoed


@pytest.mark.suite("tiny")
def test_a_text_that_comes_before_the_request_is_read_is_no_answer():
    thaw("run", "--kernel", MONITOR, "--memory", "64M", "--snapshot", "a", "--snapshot-on", "\n")
    request = ["--request", "x0 0 0\nr1000000 0 0", "--exit-on", "="]
    assert "before it had read the request" in failure_of("a", *request)


@pytest.mark.suite("tiny")
def test_guests_with_a_moved_disk_and_a_network_run_at_any_concurrency(monitor, namespace):
    inside = namespace(*(f"tuntap add tap{number} mode tap" for number in range(2)))
    Path("disk").write_bytes(bytes(MIB))
    machine = monitor("--disk", "disk", "--net", "tap1", prefix=inside)
    machine.save("a")
    machine.stop()
    Path("disk").rename("moved")
    bench = [*inside[1:], THAW, "bench", "a", "--disk", "moved"]
    bench += ["--exit-on", "=", "--request", "x0 0 0", "--strategies", "default", "--runs", 1]
    for network in [], ["--net", "tap%d"], ["--net", "user"]:
        assert len(samples_of(*bench, "--concurrency", 2, network, program=inside[0])) == 2
    said = thaw(*bench, "--concurrency", 3, "--net", "tap%d", program=inside[0], status=1).stderr
    assert b"no tap device tap2" in said
