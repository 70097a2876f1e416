"""What make-guest takes and refuses. tests/vm boots what it makes."""

import io
import re
import struct
import subprocess
import tarfile
from pathlib import Path

import pytest

from harness import TIME_LIMIT, TOP


def make_guest(*arguments, status=0):
    command = [TOP / "images/make-guest", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT)
    assert done.returncode == status, done.stderr
    return done.stderr


def archive(names, size=0):
    with tarfile.open("source.tar", "w") as tar:
        for name in names:
            entry = tarfile.TarInfo(name)
            entry.size = size
            tar.addfile(entry, io.BytesIO(b"x" * size))
    return "source.tar"


@pytest.mark.parametrize(
    "names, words",
    [
        ("oci-layout index.json blobs/sha256/0a", "save it again"),
        ("app/oci-layout app/index.json app/blobs/sha256/0a", "save it again"),
        ("oci-layout index.json manifest.json blobs/sha256/0a", "save it again"),
        ("manifest.json 0a/layer.tar", "save it again"),
        ("config.json rootfs/bin/sh", "give that folder"),
        ("debian/etc/passwd debian/usr/bin/sh", "one folder down"),
        ("bin/sh etc/.wh.motd", "one layer"),
    ],
)
def test_what_is_not_a_root_file_system_is_refused_by_name(names, words):
    assert words in make_guest(archive(names.split()), "out", status=1)
    assert not Path("out").exists()


def test_an_acl_that_was_stored_as_a_plain_attribute_is_kept_and_no_link_is_followed():
    entries = [(1, 6, -1), (2, 7, 77), (4, 0, -1), (16, 7, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    Path("mine").touch(0o600)
    file, link = tarfile.TarInfo("shared"), tarfile.TarInfo("link")
    link.type, link.linkname = tarfile.SYMTYPE, str(Path("mine").absolute())
    value = acl.decode(errors="surrogateescape")
    with tarfile.open("source.tar", "w") as tar:
        for entry in file, link:
            entry.mode, entry.pax_headers = 0o670, {"SCHILY.xattr.system.posix_acl_access": value}
            tar.addfile(entry)
    make_guest("source.tar", "out")
    assert f"shared\nsystem.posix_acl_access=0x{acl.hex()}".encode() in Path("out").read_bytes()
    assert Path("mine").stat().st_mode & 0o777 == 0o600


def test_60000_small_files_fit_on_the_disk():
    source = archive((f"usr/{number // 300}/{number}" for number in range(60_000)), 900)
    make_guest(source, "out", "--disk", "disk")
    checked = subprocess.run(["/sbin/e2fsck", "-fn", "disk"], capture_output=True, check=True)
    used, total = map(int, re.search(rb"(\d+)/(\d+) files", checked.stdout).groups())
    assert 60_000 < used < 0.8 * total


@pytest.mark.parametrize("size", ["24M", "24 mib", "24576KB", "0.0234375g", "25165824", "24M\r"])
def test_a_size_is_spelt_as_for_thaw(size):
    make_guest(archive(["bin/sh"]), "out", "--disk", "disk", "--size", size)
    assert Path("disk").stat().st_size == 24 * 2**20


def test_python_is_given_its_module_and_no_link_is_followed():
    Path("mine").write_text("mine")
    for folder in "venv/lib/python3.13/site-packages", "usr/lib/python3.11", "opt/lib/python3.9":
        Path("root", folder).mkdir(parents=True)
    Path("root/usr/lib/python3.11/site.py").touch()
    Path("root/venv/lib/python3.13/site-packages/00-thaw.pth").symlink_to(Path("mine").absolute())
    Path("root/opt/lib/python3.9/site-packages").symlink_to(Path.cwd())
    make_guest("root", "out")
    make_guest("root", "plain", "--no-reseed")
    names = subprocess.check_output(["bsdtar", "-tf", "out"], text=True).split()
    assert [name for name in names if name.endswith("packages/_thaw_wake.py")] == [
        "usr/lib/python3.11/dist-packages/_thaw_wake.py",
        "venv/lib/python3.13/site-packages/_thaw_wake.py",
    ]
    assert Path("mine").read_text() == "mine" and not Path("00-thaw.pth").exists()
    assert b"_thaw_wake" not in Path("plain").read_bytes()


def test_what_is_no_size_is_refused():
    assert "such as 4G" in make_guest(archive(["a"]), "o", "--disk", "d", "--size", "+1G", status=2)
