"""A pool as a web service: --http, its logs, reloads and sleep."""

import hashlib
import json
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import TIME_LIMIT, refused, thaw, wait_until
from machines import MIB, guests, wait_for
from messages import Client, metrics, request

pytestmark = pytest.mark.suite("web")

# It answers with whatever the request's X-Run prints.
PUPPET = r"""#!/bin/sh
while IFS= read -r line && [ ${#line} -gt 1 ]; do
    head="$head$line
"
    case $line in X-Run:*) line=${line#*: }; run=${line%?} ;; esac
done
ok() { printf 'HTTP/1.1 200 OK\r\n%b\r\n' "$1"; }
eval "$run"
"""


@pytest.fixture(scope="module")
def puppet(servers):
    """That guest, with the puppet on port 81, and its cache filled."""
    path, cache = servers.with_name("puppet.thaw"), f"/dev/shm/thaw-web-{os.getpid()}"
    script = """cat >/puppet; chmod +x /puppet; nc -ll -p 81 -e /puppet &
        until netstat -ltn | grep -q :81; do usleep 10000; done"""
    thaw("restore", servers, "--snapshot", path, "--", "sh", "-c", script, input=PUPPET.encode())
    thaw("cache", "--fill", path, env={**os.environ, "THAW_SHARE_DIR": cache})
    yield path, cache
    shutil.rmtree(cache)


@pytest.fixture
def pool(start, puppet, share_folder, monkeypatch):
    def make(*options, port=81, snapshot=None):
        if not snapshot:
            monkeypatch.setenv("THAW_SHARE_DIR", puppet[1])
        limit = [] if "--timeout" in options else ["--timeout", TIME_LIMIT]
        pool = start("pool", snapshot or puppet[0], "--http", f"0:{port}", *limit, *options)
        pool.port = pool.stats()["published"][0]["port"]
        return pool

    return make


def run(script, *fields, **options):
    return request("/", f"X-Run: {script}", *fields, **options)


def ask(client, script, *fields, method="GET", **options):
    client.send(run(script, *fields, method=method, **options))
    return client.answer(method)


def test_each_request_of_a_connection_gets_an_unused_guest_and_an_idle_one_holds_none(pool):
    pool = pool("--max", 1, "--queue", 0, "--metrics", 0)
    idle, client = Client(pool.port), Client(pool.port)
    script = "ok; ls /tmp; touch /tmp/used; cat /proc/sys/kernel/random/uuid"
    bodies = [ask(idle, script).body]
    client.send(run(script) * 2)
    bodies += [client.answer().body, client.answer().body, ask(idle, script).body]
    assert len(set(bodies)) == 4 and all(body.startswith(b"index.html\n") for body in bodies)
    assert not any(b"used" in body for body in bodies)
    stats = wait_for(pool, served=4, refused=0, started=1, ready=1)
    figures = metrics(stats["published"][1]["port"])
    assert figures['thaw_requests_total{outcome="served"}'] == 4
    assert figures['thaw_http_responses_total{code="2xx"}'] == 4
    assert figures['thaw_request_duration_seconds_bucket{le="+Inf"}'] == 4
    assert figures["thaw_request_duration_seconds_sum"] > figures["thaw_request_wait_seconds_sum"]
    pool.stop()


def test_an_upload_that_stalls_holds_no_guest_whatever_its_framing(pool):
    pool = pool("--max", 1, "--queue", 0)
    uploads = [
        (Client(pool.port), "Content-Length: 6", b"one", b"two"),
        (Client(pool.port), "Transfer-Encoding: chunked", b"3\r\none\r\n", b"0\r\n\r\n"),
    ]
    for client, framing, start, _ in uploads:
        client.send(run("ok; head -c 6", framing, "Expect: 100-continue", method="PUT", body=start))
        assert "100 Continue" in client.head()
    assert ask(Client(pool.port), "ok").status == 200
    for client, _, _, rest in uploads:
        wait_for(pool, ready=1)
        client.send(rest)
        assert b"one" in client.answer().body


