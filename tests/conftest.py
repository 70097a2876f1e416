import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

import watchdog
from web import Nginx, Proxy

pytest_plugins = ["suites"]
pytest.register_assert_rewrite(
    "accidents", "clients", "daemons", "harness", "machines", "domains", "virtio"
)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skips: {report.longrepr[-1]}"
    if report.failed and watchdog.save_commands:
        report.sections.append(("the guests and their host", "\n".join(watchdog.describe())))
    if report.when == "call":
        watchdog.save_commands.clear()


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
def cache_folder(monkeypatch, tmp_path):
    """Likewise for what is fetched, and keeps the user's keys and proxies out of the tests."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("THAW_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def nginx(tmp_path):
    """Starts a server whose `root` is an empty folder."""
    with contextlib.ExitStack() as servers:

        def start(more=""):
            (tmp_path / "www").mkdir(exist_ok=True)
            return servers.enter_context(contextlib.closing(Nginx(tmp_path / "www", more)))

        yield start


@pytest.fixture
def proxy(nginx):
    """In front of such a server."""
    server = nginx()
    with contextlib.closing(Proxy(server.port)) as started:
        started.root = server.root
        yield started
