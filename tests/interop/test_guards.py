"""The checks on the project's own shape do fail when they should."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness import TOP


def check_includes(includes):
    for layer in "snapshot-format", "restore", "vmm":
        Path(layer).mkdir()
    for file, header in includes.items():
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        Path(file).write_text(f'#include "{header}"\n')
    return subprocess.run([TOP / "tests/check-includes", "."], capture_output=True, text=True)


@pytest.mark.parametrize(
    "file, header, allowed",
    [
        ("vmm/devices/virtio/a.c", "vmm/machine/x86/b.h", True),
        ("vmm/machine/x86/a.c", "vmm/devices/b.h", False),
        ("vmm/bench/a.c", "vmm/libvirt/b.h", False),
        ("vmm/a.c", "vmm/host/b.h", False),
        ("restore/pager/a.h", "vmm/host/b.h", False),
    ],
)
def test_includes_may_point_only_one_way(file, header, allowed):
    done = check_includes({file: header})
    assert (done.returncode == 0) == allowed and (file in done.stdout) != allowed


@pytest.mark.parametrize(
    "includes, allowed",
    [
        ({"a.c": "a.h", "a.h": "b.h", "b.c": "c.h"}, True),
        ({"a.c": "b.h", "b.h": "a.h"}, False),
        ({"a.c": "b.h", "b.c": "c.h", "c.c": "a.h"}, False),
    ],
)
def test_modules_may_not_include_each_other_in_a_circle(includes, allowed):
    done = check_includes({f"restore/{f}": f"restore/{h}" for f, h in includes.items()})
    assert (done.returncode == 0) == allowed and ("restore/b" in done.stdout) != allowed


def collect(folder):
    command = [sys.executable, "-m", "pytest", "--collect-only", folder]
    return subprocess.run(command, capture_output=True, text=True)


def test_every_test_belongs_to_a_suite():
    done = collect(TOP / "tests")
    assert done.returncode == 0, done.stdout + done.stderr
    shutil.copytree(TOP / "tests", "tests", ignore=shutil.ignore_patterns("fixtures", "test_*"))
    Path("tests/vm/test_new.py").write_text("def test_stray(): pass")
    assert "test_stray needs a suite marker" in collect("tests").stderr
