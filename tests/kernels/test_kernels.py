"""Snapshots go from Linux 6.12 to the newest kernel that Debian has, and back."""

import re
import subprocess

from harness import IMAGES, MONITOR, TIME_LIMIT, TOP
from machines import QUICK_BOOT

LINUX = f"--kernel {IMAGES}/vmlinux --initrd {IMAGES}/shell.cpio --cmdline '{QUICK_BOOT}'"
BOOT = f"thaw run {LINUX} --memory 128M --cpu x86-64-v2"
NOTE = "-- sh -ec 'sleep 0.2; echo $0 >>/notes; echo notes $(cat /notes)'"


def in_lab(series, script):
    done = subprocess.run(
        [TOP / "images/lab", "--linux", series, "sh", "-exc", f"uname -r; {script}"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=5 * TIME_LIMIT,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_guests_move_both_ways(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    in_lab(
        "6.12",
        f"""{BOOT} --snapshot old.thaw {NOTE} old
        thaw run --kernel {MONITOR} --memory 64M --snapshot host.thaw --snapshot-on =""",
    )
    printed = in_lab(
        "newest",
        f"""echo r1000000 0 0 | thaw restore host.thaw --exit-on '0\n=0'
        thaw restore old.thaw --snapshot moved.thaw --diff {NOTE} new
        thaw pool moved.thaw --max 1 --control /tmp/pool --detach
        for request in first second; do thaw exec /tmp/pool {NOTE} $request; done
        thaw stop /tmp/pool
        {BOOT} --snapshot new.thaw {NOTE} new""",
    )
    assert tuple(map(int, re.match(r"(\d+)\.(\d+)", printed).groups())) > (6, 12)
    notes = re.findall("notes (.*)", printed)
    assert notes == ["old new", "old new first", "old new second", "new"]
    printed = in_lab("6.12", f"for name in moved new; do thaw restore $name.thaw {NOTE} old; done")
    assert re.findall("notes (.*)", printed) == ["old new old", "new old"]
