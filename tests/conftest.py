import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import swift_s3
import watchdog
from registries import Registry
from web import Nginx, Proxy, free_port, wait_for_port

pytest_plugins = ["suites"]
pytest.register_assert_rewrite(
    *"accidents clients daemons domains harness machines manual messages package virtio".split()
)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skips: {report.longrepr[-1]}"
    if report.failed and (watchdog.seen or watchdog.our_vms()):
        lines = watchdog.seen or watchdog.describe(watchdog.our_vms())
        report.sections.append(("the guests and their host", "\n".join(lines)))
    watchdog.seen.clear()
    if report.when == "call":
        watchdog.save_commands.clear()


def pytest_sessionstart():
    from harness import TIME_LIMIT, wait_for_exit

    subprocess.Popen.wait = wait_for_exit
    subprocess.Popen.communicate = watchdog.look_before_killing(TIME_LIMIT)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Each test starts in an empty folder, whose name needs quoting."""
    path = tmp_path / "a 'folder' $HOME"
    path.mkdir()
    monkeypatch.chdir(path)
    return path


@pytest.fixture
def small_disk(folder):
    """A file system that holds 1 MiB."""
    if os.geteuid():
        pytest.skip("mounting a small file system takes root")
    path = Path("disk")
    path.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder / path], check=True)
    yield path
    subprocess.run(["umount", "--lazy", folder / path], check=True)


@pytest.fixture
def huge_pages():
    """Adds 40 pages of 2 MiB to the pool for the length of the test."""
    pool = Path("/proc/sys/vm/nr_hugepages")
    if not os.access(pool, os.W_OK):
        pytest.skip("reserving huge pages takes root")
    before = int(pool.read_text())
    pool.write_text(str(before + 40))
    yield
    pool.write_text(str(before))


@pytest.fixture(autouse=True)
def share_folder(monkeypatch):
    """Keeps the tests out of the user's own shared pages."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as path:
        monkeypatch.setenv("THAW_SHARE_DIR", path)
        yield path


@pytest.fixture(autouse=True)
def name_folder(monkeypatch):
    """Likewise for names. A socket's path must be short."""
    with tempfile.TemporaryDirectory(dir="/tmp") as path:
        monkeypatch.setenv("XDG_RUNTIME_DIR", path)
        yield Path(path, "thaw")


@pytest.fixture(autouse=True)
def cache_folder(monkeypatch, tmp_path):
    """Likewise for what is fetched, and keeps the user's keys and proxies out of the tests."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "no credentials"))
    monkeypatch.setenv("THAW_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def nginx(tmp_path):
    """Starts a server whose `root` is an empty folder."""
    with contextlib.ExitStack() as servers:

        def start(*settings):
            (tmp_path / "www").mkdir(exist_ok=True)
            return servers.enter_context(contextlib.closing(Nginx(tmp_path / "www", *settings)))

        yield start


@pytest.fixture
def proxy(nginx):
    """In front of such a server."""
    server = nginx()
    with contextlib.closing(Proxy(server.port)) as started:
        started.root = server.root
        yield started


@pytest.fixture
def registry(tmp_path, monkeypatch):
    """Starts one, and keeps the user's logins out of the test."""
    for name in "REGISTRY_AUTH_FILE", "XDG_CONFIG_HOME", "DOCKER_CONFIG":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    with contextlib.ExitStack() as servers:
        yield lambda **how: servers.enter_context(contextlib.closing(Registry(tmp_path, **how)))


@pytest.fixture
def s3(tmp_path, monkeypatch):
    """A real S3 server, and a client of it. Importing that takes long in the lab."""
    import botocore.config
    import botocore.session

    port = free_port()
    with subprocess.Popen([sys.executable, swift_s3.__file__, tmp_path, str(port)]) as server:
        try:
            wait_for_port(port, server)
            settings = {
                "aws_access_key_id": swift_s3.KEY_ID,
                "aws_secret_access_key": swift_s3.SECRET,
                "endpoint_url": f"http://127.0.0.1:{port}",
                "region_name": "eu-west-1",
            }
            for name, value in zip(
                ["ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "ENDPOINT_URL", "REGION"], settings.values()
            ):
                monkeypatch.setenv(f"AWS_{name}", value)
            options = botocore.config.Config(
                signature_version="s3v4", s3={"addressing_style": "path"}
            )
            yield botocore.session.get_session().create_client("s3", config=options, **settings)
        finally:
            server.kill()
