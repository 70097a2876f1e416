import os
import subprocess
from pathlib import Path

import pytest

pytest.register_assert_rewrite("clients", "harness", "machines", "second_reader")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skips: {report.longrepr[-1]}"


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