def test_fields_for_one_hop_stay_behind_and_the_guest_is_told_who_asks(pool):
    client = Client(pool("--max", 1).port)
    fields = ["Connection: keep-alive, X-Private, Host, Upgrade", "X-Private: 1", "Keep-Alive: 5"]
    fields += ["Upgrade: h2c", "TE: gzip", "X-Forwarded-For: 10.0.0.1", "X-Forwarded-For: ::2"]
    fields += ["X-Request-Id: two words", "Cookie: \xe9"]
    sent = r"Connection: X-Inner\r\nX-Inner: 1\r\nSet-Cookie: a\r\nSet-Cookie: b\r\n"
    answer = ask(client, f"ok '{sent}'; echo \"$head\" | grep -v X-Run", *fields)
    assert answer.body.decode().split("\r\n")[:-1] == [
        "GET / HTTP/1.1",
        "Host: a",
        "Cookie: \xe9",
        "Connection: close",
        f"X-Request-Id: {answer.headers['X-Request-Id']}",
        "X-Forwarded-For: 10.0.0.1, ::2, 127.0.0.1",
    ]
    assert answer.headers.keys() == ["Set-Cookie"] * 2 + ["Transfer-Encoding", "X-Request-Id"]


def test_every_kind_of_answer_is_framed_so_that_the_connection_stays_usable(pool):
    client = Client(pool("--max", 1).port)
    more = r"printf 'HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nforge'; cat"
    for method, printed, status, body in [
        ("HEAD", r"200 OK\r\nContent-Length: 7\r\n\r\n", 200, b""),
        ("GET", r"204 No Content\r\n\r\n", 204, b""),
        ("GET", r"304 Not Modified\r\nContent-Length: 7\r\n\r\n", 304, b""),
        ("GET", r"404\nContent-Length: 2\n\nno", 404, b"no"),
        ("GET", r"200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1;a\r\nb\r\n0\r\n\r\n", 200, b"b"),
    ]:
        answer = ask(client, f"printf 'HTTP/1.1 {printed}'; {more}", method=method)
        assert (answer.status, answer.body) == (status, body)
        assert answer.headers["Content-Length"] == "7" or "7" not in printed
    client.send(run(r"printf 'HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n'; ok; echo last"))
    assert client.head() == "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n"
    assert client.answer().body == b"last\n"
    chunks = r"ok 'Transfer-Encoding: chunked\r\n'; printf '3\r\nold\r\n0\r\n\r\n'"
    client.send(run(chunks).replace(b"HTTP/1.1", b"HTTP/1.0", 1))
    client.socket.shutdown(socket.SHUT_WR)
    assert re.match("HTTP/1.1 200 OK\r\nConnection: close\r\n", client.head())
    assert client.read() == b"old"


def test_bodies_stream_both_ways_with_trailers_and_in_bounded_memory(pool):
    pool = pool("--max", 1)
    client, chunked = Client(pool.port), "Transfer-Encoding: chunked"
    first = b"10000\r\n" + b"x" * 0x10000 + b"\r\n"
    client.send(run(rf"ok '{chunked}\r\n'; cat", chunked, method="POST", body=first))
    assert chunked in client.head() and b"xx" in client.read(16)
    client.send(b"0\r\nDigest: a\r\nX-Forwarded-For: b\r\n\r\n")
    assert client.read().endswith(b"x\r\n0\r\nDigest: a\r\n\r\n")

    client, data = Client(pool.port), random.Random(1).randbytes(16 * MIB)
    length = f"Content-Length: {len(data)}"
    client.send(run(rf"ok '{length}\r\n'; cat", length, "Expect: 100-continue", method="PUT"))
    assert client.head() == "HTTP/1.1 100 Continue\r\n"
    threading.Thread(target=client.send, args=[data], daemon=True).start()
    assert hashlib.md5(client.answer().body).digest() == hashlib.md5(data).digest()
    status = Path(f"/proc/{pool.process.pid}/status").read_text()
    assert int(re.search(r"RssAnon:\s*(\d+)", status)[1]) < 4096

    client = Client(pool.port)
    early = r"printf 'HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n'; sleep 999"
    answer = ask(client, early, f"Content-Length: {MIB * 99}", method="PUT", body=bytes(100_000))
    assert (answer.status, answer.headers["Connection"]) == (413, "close")


