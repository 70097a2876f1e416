"""What a pool of --size 0 does before it needs a guest."""

import json
import os
import re
import resource
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from harness import FIXTURES, IMAGES, MISHAP, THAW, TIME_LIMIT, refused, thaw, wait_until
from messages import Client, metrics, request

SNAPSHOT = FIXTURES / "1/machine.thaw"
HEALTH = "/.thaw/health"


class Pool:
    def __init__(self, *options, prefix=(), **more):
        command = [*prefix, THAW, "pool", SNAPSHOT, "--size", "0", "--control", "pool.sock"]
        self.notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.notices.settimeout(TIME_LIMIT)
        self.notices.bind("")
        with open("errors", "wb") as errors:
            self.process = subprocess.Popen(
                [*command, "--http", "0:80", "--metrics", "0", *map(str, options)],
                env={**os.environ, "NOTIFY_SOCKET": "@" + self.notices.getsockname()[1:].decode()},
                stderr=errors,
                **more,
            )
        assert self.notices.recv(100) == b"READY=1"
        ports = {port["kind"]: port["port"] for port in self.stats()["published"]}
        self.port, self.metrics_port = ports["http"], ports["metrics"]

    def stats(self):
        return json.loads(thaw("status", "pool.sock", "--json").stdout)["stats"]

    def stop(self, status=0):
        self.process.terminate()
        assert self.process.wait(TIME_LIMIT) == status, Path("errors").read_text()
        return Path("errors").read_text()


@pytest.fixture
def pool():
    pools = []

    def start(*options, **more):
        pools.append(Pool(*options, **more))
        return pools[-1]

    yield start
    for each in pools:
        with each.process:
            each.process.kill()
        assert not MISHAP.search(Path("errors").read_text())


def post(*fields, body=b"0\r\n\r\n"):
    return request("/", *fields, method="POST", body=body)


