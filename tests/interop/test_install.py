"""What `make install` and `make deb` give."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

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


def test_each_program_and_command_has_a_man_page_with_its_options_and_an_example(prefix):
    usage = output_of(prefix / "bin/thaw", "--help")
    helps = {
        f"thaw-{name}": output_of(prefix / "bin/thaw", name, "--help")
        for name in re.findall(r"^  ([\w-]+)  ", usage, re.MULTILINE)
    }
    helps |= {path.name: output_of(path, "--help") for path in prefix.glob("bin/thaw-*")}
    pages = {path.stem: path for path in prefix.glob("share/man/man*/*")}
    assert pages.keys() == {*helps, "thaw", "libthaw"}
    complaints = subprocess.run(
        ["mandoc", "-Tlint", "-Wwarning", *pages.values()], capture_output=True, text=True
    ).stdout
    assert [line for line in complaints.splitlines() if "missing date" not in line] == []

    def words(path):
        return set(re.sub(".\b", "", output_of("mandoc", "-Tascii", "-Owidth=900", path)).split())

    for name, text in helps.items():
        assert set(text.split()) - words(pages[name]) == {"Usage:", "Example:"}, name
    assert {f"{name}(1)" for name in helps} <= words(pages["thaw"])


@pytest.mark.parametrize(
    "line, expected",
    [
        ("thaw res", "restore resume"),
        ("thaw restore a --pref", "--prefetch --prefault"),
        ("thaw restore a --prefetch ", "hot all none"),
        ("thaw pack a --o", "--output"),
        ("thaw libvirt x", "xml"),
        ("thaw restore a -- ls --pre", ""),
        ("thaw restore ", ""),
    ],
)
def test_bash_completes_commands_options_and_values(prefix, line, expected):
    script = """. "$0/share/bash-completion/completions/thaw"; PATH=$0/bin:$PATH
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)); _thaw thaw "${@: -1}" "${@: -2:1}"
        echo "${COMPREPLY[@]}" """
    assert output_of("bash", "-c", script, prefix, *line.split(" ")).split() == expected.split()


def test_the_unit_s_command_serves_a_snapshot(prefix, snapshot, groups, client):
    unit = (prefix / "lib/systemd/system/thaw-serve@.service").read_text()
    Path("thaw/app").mkdir(parents=True)
    Path("uffd.sock").symlink_to("thaw/app/uffd.sock")
    start, wait = (
        re.search(f"^{key}=(.*)", unit, re.MULTILINE)[1].replace("%t", ".").replace("%i", "app")
        for key in ("ExecStart", "ExecStartPost")
    )
    server = subprocess.Popen(
        f"exec {start}", shell=True, env={"SNAPSHOT": snapshot}, start_new_session=True
    )
    groups.append(server)
    output_of(wait, shell=True, env={**os.environ, "MAINPID": str(server.pid)})
    assert client().connect().wrong_pages() == 0


def test_the_package_has_all_that_is_installed_and_names_its_libraries(prefix):
    (package,) = TOP.glob("build/thaw_*.deb")
    listed = re.findall(
        r"^[-l]\S+ root/root .*? \./usr/(\S+)", output_of("dpkg-deb", "-c", package), re.M
    )
    assert {name.removesuffix(".gz").replace("x86_64-linux-gnu/", "") for name in listed} == {
        str(path.relative_to(prefix)) for path in prefix.rglob("*") if not path.is_dir()
    }
    notice = (prefix / "share/thaw/kernel-copyright").read_text()
    assert re.search("^Source: linux", notice, re.M) and "GNU GENERAL PUBLIC LICENSE" in notice
    assert "libxxhash0" in output_of("dpkg-deb", "-f", package, "Depends")


@pytest.mark.parametrize(
    "keys, words",
    [
        ("debian-archive-keyring.gpg", "Wrote"),
        ("debian-archive-removed-keys.gpg", "NO_PUBKEY"),
        (None, "dnf install apt dpkg debian-keyring"),
    ],
    ids=["Debian's keys", "other keys", "none"],
)
def test_another_distribution_gets_the_kernel_only_with_a_good_signature(prefix, keys, words):
    if os.geteuid():
        pytest.skip("posing as another distribution takes root")
    Path("os-release").write_text("ID=fedora\n")
    Path("keyrings").mkdir()
    if keys:
        shutil.copy(f"/usr/share/keyrings/{keys}", "keyrings/debian-archive-keyring.gpg")
    script = """mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
        mount --bind os-release /etc/os-release; mount --bind keyrings /usr/share/keyrings
        THAW_DEBIAN_MIRROR=$mirror THAW_IMAGES=$PWD/images "$0"/bin/thaw-make-kernel"""
    command = ["unshare", "--mount", "sh", "-ec", script, prefix]
    done = subprocess.run(command, capture_output=True, text=True)
    assert words in done.stderr
    assert Path("images/vmlinux").exists() == (done.returncode == 0) == (words == "Wrote")
