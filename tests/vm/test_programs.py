"""Well-known servers with their default settings. tests/programs/images makes their images."""

import json
import re
import shlex
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest

import harness
from harness import IMAGES, TIME_LIMIT, TOP, thaw, wait_until
from machines import QUICK_BOOT
from manual import follow
from messages import Client
from web import free_port, wait_for_port

pytestmark = pytest.mark.suite("programs")

# gunicorn kills a worker that has been silent for 30 seconds.
IDLE_S = 35
REQUESTS = 5
ONLY_LOOPBACK = "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"

# Each image's line at the end of its build, and the sources that the line says will repeat.
SERVERS = {
    "gunicorn": ("in part: gunicorn (Python, 2 processes): a generator that it seeded", []),
    "uvicorn": ("made safe: uvicorn (Python, 1 process)", []),
    "express": ("made safe: node (Node.js, 1 process)", []),
    "express-upstream": ("(Node.js, 1 process)", []),
    "go": ("not made safe: server (Go, 1 process)", ["math/rand"]),
    "java": ("not made safe: java (Java, 1 process)", ["Math.random", "ThreadLocalRandom"]),
}


@pytest.fixture(autouse=True)
def time_to_build(monkeypatch):
    monkeypatch.setattr(harness, "TIME_LIMIT", 6 * TIME_LIMIT)


def build(name, *options):
    """Returns what it has said of the programs."""
    common = ["-o", "a", "--cmdline", QUICK_BOOT, "--wait", 4 * TIME_LIMIT]
    said = thaw("build", IMAGES / f"programs/{name}.tar", *common, *options).stderr.decode()
    return said.partition("thaw: wrote a")[2]


def idle_pool(start, *options):
    """Has one guest, which has waited past any watchdog."""
    pool = start("pool", "a", "--max", 1, "--timeout", TIME_LIMIT, *options)
    wait_until(lambda: time.sleep(1) or pool.stats()["guests"]["ready"])
    time.sleep(IDLE_S)
    return pool


def port_of(pool):
    return pool.stats()["published"][0]["port"]


def ask(pool, path, body=None):
    url = f"http://127.0.0.1:{port_of(pool)}{path}"
    with urllib.request.urlopen(url, body, TIME_LIMIT) as answer:
        return json.load(answer)


def behind_nginx(nginx, *pools):
    """With the manual's settings. Returns the port."""
    page, port = (TOP / "docs/operating.md").read_text(), free_port()
    settings = re.search("```nginx(.*?)```", page, re.S)[1].replace(" 80;", f" 127.0.0.1:{port};")
    for number, pool in enumerate(pools, 1):
        settings = settings.replace(f"10.0.0.{number}:8080", f"127.0.0.1:{port_of(pool)}")
    wait_for_port(port, nginx("", settings).process)
    return port


def repeated(draws):
    return sorted(name for name in draws[0] if len({draw[name] for draw in draws}) < len(draws))


@pytest.mark.parametrize("name", SERVERS)
@pytest.mark.also("gunicorn", name=["gunicorn"])
def test_a_web_server_gives_each_request_of_a_pool_its_own_values(start, nginx, name):
    line, unsafe = SERVERS[name]
    said = build(name, *["--warm-up=/random"] * 4)
    assert line in said and ("warning" in said) == bool(unsafe)
    Path("token").write_text("hush")
    options = ["-e", "WORD=two words", "--secret", "token=token", "--console", "log"]
    pool = idle_pool(start, "-p", "0:8080", "--http", "0:8080", *options)
    client = Client(pool.stats()["published"][1]["port"])
    draws = [json.loads(client.ask("/random").body) for _ in range(REQUESTS)]
    draws.append(ask(pool, "/random"))
    assert len(draws[0]) >= 2 and set(repeated(draws)) <= set(unsafe)
    assert bool(repeated(draws)) == bool(unsafe)
    facts = ask(pool, "/facts")
    assert (facts["secret"], facts["variable"]) == ("hush", None if unsafe else "two words")
    assert facts.get("customized", True)
    if name == "gunicorn":
        assert facts["seeded"] == [0.6394267984578837, 0.7739560485559633]
    assert not re.search("TIMEOUT|hush", Path("log").read_text())
    assert pool.stats()["guests"]["lost"] == 0

    other = start("pool", "a", "--http", "0:8080", "--size", 0, "--timeout", TIME_LIMIT)
    first = start("pool", "a", "--http", "0:8080", "--size", 0, "--timeout", TIME_LIMIT)
    client = Client(behind_nginx(nginx, first, other))
    assert [client.ask("/health").status for _ in range(2)] == [200] * 2
    assert [each.stats()["requests"]["served"] for each in (first, other)] == [1, 1]
    first.stop()
    assert [client.ask("/health").status for _ in range(2)] == [200] * 2


