"""A real libvirtd that is kept away from any other: it has its own /etc, /var, /run and network."""

import json
import os
import pty
import shlex
import shutil
import signal
import subprocess
import termios
from pathlib import Path

from harness import IMAGES, THAW, TIME_LIMIT, wait_until
from machines import Console

USER, EMULATOR_USER = 4711, 4712

SET_UP = f"""
mkdir etc var bin
cp /etc/ld.so.cache etc
printf '%s:x:%s:%s::%s:/bin/sh\\n' root 0 0 / libvirt-qemu {EMULATOR_USER} {EMULATOR_USER} / \\
    user {USER} {USER} "$PWD/home" >etc/passwd
printf '%s:x:%s:%s\\n' root 0 '' libvirt-qemu {EMULATOR_USER} '' \\
    user {USER} user,libvirt-qemu >etc/group
echo 0123456789abcdef0123456789abcdef >etc/machine-id
mkdir -p etc/libvirt var/lock var/tmp var/lib/libvirt var/log/libvirt var/cache/libvirt
chmod 1777 var/lock var/tmp
ln -s /run var/run
ln -s /proc/mounts etc/mtab
ln -s /usr/bin/gzip /usr/bin/ip bin  # and no QEMU, which libvirt would take long to probe
mount --bind etc /etc
mount --bind var /var
mount -t tmpfs run /run
mount -t tmpfs shm /dev/shm
mkdir -m 700 /run/user home
chown {USER}:{USER} /run/user home
for device in kvm userfaultfd net/tun; do
    node=dev-${{device#*/}}
    mknod -m 660 $node c $(stat -c '0x%t 0x%T' /dev/$device)
    chgrp {USER} $node
    mount --bind $node /dev/$device
done
[ -z "$THAW_LAB" ] || mount -t cgroup2 cgroup /sys/fs/cgroup
ip link set lo up
ip tuntap add tap0 mode tap user $1
ip address add 10.0.0.1/24 dev tap0
ip link set tap0 up
trap "exit 0" TERM
echo ready
sleep infinity & wait  # and meanwhile reap the emulators
"""


class Libvirt:
    """qemu:///system as root, or qemu:///session as a user. Its files are all in `folder`."""

    def __init__(self, folder, scope):
        self.folder, self.uri, self.daemon = folder, f"qemu:///{scope}", None
        self.as_root = scope == "system"
        folder.chmod(0o777)
        for path in THAW, IMAGES / "vmlinux", IMAGES / "probe.cpio":
            os.chmod(shutil.copy(path, folder), 0o755)
        self.thaw = folder / "thaw"
        owner = EMULATOR_USER if self.as_root else USER
        self.keeper = subprocess.Popen(
            ["unshare", "--mount", "--net", "--pid", "--mount-proc", "--kill-child"]
            + ["bash", "-ec", SET_UP, "-", str(owner)],
            cwd=folder,
            stdout=subprocess.PIPE,
        )
        assert self.keeper.stdout.readline() == b"ready\n"
        self.first = child_of(self.keeper.pid)

    def close(self):
        with self.keeper:
            os.kill(self.first, signal.SIGTERM)
        if self.daemon:
            self.daemon.wait(TIME_LIMIT)

    def inside(self, *command):
        enter = [
            "nsenter",
            "--target",
            self.first,
            "--mount",
            "--net",
            "--pid",
            f"--wdns={self.folder}",
        ]
        settings = ["env", "-i", f"PATH={self.folder}/bin", "LANG=C.UTF-8"]
        if not self.as_root:
            enter += [f"--setuid={USER}", f"--setgid={USER}"]
            settings += [
                f"HOME={self.folder}/home",
                "XDG_RUNTIME_DIR=/run/user",
                "LIBVIRT_AUTOSTART=0",
            ]
        return [*map(str, enter + settings), shutil.which(command[0]), *map(str, command[1:])]

    def run(self, *command, status=0):
        """Returns all that it printed."""
        done = subprocess.run(
            self.inside(*command),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=TIME_LIMIT,
        )
        assert status is None or done.returncode == status, done.stdout + self.logs()
        return done.stdout.strip()

    def logs(self):
        return "".join(
            path.read_text(errors="replace")[-3000:] for path in self.folder.rglob("*.log")
        )

    def virsh(self, *arguments, **options):
        return self.run("virsh", "--quiet", "--connect", self.uri, *arguments, **options)

    def restart(self, *settings):
        """Starts the daemon, with these lines as its qemu.conf."""
        if self.daemon:
            os.kill(child_of(self.daemon.pid), signal.SIGTERM)
            self.daemon.wait(TIME_LIMIT)
        configuration = "/etc/libvirt" if self.as_root else "home/.config/libvirt"
        text = "\n".join(['stdio_handler = "file"', *settings])
        write = (
            f"/bin/mkdir -p {configuration}; echo {shlex.quote(text)} >{configuration}/qemu.conf"
        )
        self.run(
            "sh", "-c", write + f"; echo 'auth_unix_rw = \"none\"' >{configuration}/libvirtd.conf"
        )
        with (self.folder / "daemon.log").open("a") as log:
            self.daemon = subprocess.Popen(
                self.inside("/usr/sbin/libvirtd"), stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        wait_until(
            lambda: self.daemon.poll() is not None or self.virsh("uri", status=None) == self.uri
        )
        assert self.daemon.poll() is None, self.logs()

    def stats(self, name):
        reply = self.virsh("qemu-monitor-command", name, '{"execute": "thaw-query-stats"}')
        return json.loads(reply)["return"]

    def console(self, name):
        return VirshConsole(
            self.inside("virsh", "--quiet", "--connect", self.uri, "console", name, "--force")
        )


def child_of(pid):
    return int(wait_until(Path(f"/proc/{pid}/task/{pid}/children").read_text))


class VirshConsole(Console):
    def __init__(self, command):
        ours, theirs = pty.openpty()
        self.process = subprocess.Popen(
            ["setsid", "--ctty", "--wait", *command], stdin=theirs, stdout=theirs, stderr=theirs
        )
        terminal = open(ours, "r+b", buffering=0)
        super().__init__(terminal, terminal)
        # What is typed before virsh has made the terminal raw would be thrown away.
        wait_until(lambda: not termios.tcgetattr(theirs)[3] & termios.ICANON or self.process.poll())
        os.close(theirs)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.screen.close()
        self.process.wait(TIME_LIMIT)
