"""Debian's libvirtd runs thaw, with Debian's kernel as the guest."""

import os
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

from domains import Guest, ask, daemon, define, make_disk
from harness import IMAGES, TOP, inspect, refused, thaw, wait_until
from machines import MIB, QUICK_BOOT, boot_arguments
from manual import script_of

pytestmark = pytest.mark.suite("libvirt")

DEVICES = 'cgroup_device_acl = ["/dev/null", "/dev/urandom", "/dev/ptmx", "/dev/kvm"{}]'
WITH_USERFAULTFD = DEVICES.format(', "/dev/userfaultfd"')


@pytest.fixture(scope="module")
def session_daemon():
    yield from daemon("session")


@pytest.fixture
def session(session_daemon):
    yield session_daemon
    for number in session_daemon.virsh("list", "--id").split():
        session_daemon.virsh("destroy", number)


@pytest.fixture
def system():
    yield from daemon("system", DEVICES.format(""))


def state(libvirt, name):
    return libvirt.virsh("domstate", name, "--reason")


@pytest.mark.also("new-libvirt")
def test_a_domain_of_a_user_lives_a_whole_life_and_outlasts_its_daemon(session):
    disk = make_disk(session, "a, disk")
    define(session, "life", "--cpus", 2, "--disk", disk, "--net", "tap0,mac=02:00:00:00:00:07")
    session.virsh("start", "life")
    guest = Guest(session, "life")
    facts = ask(session, "life", "nproc; cat /sys/class/net/eth0/address /proc/cmdline")
    assert re.fullmatch(r"2\n02:00:00:00:00:07\n.* quiet .* THAW_ADDRESS=10.0.0.2/24", facts)
    guest.check_network()
    assert re.search(
        r"CPU\(s\): +2\n.*Max memory: +262144 KiB", session.virsh("dominfo", "life"), re.S
    )
    stats = dict(re.findall(r"(\S+)=(\S+)", session.virsh("domstats", "life")))
    assert stats["block.0.wr.bytes"] == stats["block.0.capacity"] == str(MIB)
    assert int(stats["vcpu.0.time"]) > 0 and int(stats["net.0.tx.bytes"]) > 1200000

    pid = session.run("pgrep", "-x", "thaw")
    assert re.search("NoNewPrivs:\t1\nSeccomp:\t2", session.run("cat", f"/proc/{pid}/status"))

    session.virsh("suspend", "life")
    session.restart()
    assert state(session, "life") == "paused (user)", session.logs()
    session.virsh("resume", "life")
    guest.check()
    session.virsh("setmem", "life", "224M")
    wait_until(lambda: re.search("Used memory: +229376", session.virsh("dominfo", "life")))

    with session.console("life") as console:
        for reboot in lambda: console.send("reboot -f\n"), lambda: session.virsh("reboot", "life"):
            console.shell("touch /tmp/a")
            reboot()
            console.expect("BusyBox v")
            assert console.shell("ls /tmp; md5sum /dev/vda") == guest.sums.split("\n")[1]
    session.virsh("shutdown", "life")
    wait_until(lambda: state(session, "life") == "shut off (shutdown)")


def test_restores_are_lazy_learn_a_hot_set_and_survive_saves_over_their_file(session):
    image = session.folder / "a.sav"
    define(session, "saved", "--disk", make_disk(session, "b"), "--net", "tap0")
    session.virsh("start", "saved")
    guest = Guest(session, "saved")
    faults = []
    for generation in range(2):
        session.virsh("save", "saved", image)
        assert bool(inspect(image)["hot_pages"]) == bool(generation)
        session.virsh("restore", image)
        guest.check()
        stats = session.stats("saved")
        assert stats["pages_copied"] < inspect(image)["data_pages"]
        assert stats["time_ms"]["all_loaded"] is None
        assert bool(stats["pages_prefetched"]) == bool(generation)
        faults.append(stats["pages_copied"] - stats["pages_prefetched"])
    assert faults[1] < faults[0] / 4
    guest.check_network()

    # Nor does it matter who else writes there.
    shutil.copy(image, "copy.sav")
    image.write_bytes(b"gone")
    assert "No space left" in session.virsh("save", "saved", "/dev/full", status=1)
    assert state(session, "saved").startswith("running")
    shutil.copy(TOP / "build/libvirt-client", session.folder)
    session.run(session.folder / "libvirt-client", session.uri, "saved", image)
    guest.check()

    session.virsh("managedsave", "saved")
    session.virsh("start", "saved")
    guest.check()
    assert session.stats("saved")["time_ms"]["all_loaded"] is None
    assert ask(session, "saved", "find / -xdev -type f | xargs cat >/dev/null; echo $?") == "0"
    session.virsh("destroy", "saved")

    assert b"ok" in thaw("verify", "copy.sav").stdout
    thaw("export", "copy.sav", "-o", "ram")
    assert b"THAW_ADDRESS=10.0.0.2/24" in Path("ram").read_bytes()