def test_an_upgrade_is_a_tunnel_that_keeps_its_guest_and_a_full_queue_gives_503(pool):
    pool = pool("--max", 1, "--queue", 0)
    client, upgrade = Client(pool.port), ["Upgrade: websocket", "Connection: Upgrade"]
    chunked = "Transfer-Encoding: chunked"
    switch = r"printf 'HTTP/1.1 101 Go\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\nhi'; cat"
    client.send(run(f"read; read; {switch}", *upgrade, chunked) + b"0\r\n\r\n")
    assert set(upgrade) < set(client.head().split("\r\n"))
    client.send(b"\0one")
    assert client.read(6) == b"hi\0one"
    other = Client(pool.port)
    answer = ask(other, "ok")
    assert (answer.status, answer.headers["Retry-After"]) == (503, "1")
    assert other.ask("/.thaw/health").status == 200
    client.send(b"two")
    client.socket.shutdown(socket.SHUT_WR)
    assert client.read() == b"two"
    assert ask(other, switch).status == 502
    wait_for(pool, served=1, refused=1, failed=1, lost=0)


def test_a_guest_that_fails_gives_502_or_a_reset_and_never_half_an_answer(pool):
    pool = pool("--max", 1, "--http", "0:82")
    client = Client(pool.port)
    both = r"ok 'Content-Length: 5\r\nTransfer-Encoding: chunked\r\n'"
    for script in "true", "echo hello", both, "echo c >/proc/sysrq-trigger":
        assert ask(client, script).status == 502
    assert Client(pool.stats()["published"][1]["port"]).ask().status == 502
    for script in r"ok 'Content-Length: 9\r\n'; echo part", "ok; echo part; sleep 999":
        client = Client(pool.port)
        client.send(run(script).replace(b"HTTP/1.1", b"HTTP/1.0", 1))
        with pytest.raises(ConnectionResetError):
            assert "200 OK" in client.head() and client.readline() == b"part\n"
            if "sleep" in script:
                os.kill(*guests(pool), signal.SIGKILL)
            client.read()
    wait_for(pool, served=0, failed=7, lost=2)


def test_a_request_that_waits_or_runs_too_long_gives_504_and_a_stream_may_outlast_that(pool):
    pool = pool("--max", 1, "--timeout", 4, "--publish", "0:7")
    port = wait_for(pool, ready=1)["published"][1]["port"]
    stream, waiting = Client(port), Client(port)
    stream.send(run("ok; while echo; do usleep 100000; done"))
    events = stream.begin()
    answer = ask(waiting, "ok")
    assert (answer.status, b"no guest was free" in answer.body) == (504, True)
    assert events.read(60) == b"\n" * 60
    stream.leave(reset=True)
    wait_for(pool, ready=1)
    answer = ask(waiting, "sleep 999")
    assert (answer.status, b"did not answer" in answer.body) == (504, True)
    wait_for(pool, timed_out=2, abandoned=1, ready=1, lost=0)


def test_a_client_that_closes_frees_its_guest_or_its_place_in_the_queue(pool):
    pool = pool("--max", 1, "--timeout", 3600, "--access-log", "log")
    clients = [Client(pool.port) for _ in range(2)]
    for client in clients:
        client.send(run("sleep 999"))
    wait_for(pool, busy=1, queued=1)
    for client in reversed(clients):
        client.leave()
    wait_for(pool, abandoned=2, ready=1)
    assert Path("log").read_text().count('" 499 0 ') == 2
    client = Client(pool.port)
    client.send(run("ok; sleep 999"))
    assert "200 OK" in client.head()
    client.leave()
    wait_for(pool, abandoned=3, ready=1)


def test_the_log_has_whole_plain_lines_of_each_guest_with_what_follows_an_answer(pool):
    options = ["--console", "log", "--access-log", "log", "--log-format", "json"]
    pool = pool("--max", 2, *options)
    clients = [Client(pool.port) for _ in range(2)]
    for number, client in enumerate(clients):
        script = rf"""exec 3>/dev/console; printf '\033[1;31mone{number}' >&3; usleep 300000;
            printf '\033[0m "two"\t\303\251\377\a\n10%%\r20%%\n' >&3; ok 'Content-Length: 0\r\n';
            i=0; while [ $((i += 1)) -lt 300 ]; do :; done; printf 'late\nunended' >&3"""
        client.send(run(script.replace("\n", ""), f"X-Request-Id: r{number}"))
    assert [client.answer().status for client in clients] == [200, 200]
    wait_for(pool, ready=2)
    Path("log").rename("old")
    os.kill(pool.process.pid, signal.SIGHUP)
    for pid in guests(pool):
        os.kill(pid, signal.SIGHUP)
    wait_until(Path("log").exists)
    ask(clients[0], "ok; echo anew >/dev/console")
    assert pool.stats()["guests"]["lost"] == 0
    pool.stop()
    entries = [json.loads(line) for line in Path("old").read_text().splitlines()]
    for number in range(2):
        own = [entry for entry in entries if entry["request_id"] == f"r{number}"]
        lines = [entry["line"] for entry in own if "line" in entry]
        assert lines == [f'one{number} "two"\t\xe9\ufffd', "10%", "20%", "late", "unended"]
        assert [entry["status"] for entry in own if "status" in entry] == [200]
        assert len({entry["guest"] for entry in own}) == 1
        assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", own[0]["time"])
    assert '"line":"anew"' in Path("log").read_text()


