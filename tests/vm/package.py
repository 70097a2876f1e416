"""An ordinary user, who has thaw from its package."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from harness import TIME_LIMIT, TOP

NOBODY = 65534

# Gives the user the two devices, in a mount namespace, and runs a command as that user.
AS_A_USER = f"""
for device in kvm userfaultfd; do
    mknod -m 600 "$HOME/.$device" c $(stat -c '0x%t 0x%T' /dev/$device)
    chown {NOBODY} "$HOME/.$device"
    mount --bind "$HOME/.$device" /dev/$device
    rm "$HOME/.$device"
done
ip link set lo up
exec setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups "$@"
"""


class User:
    def __init__(self, home):
        self.home = home
        (package,) = TOP.glob("build/thaw_*.deb")
        subprocess.run(["dpkg-deb", "-x", package, home / ".root"], check=True)
        for folder in home, home / ".tmp", home / ".share":
            folder.mkdir(0o700, exist_ok=True)
            os.chown(folder, NOBODY, NOBODY)

    def run(self, script):
        """In namespaces that end whatever it leaves running. Returns what it printed."""
        done = subprocess.run(
            ["unshare", "--mount", "--net", "--pid", "--mount-proc", "--kill-child"]
            + ["sh", "-ec", AS_A_USER, "-", "bash", "-ec", script],
            cwd=self.home,
            env={
                "HOME": self.home,
                "PATH": f"{self.home}/.root/usr/bin:/usr/bin:/usr/sbin",
                "TMPDIR": self.home / ".tmp",
                "THAW_SHARE_DIR": self.home / ".share",
            },
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=TIME_LIMIT * 4 * script.count("thaw "),  # a build has that many stages
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert not list((self.home / ".tmp").iterdir())
        return done.stdout


@contextlib.contextmanager
def ordinary_user():
    if os.geteuid():
        pytest.skip("changing user takes root")
    with tempfile.TemporaryDirectory(prefix="a home ") as home:
        yield User(Path(home))
