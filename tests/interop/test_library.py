"""libthaw, as it is installed."""

import os
import re
import shlex
import subprocess

import pytest

from harness import TOP
from second_reader import PAGE


def output_of(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    path = tmp_path_factory.mktemp("installed") / "a prefix"
    output_of("make", "-C", TOP, "install", f"PREFIX={path}", env={**os.environ, "MAKEFLAGS": ""})
    return path


@pytest.mark.parametrize("static", [[], ["--static"]], ids=["shared", "static"])
def test_the_example_builds_against_the_installed_copy_and_restores_lazily(
    prefix, raw, snapshot, static
):
    flags = output_of(
        "pkg-config",
        "--cflags",
        "--libs",
        *static,
        "thaw",
        env={**os.environ, "PKG_CONFIG_PATH": prefix / "lib/pkgconfig"},
    )
    output_of(
        "cc",
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-pedantic",
        "-Werror",
        *static,
        TOP / "docs/examples/lazy-restore.c",
        *shlex.split(flags),
        "-o",
        "example",
    )
    assert ("[libthaw.so.0]" in output_of("readelf", "-d", "example")) != bool(static)

    lines = output_of(
        "./example", snapshot, "5000", "3500", env={"LD_LIBRARY_PATH": prefix / "lib"}
    ).splitlines()
    assert lines[:2] == [
        f"page 5000: {raw.read_bytes()[5000 * PAGE:][:16].hex()}",
        f"page 3500: {'0' * 32}",
    ]
    faults, copied = map(int, re.match(r"(\d+) faults; (\d+) of 6144", lines[2]).groups())
    assert faults == 2 and copied < 2048


def test_just_the_functions_of_the_headers_are_exported_and_each_has_a_version(prefix):
    headers = "".join(path.read_text() for path in prefix.glob("include/thaw/*.h"))
    declared = set(re.findall(r"\b(thaw_\w+)\([^)]", headers))

    def functions(*arguments):
        return set(
            re.findall(r" [TDBR] (\S+)", output_of("nm", "--defined-only", "-g", *arguments))
        )

    assert functions(prefix / "lib/libthaw.a") == declared
    shared = functions("-D", prefix / "lib/libthaw.so")
    assert {name.partition("@@THAW_")[0] for name in shared if "@@" in name} == declared
    assert len(shared) == len(declared)
