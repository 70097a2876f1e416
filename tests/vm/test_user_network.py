"""--net user, in a network namespace that has nothing but the test's own servers."""

import hashlib
import random
import subprocess
import sys
from pathlib import Path

import pytest

from harness import thaw, wait_until
from machines import MIB, Console

pytestmark = pytest.mark.suite("build")

NO_PRIVILEGE = ["setpriv", "--bounding-set=-dac_override,-net_admin,-net_raw,-sys_admin"]
CALL = "echo -n | nc -w 100 server.example 7"
NOTHING = hashlib.md5().hexdigest()


@pytest.fixture
def outside(namespace, built):
    """The servers' output. Its `prefix` leads to a host that has their resolver."""
    inside = namespace(
        "link set lo up", "address add 192.0.2.1 dev lo", "address add 169.254.0.53 dev lo"
    )
    Path("hosts").write_text("192.0.2.1 listed\n")
    Path("resolv.conf").write_text("nameserver 127.0.0.53\n")
    Path("app").write_bytes(built.read_bytes())
    script = 'for file in resolv.conf hosts; do mount --bind $file /etc/$file; done; exec "$@"'
    mount = ["sh", "-ec", script, "-"]
    command = [*inside, sys.executable, "-IS", Path(__file__).with_name("outside.py")]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as servers:
        try:
            log = Console(None, servers.stdout)
            log.expect("listening")
            log.prefix = [*inside, *mount, *NO_PRIVILEGE]
            yield log
        finally:
            servers.kill()


def test_clones_have_tcp_udp_and_names_and_a_rewind_ends_their_connections(outside, start):
    clones = [start("restore", "app", "--net", "User", prefix=outside.prefix) for _ in range(2)]
    noise = random.Random(1).randbytes(MIB)
    for clone in clones:
        wait_until(clone.control.exists)
        done = thaw("exec", clone.control, "--", "nc", "server.example", 7, input=noise)
        assert done.stdout == noise + hashlib.md5(noise).hexdigest().encode()
        outside.expect("ended")
    assert "Address: 192.0.2.1" in clones[1].run("nslookup -type=a a.example 192.0.2.1")
    clones[0].run("sleep 999 | nc 192.0.2.1 7 &")
    outside.expect("192.0.2.1")
    thaw("rewind", clones[0].control)
    assert outside.expect("ended|reset")[0] == b"reset"
    assert clones[0].run(CALL) == NOTHING
    outside.expect("ended")
    clones[1].run("(echo part; sleep 999) | nc 192.0.2.1 7 &")
    outside.expect("192.0.2.1")
    clones[1].process.kill()
    assert outside.expect("ended|reset")[0] == b"reset"


RESOLVERS = {
    "nameserver 127.0.0.99\nnameserver 127.0.0.53": "down.example",
    "nameserver 127.0.0.54\nnameserver 127.0.0.53\noptions timeout:6": "silent.example",
    "nameserver ::1": "six.example",
    "nameserver 169.254.0.53": "cloud.example",
    "nameserver 127.0.0.53\nsearch other svc.example\noptions ndots:5": "db.team",
    "nameserver 127.0.0.99": "listed",
    "": "default.example",
}


def test_it_resolves_whatever_its_host_does_as_that_changes(outside, start):
    machine = start("restore", "app", "--net", "user", prefix=outside.prefix)
    for settings, name in RESOLVERS.items():
        Path("resolv.conf").write_text(f"{settings}\n")
        assert machine.run(f"echo -n | nc {name} 7") == NOTHING, settings
    Path("resolv.conf").write_text("nameserver 127.0.0.99\nnameserver ::1\n")
    assert '"hi!"' in machine.run("nslookup -type=txt a.example")
    assert "NXDOMAIN" in machine.run("nslookup -type=a unknown.test", status=1)


def test_a_hook_can_use_it(outside, start):
    hook = f"mkdir -p $0; printf '#!/bin/sh\\n{CALL} >/tmp/heard' >$0/a; chmod +x $0/a"
    command = ["-u", 0, "--", "sh", "-c", hook, "/etc/thaw/wake.d"]
    thaw("restore", "app", "--snapshot", "a", "--diff", *command)
    machine = start("restore", "a", "--net", "user", prefix=outside.prefix)
    assert machine.run("cat /tmp/heard") == NOTHING


def test_a_guest_that_opens_sockets_without_end_can_still_be_rewound(outside, start):
    prefix = [*outside.prefix, "prlimit", "--nofile=64"]
    machine = start("restore", "app", "--net", "user", prefix=prefix)
    script = """for i in $(seq 56); do nc 192.0.2.1 7 </dev/ptmx & done
        until [ $(netstat -tn | grep -c 192.0.2.1) = 56 ]; do sleep 1; done; netstat -tn"""
    assert "SYN_SENT" in machine.run(script)
    thaw("rewind", machine.control)
    assert machine.run(CALL) == NOTHING


def test_a_pools_guests_have_it_too(outside, start):
    pool = start("pool", "app", "--net", "user", "--max", 1, "--private", prefix=outside.prefix)
    assert [pool.run(CALL) for _ in range(2)] == [NOTHING] * 2


def test_it_is_off_unless_asked_for_even_if_the_guest_was_saved_with_it(outside, start):
    machine = start("restore", "app", "--net", "user,loopback", prefix=outside.prefix)
    assert machine.run("echo -n | nc 10.0.2.2 7") == NOTHING
    outside.expect("127.0.0.1\nended")
    clone = start("restore", machine.save("a"), prefix=outside.prefix)
    clone.run("nc -w 1 192.0.2.1 7", status=1)
    clone.wait_until_said("give --net user")


def test_the_hosts_loopback_is_out_of_reach_even_for_frames_that_name_it(outside, start):
    machine = start("restore", "app", "--net", "user", prefix=outside.prefix)
    wait_until(machine.control.exists)
    script = f"""
        ip address del 127.0.0.1/8 dev lo
        echo 1 >/proc/sys/net/ipv4/conf/eth0/route_localnet
        ip route get 127.0.0.9 | grep -q 'via 10.0.2.2' || exit
        for address in 10.0.2.2 10.0.2.3 127.0.0.9; do echo -n | nc -w 1 $address 7 & done
        wait; {CALL}"""
    done = thaw("exec", machine.control, "-u", 0, "--", "sh", "-c", script)
    assert done.stdout.decode() == NOTHING
    assert outside.expect("(.*?)ended")[1].split() == [b"192.0.2.1"]
