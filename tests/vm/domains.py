"""Domains under a libvirtd of the tests' own."""

import os
import re
import tempfile
import time
from pathlib import Path

import pytest

import watchdog
from daemons import USER, Libvirt
from harness import TIME_LIMIT
from machines import MIB, QUICK_BOOT


def daemon(scope, *settings):
    if os.geteuid():
        pytest.skip("giving libvirtd namespaces and users of its own takes root")
    with tempfile.TemporaryDirectory() as folder:
        libvirt = Libvirt(Path(folder), scope)
        try:
            libvirt.restart(*settings)
            yield libvirt
        finally:
            libvirt.close()


def define(libvirt, name, *options, edit=lambda xml: xml, **how):
    boot = ["--kernel", "vmlinux", "--initrd", "probe.cpio", "--memory", "256M"]
    cmdline = ["--cmdline", f"{QUICK_BOOT} THAW_ADDRESS=10.0.0.2/24"]
    xml = libvirt.run(libvirt.thaw, "libvirt", "xml", "--name", name, *boot, *cmdline, *options)
    (libvirt.folder / "domain.xml").write_text(edit(xml))
    return libvirt.virsh("define", "--validate", "domain.xml", **how)


def make_disk(libvirt, name):
    (libvirt.folder / name).write_bytes(bytes(MIB))
    os.chown(libvirt.folder / name, USER, USER)
    return libvirt.folder / name


def ask(libvirt, name, command):
    with libvirt.console(name) as console:
        return console.shell(command)


class Guest:
    """Holds random data in its RAM and on its disk."""

    def __init__(self, libvirt, name):
        self.libvirt, self.name = libvirt, name
        fill = "head -c 1200000 /dev/urandom >/tmp/a; dd if=/tmp/a of=/dev/vda bs=1M count=1 2>&-"
        self.sums = ask(libvirt, name, f"{fill}; sync; httpd -h /tmp; md5sum /tmp/a /dev/vda")
        assert re.fullmatch(r"\w{32}  /tmp/a\n\w{32}  /dev/vda", self.sums)

    def save_command(self, path):
        path.symlink_to(self.libvirt.folder / path.name)
        virsh = "virsh", "--connect", self.libvirt.uri
        return self.libvirt.inside(*virsh, "save", self.name, path.resolve())

    def check(self):
        watchdog.save_commands[:] = [self.save_command]
        began = time.time()
        now, sums = ask(self.libvirt, self.name, "date +%s; md5sum /tmp/a /dev/vda").split("\n", 1)
        assert sums == self.sums and began - 2 <= int(now) <= time.time() + 1

    def check_network(self):
        watchdog.save_commands[:] = [self.save_command]
        options = ["--silent", "--show-error", "--max-time", TIME_LIMIT - 10]
        self.libvirt.run("curl", *options, "--output", "fetched", "10.0.0.2/a")
        assert self.libvirt.run("md5sum", "fetched")[:32] == self.sums[:32]