def test_a_reload_under_load_fails_no_request_and_one_that_cannot_start_changes_nothing(
    pool, puppet, guest, share_folder
):
    shutil.copy(puppet[0], "app")
    change = ["sh", "-c", "echo new >/tmp/index.html"]
    thaw("restore", "app", "--snapshot", "new", "--diff", "--", *change)
    pool = pool("--size", 1, "--max", 3, "--http", "0:81", port=80, snapshot="app")
    slow = Client(pool.stats()["published"][1]["port"])
    slow.send(run("ok; read a; read b; read c; cat /tmp/index.html", "Content-Length: 65538"))
    slow.send(bytes(65535) + b"\n")
    late, done = slow.begin(), threading.Event()

    def load():
        client, bodies = Client(pool.port), []
        while not done.wait(0.2):
            bodies.append(client.ask().body)
        return bodies + [client.ask().body]

    with ThreadPoolExecutor() as threads:
        loads = [threads.submit(load)]
        try:
            said = refused("reload", pool.control, guest)
            assert "nothing listens on the guest's port 80" in said
            thaw("reload", pool.control, "new")
            assert Client(pool.port).ask().body == b"new\n"
        finally:
            done.set()
    assert re.fullmatch(b"(hello\n)+(new\n)+", b"".join(loads[0].result()))
    slow.send(b"\n\n")
    assert late.read() == b"hello\n"

    shutil.copy("app", "copy")
    os.rename("copy", "new")
    thaw("reload", pool.control)
    assert Client(pool.port).ask().body == b"hello\n"
    wait_until(lambda: len(list(Path(share_folder).glob("*.pages"))) == 1)
    assert wait_for(pool, failed=0, refused=0, timed_out=0)["reloads"] == 2
    pool.stop()


def test_an_idle_pool_gives_up_its_guests_and_the_cache_unless_another_process_uses_that(
    pool, puppet, start, share_folder
):
    def caches():
        return list(Path(share_folder).glob("*.pages"))

    shutil.copy(puppet[0], "app")
    pool = pool("--size", 0, "--idle", 1, port=80, snapshot="app")
    client = Client(pool.port)
    assert client.ask("/.thaw/health").status == 200 and not guests(pool) and not caches()
    os.unlink("app")
    assert client.ask().body == b"hello\n"
    wait_until(lambda: client.ask("/.thaw/health") and not guests(pool) and not caches())

    other = start("restore", puppet[0], "--share")
    other.run("true")
    assert client.ask().body == b"hello\n"
    wait_until(lambda: time.sleep(0.1) or not guests(pool))
    assert wait_for(pool, started=2, leaving=0, lost=0) and len(caches()) == 1


def test_a_stop_finishes_the_requests_that_have_begun_and_curl_sees_them_through_nginx(pool, nginx):
    pool = pool("--size", 1, "--max", 2)
    proxy = nginx(f"location / {{ proxy_pass http://127.0.0.1:{pool.port}; }}")
    command = ["curl", "-sS", "-H", "X-Run: sleep 2; ok; echo whole", proxy.url]
    half, idle = Client(pool.port), Client(pool.port)
    half.send(run("ok; head -c2", "Content-Length: 2", method="PUT", body=b"a"))
    with subprocess.Popen(command, stdout=subprocess.PIPE) as curl:
        wait_until(lambda: (stats := pool.stats())["guests"]["busy"] or stats["requests"]["served"])
        pool.process.terminate()
        assert idle.read() == b""
        half.send(b"b")
        answer = half.answer()
        assert (answer.body, answer.headers["Connection"]) == (b"ab", "close")
        assert curl.stdout.read() == b"whole\n"
    pool.finish()
