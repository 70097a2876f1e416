"""Guests that make-guest has made of a container's files."""

import io
import os
import shutil
import struct
import subprocess
import tarfile
import tempfile
from pathlib import Path

import pytest

from harness import IMAGES, TIME_LIMIT, TOP, thaw
from machines import MIB, QUICK_BOOT, boot_arguments

pytestmark = pytest.mark.suite("linux")

CAP_NET_RAW, NO_ID = 13, 2**32 - 1
ACL = [(1, 6, NO_ID), (2, 4, 77), (4, 0, NO_ID), (16, 4, NO_ID), (32, 0, NO_ID)]
EXPECTED = {
    "security.capability": struct.pack("<5I", 0x2000001, 1 << CAP_NET_RAW, 0, 0, 0),
    "user.a note": b"two\nlines",
    "system.posix_acl_access": b"\2\0\0\0" + b"".join(struct.pack("<HHI", *e) for e in ACL),
}
ATTRIBUTES = {
    "SCHILY.xattr.security.capability": EXPECTED["security.capability"].decode(),
    "SCHILY.xattr.user.a note": "two\nlines",
    "SCHILY.acl.access": "user::rw-,user:77:r--,group::---,mask::r--,other::---",
}


def check_attributes(printed):
    expected = {f"{name}={value.hex()}" for name, value in EXPECTED.items()}
    assert expected <= set(printed.splitlines())


@pytest.fixture
def exported():
    """A tar file like that of a container, in a folder that anyone may use."""
    with tempfile.TemporaryDirectory() as public:
        os.chmod(public, 0o777)
        with (IMAGES / "shell.cpio").open("rb") as archive:
            subprocess.run(["cpio", "--quiet", "-id", "usr/bin/busybox"], stdin=archive, check=True)
        with tarfile.open(f"{public}/my export.tar.gz", "w:gz", compresslevel=1) as tar:
            tar.add("usr/bin/busybox", "bin/busybox")
            tar.add(TOP / "build/guests/probe", "bin/probe")
            for name, kind, facts in [
                ("bin/sh", tarfile.LNKTYPE, {"linkname": "bin/busybox", "mode": 0o755}),
                ("dev/console", tarfile.REGTYPE, {}),
                ("init", tarfile.SYMTYPE, {"linkname": f"{public}/outside"}),
                ("a secret", tarfile.REGTYPE, {"uid": 1234, "mode": 0o4000}),
                ("etc/hosts", tarfile.REGTYPE, {}),
                ("etc/shadow", tarfile.REGTYPE, {"mode": 0, "size": 1}),
                ("capable", tarfile.REGTYPE, {"pax_headers": ATTRIBUTES, "mode": 0o640}),
            ]:
                entry = tarfile.TarInfo(name)
                for key, value in {"type": kind, **facts}.items():
                    setattr(entry, key, value)
                tar.addfile(entry, io.BytesIO(bytes(entry.size)))
        yield Path(public)


def test_with_the_package_a_user_makes_a_guest_and_boots_saves_and_restores_it(exported, user):
    shutil.copy(exported / "my export.tar.gz", user.home)
    script = f"""
        thaw-make-guest 'my export.tar.gz' out.cpio
        thaw run --kernel ~/.cache/thaw/images/vmlinux --initrd out.cpio --memory 128M \\
            --cmdline '{QUICK_BOOT}' --snapshot out.thaw -- sh -c 'echo saved >/note'
        thaw restore out.thaw -- sh -c 'busybox stat -c "%u %a" "/a secret" /etc/shadow
            busybox cat /note; busybox ping -qc1 localhost >/dev/null && probe inspect 0'
    """
    printed = user.run(script)
    assert printed.startswith("1234 4000\n0 0\nsaved\n")
    check_attributes(printed)
    assert (user.home / "out.thaw").stat().st_uid == 65534 and not (exported / "outside").exists()


def make_guest(*arguments):
    subprocess.run(
        [TOP / "images/make-guest", *arguments],
        check=True,
        stdin=subprocess.DEVNULL,
        timeout=TIME_LIMIT,
    )


def test_a_folder_becomes_a_root_disk_that_keeps_what_a_command_wrote(exported, start, folder):
    Path("usr/bin/sh").symlink_to("busybox")
    shutil.copy(TOP / "build/guests/probe", "usr/bin")
    Path("usr/capable").touch()
    os.chown("usr/capable", 1234, 0)
    for name, value in EXPECTED.items():
        os.setxattr("usr/capable", name, value)
    make_guest("usr", "boot.cpio", "--disk", "root.img", "--size", "0.04 GiB")
    arguments = [*boot_arguments(folder / "boot.cpio"), "--disk"]
    thaw(*arguments, "root.img", "--", "sh", "-c", "echo kept >/note")
    machine = start(*arguments, "root.img")
    machine.expect("READY")
    facts = machine.run("read note </note; echo $note; busybox stat -c %u,%a /capable")
    assert facts == "kept\n1234,640"
    check_attributes(machine.run("probe inspect 0"))
    machine.qmp().call("system_powerdown")
    machine.finish()
    subprocess.run(["/sbin/e2fsck", "-fn", "root.img"], check=True, capture_output=True)
    script = "busybox ping -qc1 localhost && probe sandbox 0"
    thaw(*arguments, "root.img,ro", "--", "sh", "-c", script)


def test_an_initramfs_that_does_not_fit_is_not_run_with_files_missing(exported, folder):
    Path("usr/bin/sh").symlink_to("busybox")
    Path("usr/large").write_bytes(bytes(40 * MIB))
    make_guest("usr", "big.cpio")
    done = thaw(*boot_arguments(folder / "big.cpio", memory="160M"), "--", "true", status=1)
    assert b"could not unpack all of the initramfs; raise --memory" in done.stderr