def test_piped_images_restore_and_a_changed_disk_is_refused(session):
    disk, image = make_disk(session, "c"), session.folder / "c.sav"
    session.restart('save_image_format = "gzip"')
    define(session, "piped", "--disk", disk)
    session.virsh("start", "piped")
    guest = Guest(session, "piped")
    session.virsh("save", "piped", image)
    assert b"ok" in thaw("verify", image).stdout and b"THAWSNAP" not in image.read_bytes()[:70000]
    session.restart()
    session.virsh("restore", image)
    guest.check()
    session.virsh("save", "piped", image, "--bypass-cache")
    session.virsh("restore", image, "--bypass-cache")
    guest.check()
    session.virsh("destroy", "piped")

    disk.write_bytes(bytes(MIB))
    assert "has changed since the snapshot" in session.virsh("restore", image, status=1)
    Path("cut").write_bytes(image.read_bytes()[:-5])
    assert "truncated" in refused("inspect", "cut")


def test_the_commands_of_the_guide_work(session):
    images = session.folder / "build/images"
    images.mkdir(parents=True)
    for name in "vmlinux", "shell.cpio":
        os.chmod(shutil.copy(IMAGES / name, images), 0o644)
    thaw(*boot_arguments(memory="128M"), "--snapshot", session.folder / "app.thaw", "--", "true")
    (session.folder / "app.thaw").chmod(0o644)
    printed = session.run("sh", "-ec", "PATH=$PWD:/usr/bin\n" + script_of("docs/libvirt.md"))
    assert '"demand_faults"' in printed and state(session, "clone1").startswith("running")


def test_an_ordinary_snapshot_becomes_a_domain_whatever_its_name(session):
    name, disk = 'it\'s <a> "clone" & \u00e9,x=1', make_disk(session, "d")
    boot = [
        "--kernel",
        "vmlinux",
        "--initrd",
        "probe.cpio",
        "--memory",
        "128M",
        "--cmdline",
        QUICK_BOOT,
    ]
    script = "echo in RAM >/tmp/a; echo on disk >/dev/vda"
    session.run(
        session.thaw,
        "run",
        *boot,
        "--disk",
        f"{disk},cow",
        "--snapshot",
        "<s>",
        "--",
        "sh",
        "-c",
        script,
    )
    xml = session.run(session.thaw, "libvirt", "xml", "<s>", "--name", name)
    assert ElementTree.fromstring(xml).findtext("name") == name

    start = [session.thaw, "libvirt", "restore", "<s>", "--connect", session.uri, "--name"]
    session.run(*start, name)
    session.run(*start, "twin")
    assert "already exists" in session.run(*start, "twin", status=1)
    session.virsh("save", "twin", "twin.sav")
    session.virsh("restore", "twin.sav")
    for domain in name, "twin":
        assert ask(session, domain, "cat /tmp/a; head -1 /dev/vda") == "in RAM\non disk"
        session.virsh("destroy", domain)
    assert disk.read_bytes() == bytes(MIB)


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("<acpi/>", "", "always has ACPI"),
        ("<acpi/>", "<acpi/><kvm><hidden state='on'/></kvm>", "kvm=off for the <cpu>"),
        ("type='raw'", "type='raw' cache='none'", "cache="),
        ("type='raw'", "type='qcow2'", "qcow2"),
        ("<serial type='pty'/>", "<serial type='pty'/><serial type='pty'/>", "<serial>"),
        ("<serial type='pty'/>", "<watchdog model='ib700'/>", "ib700"),
        ("<devices>", "<clock offset='localtime'/><devices>", "base=localtime for the <clock>"),
    ],
)
def test_what_thaw_cannot_do_is_refused_by_name(session, old, new, words):
    disk = ["--disk", make_disk(session, "e")]
    complaint = define(session, "odd", *disk, edit=lambda xml: xml.replace(old, new), status=None)
    if "error" not in complaint:  # a newer libvirt refuses some of these by itself
        complaint = session.virsh("start", "odd", status=1)
        session.virsh("undefine", "odd")
    assert words in complaint


@pytest.mark.also("new-libvirt")
def test_the_system_daemon_restores_once_it_is_set_up_as_the_doctor_says(system):
    disk, image = make_disk(system, "disk"), system.folder / "a.sav"
    log = f"<serial type='pty'><log file='{system.folder}/console.txt'/></serial>"
    define(
        system,
        "vm",
        "--disk",
        disk,
        "--net",
        "tap0",
        edit=lambda xml: xml.replace("<serial type='pty'/>", log),
    )
    system.virsh("start", "vm")
    guest = Guest(system, "vm")
    assert guest.sums[:32] in (system.folder / "console.txt").read_text()
    system.virsh("save", "vm", image)
    assert "userfaultfd" in system.virsh("restore", image, status=1)
    assert re.search(
        "MISSING.*cgroup_device_acl", system.run(system.thaw, "doctor", "--libvirt", status=1)
    )

    system.restart(WITH_USERFAULTFD)
    system.run(system.thaw, "doctor", "--libvirt")
    for cache in "filled", "none":
        if cache == "filled":
            system.run(system.thaw, "cache", "--user", "libvirt-qemu", "--fill", image)
        system.virsh("restore", image)
        guest.check()
        guest.check_network()
        assert system.stats("vm")["cache"] == cache
        assert system.stats("vm")["time_ms"]["all_loaded"] is None
        system.virsh("save", "vm", image)
    system.run(system.thaw, "cache", "--user", "libvirt-qemu", "--fill", image)
    system.virsh("restore", image)
    with system.console("vm") as console:
        console.send("reboot -f\n")
        console.expect("BusyBox v")
        assert console.shell("ls /tmp") == ""
        console.send("echo c >/proc/sysrq-trigger\n")
        wait_until(lambda: state(system, "vm") == "shut off (crashed)")