CHUNKED = "Transfer-Encoding: chunked"
REFUSED = [
    (400, post("Content-Length: 5", CHUNKED)),
    (400, post(CHUNKED, "Content-Length: 5")),
    (400, post("Content-Length: 5", "Content-Length: 4")),
    (400, post("Content-Length: 5, 5")),
    (400, post("Content-Length: +5")),
    (400, post("Content-Length: 99999999999999999999")),
    (400, post("Content-Length : 5")),
    (400, post("Transfer-Encoding : chunked")),
    (400, post("Transfer-Encoding: chunked, gzip")),
    (400, post("Transfer-Encoding: xchunked")),
    (400, post("Transfer-Encoding:", "Content-Length: 5")),
    (400, post(CHUNKED).replace(b"HTTP/1.1", b"HTTP/1.0")),
    (400, post(CHUNKED, body=b"zz\r\n")),
    (400, post("A: b\rContent-Length: 5")),
    (400, post("A: b\0c")),
    (400, post(": b")),
    (400, request("/", "Host: b")),
    (400, b"GET / HTTP/1.1\r\n\r\n"),
    (400, b"\x16\x03\x01\x02\x00\x01"),
    (501, post("Transfer-Encoding: gzip, chunked")),
    (501, request("a:443", method="CONNECT")),
    (505, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
    (414, request("/" + "a" * 8192)),
    (431, request("/", "A: " + "b" * 32768)),
    (431, request("/", "A:" + " " * 40000 + "b")),
    (431, request("/", *["A: b"] * 128)),
]


def test_a_request_that_could_be_read_in_two_ways_or_is_too_large_is_refused_and_closed(pool):
    pool = pool()
    for status, text in REFUSED:
        client = Client(pool.port)
        client.send(text + request(HEALTH))
        answer = client.answer()
        assert (answer.status, answer.headers["Connection"]) == (status, "close"), text[:200]
        assert answer.body.startswith(b"%d " % status) and client.read() == b""
        client.leave()
    assert pool.stats()["guests"]["started"] == 0
    pool.stop()


def test_heads_up_to_the_limits_are_taken_in_any_pieces_and_pipelined(pool):
    pool = pool("--health", "/up")
    client = Client(pool.port)
    client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    largest = request("/up", "A: " + "b" * (32768 - len(request("/up", "A: "))))
    client.send(request("/up?" + "a" * 8188) + largest + request("/up", *["A:"] * 127))
    client.send(request("/up", method="HEAD") + b"\r\n")
    for byte in request("/up", "x-request-id:  ours-1 ", "cONNECTION: Close"):
        client.send(bytes([byte]))
    answers = [client.answer(method) for method in ("GET", "GET", "GET", "HEAD", "GET")]
    assert [answer.body for answer in answers] == [b"ok\n"] * 3 + [b"", b"ok\n"]
    ids = [answer.headers["X-Request-Id"] for answer in answers]
    assert len(set(ids)) == 5 and ids[-1] == "ours-1" and client.read() == b""
    assert pool.stats()["guests"]["started"] == 0


def test_a_slow_head_or_body_holds_no_guest_and_is_timed_out(pool):
    pool = pool("--timeout", 1)
    clients = [Client(pool.port) for _ in range(3)]
    clients[0].send(request()[:-1])
    clients[1].send(post("Content-Length: 60000", body=bytes(59999)))
    clients[2].send(post("Content-Length: 1", "Expect: 100-continue", body=b""))
    assert clients[2].head() == "HTTP/1.1 100 Continue\r\n"
    assert [client.answer().status for client in clients] == [408] * 3
    assert pool.stats()["guests"]["started"] == 0


def test_5000_idle_connections_hold_no_guest_and_do_not_keep_the_pool_from_stopping(pool):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    pool = pool(prefix=["prlimit", "--nofile=1024:6000"])
    clients = [Client(pool.port) for _ in range(5000)]
    assert {client.ask(HEALTH).status for client in clients[::-50]} == {200}
    figures = metrics(pool.metrics_port)
    assert (figures["thaw_http_connections"], figures["thaw_guests_started_total"]) == (5001, 0)
    pool.stop()
    assert pool.notices.recv(100) == b"STOPPING=1"
    assert {client.read() for client in clients} == {b""}


def test_at_the_limit_of_files_a_new_connection_closes_the_one_that_has_been_idle_longest(pool):
    pool = pool("--max", 1, "--queue", 1, prefix=["prlimit", "--nofile=200"])
    clients = [Client(pool.port) for _ in range(300)]
    assert clients[-1].ask(HEALTH).status == clients[-40].ask(HEALTH).status == 200
    assert clients[0].read() == b""


def test_promtool_accepts_the_metrics_and_their_port_serves_no_guest(pool):
    pool = pool()
    client = Client(pool.metrics_port)
    answer = client.ask("/metrics")
    assert answer.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    thaw("check", "metrics", program=IMAGES / "promtool", input=answer.body)
    page = (FIXTURES.parents[1] / "docs/operating.md").read_text()
    names = set(re.findall(r"# TYPE (\w+)", answer.body.decode()))
    assert names == set(re.findall(r"`(thaw_\w+)", page))
    assert [client.ask(path).status for path in ("/", HEALTH)] == [404, 200]


@pytest.mark.parametrize("form", ["text", "JSON"])
def test_the_access_log_keeps_a_clients_text_as_text_and_is_reopened_by_sighup(pool, form):
    pool = pool("--access-log", "log", "--log-format", form, prefix=["nohup"])
    Path("log").rename("old")
    pool.process.send_signal(signal.SIGHUP)
    wait_until(Path("log").exists)
    client = Client(pool.port)
    client.ask(HEALTH)
    client.send(b'GET /"%s\xc3\xa9 HTTP/1.1\r\nUser-Agent: a"b\\\xff\r\n\r\n')
    request_id = client.answer().headers["X-Request-Id"]
    client.leave()
    pool.stop()
    (line,) = Path("log").read_text().splitlines()
    assert not Path("old").read_text()
    if form == "text":
        assert re.match(r"127.0.0.1 - - \[\d\d/\w+/\d{4}:\d\d:\d\d:\d\d \+0000\] ", line)
        assert r' "GET /\x22%s\xC3\xA9 HTTP/1.1" 400 ' in line
        assert rf' "-" "a\x22b\x5C\xFF" {request_id} 0 ' in line
    else:
        wanted = {"target": '/"%s\xe9', "user_agent": 'a"b\\\ufffd', "status": 400, "guest": None}
        assert (wanted | {"request_id": request_id}).items() <= json.loads(line).items()


def test_a_log_that_is_not_read_holds_no_request_up_and_its_loss_is_a_failure(pool):
    pool = pool("--access-log", "-", stdout=subprocess.PIPE)
    for _ in range(300):
        client = Client(pool.port)
        assert client.ask("/", "Host: b", "User-Agent: " + "a" * 20000).status == 400
        client.leave()
    lost = pool.stats()["lost_log_lines"]
    pool.process.terminate()
    lines = pool.process.stdout.read().splitlines()
    assert lost and len(lines) + lost == 300 and all(line.endswith(b'"') for line in lines)
    assert f"{lost} lines could not be written" in pool.stop(status=1)


def passing(listener):
    """As systemd passes it."""
    script = f'LISTEN_FDS=1 LISTEN_PID=$$ exec "$@" 3<&{listener.fileno()}'
    return ["bash", "-c", script, "bash"]


def test_a_socket_from_systemd_is_served_with_the_connection_that_was_waiting_on_it(pool):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, kept = listener.getsockname()[1], {"pass_fds": [listener.fileno()]}
        client = Client(port)
        client.send(request(HEALTH))
        assert pool(prefix=passing(listener), **kept).port == port
        assert client.answer().status == 200
        command = [*passing(listener)[1:], THAW, "pool", SNAPSHOT, "--http", "1:80"]
        assert f"add --http {port}:GUEST_PORT" in refused(*command, program="bash", **kept)


def test_a_reload_of_what_is_no_snapshot_says_why_and_changes_nothing(pool):
    pool = pool()
    Path("text").write_text("no snapshot\n" * 1000)
    for path, words in ("absent", "No such file"), ("text", "not a"):
        said = refused("reload", "pool.sock", path)
        assert "keeps its old snapshot" in said and words in said
    assert pool.stats()["snapshot"] == str(SNAPSHOT)
    assert metrics(pool.metrics_port)["thaw_reload_failures_total"] == 2
    pool.stop()
