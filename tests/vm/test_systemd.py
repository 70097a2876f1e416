"""The package's units under a real systemd, set up as docs/install.md says."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import TIME_LIMIT, TOP, wait_until
from watchdog import descendants

pytestmark = pytest.mark.suite("systemd")

CONTROL, SOCKET = "/run/thaw-pool/app/control.sock", "/run/thaw/app/uffd.sock"

# The lab's own files, with the package on top, and an /etc and a /var that are nearly empty.
BOOT = """
mount -t overlay -o lowerdir=root/usr:/usr overlay /usr
mkdir etc; cp -L /etc/passwd /etc/group /etc/os-release /etc/ld.so.cache etc
for folder in /etc /var /run /dev/shm; do mount -t tmpfs -o mode=755 tmpfs $folder; done
chmod 1777 /dev/shm; mkdir -m 1777 /var/tmp
cp etc/* /etc; tr -d - </proc/sys/kernel/random/uuid >/etc/machine-id
mkdir -p /etc/systemd/system
ln -s /dev/null /etc/systemd/system/systemd-tmpfiles-setup.service
mount -t cgroup2 cgroup2 /sys/fs/cgroup
printf '[Unit]\\nRequires=basic.target\\n' >/etc/systemd/system/test.target
printf '[Manager]\\nDefaultTimeoutStartSec=%s\\n' $0 >/etc/systemd/system.conf
exec env -i container=lab /lib/systemd/systemd --unit=test.target --log-target=journal
"""


@pytest.fixture
def system(servers, tmp_path, monkeypatch):
    """Runs a script there, as root."""
    if not os.environ.get("THAW_LAB"):
        pytest.skip("a second systemd is started only in images/lab")
    monkeypatch.chdir(tmp_path)
    (package,) = TOP.glob("build/thaw_*.deb")
    subprocess.run(["dpkg-deb", "-x", package, "root"], check=True)
    shutil.copy(servers, "app.thaw")
    namespaces = ["--mount", "--pid", "--net", "--uts", "--ipc", "--cgroup"]
    command = ["unshare", *namespaces, "--mount-proc", "--kill-child", "sh", "-ec", BOOT]
    with subprocess.Popen([*command, str(TIME_LIMIT)]) as process:
        first = wait_until(lambda: next(descendants(process.pid), None))
        enter = ["nsenter", "--all", f"--target={first}", f"--wdns={tmp_path}", "sh", "-ec"]

        def run(script):
            done = subprocess.run(
                [*enter, f"trap '[ $? = 0 ] || journalctl -n 40 >&2' EXIT\n{script}"],
                env={"PATH": "/usr/bin:/usr/sbin"},
                capture_output=True,
                text=True,
                timeout=3 * TIME_LIMIT,
            )
            assert done.returncode == 0, done.stdout + done.stderr
            return done.stdout

        try:
            wait_until(Path(f"/proc/{first}/root/run/systemd/private").exists)
            run("systemctl start basic.target; getent group kvm || groupadd -r kvm")
            run("chgrp kvm /dev/kvm /dev/userfaultfd; chmod 660 /dev/kvm /dev/userfaultfd")
            yield run
        finally:
            process.kill()


def steps_for(unit, verb="start"):
    blocks = re.findall(r"```sh\n(.*?)```", (TOP / "docs/install.md").read_text(), re.S)
    (block,) = [block for block in blocks if f"systemctl {verb} {unit}@app" in block]
    return block.replace("sudo ", "")


def test_a_pool_and_a_page_server_start_serve_and_finish_their_work_at_a_stop(system, servers):
    system(f"install -D -m 644 {servers.with_name('disk.img')} /var/lib/thaw/disk")
    options = "8080:80 --size 1 --timeout 3600 --disk /var/lib/thaw/disk"
    assert '"running"' in system(steps_for("thaw-pool").replace("8080:8080 --size 4", options))
    assert system("curl -sS 127.0.0.1:8080") == "hello\n"
    assert system("stat -c %U /proc/$(systemctl show -P MainPID thaw-pool@app)") == "thaw\n"
    printed = system(
        f"""mkfifo go
        thaw exec {CONTROL} -- sh -c 'echo >/dev/vda; sync; echo began; cat' <go >out & exec 3>go
        until grep -q began out; do kill -0 $!; sleep 0.2; done
        systemctl stop --no-block thaw-pool@app
        until [ "$(thaw status {CONTROL})" = stopping ]; do sleep 0.2; done
        echo ended >&3; exec 3>&-; wait $!; cat out
        systemctl stop thaw-pool@app; systemctl show -P Result thaw-pool@app"""
    )
    assert printed.split() == ["began", "ended", "success"]

    steps = steps_for("thaw-pool", "restart").replace("8080", "80 --disk /var/lib/thaw/disk")
    printed = system(
        f"""{steps}
        curl -sS 127.0.0.1; systemctl reload thaw-pool@app; curl -sS 127.0.0.1
        thaw status {CONTROL} --json; systemctl stop thaw-pool@app.socket thaw-pool@app"""
    )
    assert printed.count("hello\n") == 2 and '"reloads":1' in printed.replace(" ", "")

    system(f"rm /etc/thaw/app.conf\n{steps_for('thaw-serve')}")
    printed = system(
        f"""stat -c '%a %G' {SOCKET}; thaw export app.thaw -o raw; size=$(stat -c %s raw)
        mkfifo to from; {TOP}/build/client raw anonymous 8 <to >from & exec 3>to 4<from
        ask() {{ echo "$*" >&3; read -r answer <&4; }}
        read -r address <&4; ask connect {SOCKET}
        ask send-uffd '[{{"base_host_virt_addr": '$address', "size": '$size', "offset": 0}}]'
        ask check 0 1 0
        systemctl stop thaw-serve@app; systemctl show -P Result thaw-serve@app
        ask check 0 $((size / 4096)) 0; echo $answer wrong"""
    )
    assert printed.split() == ["660", "thaw", "success", "0", "wrong"]