def test_a_browser_gets_pages_events_and_a_websocket_from_two_pools_behind_nginx(start, nginx):
    build("uvicorn", "--warm-up=/random", "--warm-up=/")
    options = ["--http", "0:8080", "--max", 1, "--timeout", TIME_LIMIT, "--console", "log"]
    pools = [start("pool", "a", *options) for _ in range(2)]
    flags = "headless no-sandbox disable-gpu disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update no-proxy-server"
    flags += " user-data-dir=profile remote-debugging-pipe"
    command = ["sh", "-c", 'HOME=$PWD exec chromium "$@" 3<&0 4>/dev/null', "sh"]
    command += [*(f"--{flag}" for flag in flags.split()), "--host-resolver-rules=" + ONLY_LOOPBACK]
    url = f"http://127.0.0.1:{behind_nginx(nginx, *pools)}"
    with subprocess.Popen([*command, url], stdin=subprocess.PIPE) as browser:
        try:
            wait_until(lambda: "/seen?" in Path("log").read_text() or browser.poll() is not None)
        finally:
            browser.terminate()
    log = Path("log").read_bytes()
    assert b"/seen?4,tick,a1,b2 " in log and not re.search(b"[\r\x1b]", log)
    assert [pool.stats()["requests"]["failed"] for pool in pools] == [0, 0]


def test_the_manuals_commands_operate_a_pool(folder):
    build("go")
    Path("a").rename("app.thaw")
    assert 'outcome="served"} 1' in follow("docs/operating.md", folder, having="an image")
    assert json.loads(Path("access.log").read_text())["status"] == 200


def test_postgresql_is_a_fixture_that_each_test_finds_unused_and_that_stops_cleanly(start):
    """A session that was open at the save has a generator that no fork has reseeded."""
    prepare = """until pg_isready -q; do sleep 1; done
        psql -qc 'create table if not exists notes (id uuid)'
        [ ! -e /tmp/in ] || exit 0
        mkfifo /tmp/in /tmp/out; psql -Atq <>/tmp/in 1<>/tmp/out &
        echo 'select gen_random_uuid();' >/tmp/in; read -r first </tmp/out"""
    assert "made safe in part: postgres" in build("postgres", "--", "sh", "-ec", prepare)
    pool = idle_pool(start)
    script = """psql -Atqc 'insert into notes values (gen_random_uuid())' -c 'table notes'
        psql -Atqc 'select random()'; openssl rand -hex 16
        echo 'select gen_random_uuid();' >/tmp/in; read -r value </tmp/out; echo $value"""
    answers = [pool.run(script).split() for _ in range(REQUESTS)]
    assert {len(answer) for answer in answers} == {4}
    assert not repeated([dict(enumerate(answer)) for answer in answers])
    machine = start("restore", "a")
    machine.run("true")
    machine.qmp().call("system_powerdown")
    machine.expect("fast shutdown request.*database system is shut down")
    assert machine.finish() == ""


def test_the_manuals_recipe_serves_a_lambda_image(start):
    page = (TOP / "docs/deploy.md").read_text().replace("\\\n", "")
    recipe = shlex.split(re.search(r"thaw build lambda.tar -o lambda.thaw (.*)", page)[1])
    Path("event.json").write_text('{"warm": true}')
    said = build("lambda", *recipe)
    assert "made safe: python3" in said and "not made safe: aws-lambda-rie (Go" in said
    pool = idle_pool(start, "--http", "0:8080")
    path = "/2015-03-31/functions/function/invocations"
    answers = [ask(pool, path, b'{"n": %d}' % n) for n in range(REQUESTS)]
    assert [answer["event"] for answer in answers] == [{"n": n} for n in range(REQUESTS)]
    assert not repeated([answer["random"] for answer in answers])
