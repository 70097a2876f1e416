"""Running guests, and the ways to talk to them."""

import hashlib
import json
import os
import random
import re
import select
import socket
import subprocess
import threading
import time
from pathlib import Path

import watchdog
from harness import IMAGES, THAW, TIME_LIMIT, thaw, wait_until

MIB, GIB = 2**20, 2**30

# Preparing for tracing and testing its ciphers are a third of the kernel's boot. Its defences
# against speculation are slow to emulate, and QEMU 7.2's cmpxchg16b can corrupt its flags.
UNUSED = "trace_eval_init,tracer_init_tracefs,ftrace_check_for_weak_functions,jent_mod_init"
QUICK_BOOT = (
    "quiet mitigations=off init_on_alloc=0 cryptomgr.notests clearcpuid=cx16"
    f" initcall_blacklist={UNUSED}"
)


class Console:
    def __init__(self, keyboard, screen):
        self.keyboard, self.screen = keyboard, screen
        self.unread = self.log = b""

    def story(self):
        return self.log[-4000:].decode(errors="replace")

    def send(self, text):
        self.keyboard.write(text if isinstance(text, bytes) else text.encode())

    def expect(self, pattern):
        """Reads the console up to a regular expression, and returns its match."""
        deadline = time.monotonic() + TIME_LIMIT
        while not (match := re.search(pattern.encode(), self.unread, re.DOTALL)):
            ready = select.select([self.screen], [], [], max(deadline - time.monotonic(), 0))[0]
            more = os.read(self.screen.fileno(), 65536) if ready else b""
            assert more, f"no {pattern!r} in:\n{self.story()}"
            self.unread += more
            self.log += more
        self.unread = self.unread[match.end() :]
        return match

    def shell(self, command):
        """Runs a command in Linux, and returns what it printed."""
        self.send(f"echo '<''<'; {command}; echo '>''>'\n")
        return self.expect(r"<<\r+\n(.*?)>>\r+\n")[1].decode().replace("\r", "").strip()


class Machine(Console):
    """A thaw process that has a control socket, with its console on pipes."""

    def __init__(self, name, *arguments, prefix=(), program=THAW, **options):
        self.control, self.errors = Path(f"{name}.sock"), Path(f"{name}.errors")
        with self.errors.open("wb") as errors:
            options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, **options}
            self.process = subprocess.Popen(
                [
                    *prefix,
                    program,
                    arguments[0],
                    "--control",
                    self.control,
                    *map(str, arguments[1:]),
                ],
                stderr=errors,
                bufsize=0,
                **options,
            )
        self.ports = {}
        super().__init__(self.process.stdin, self.process.stdout)
        watchdog.save_commands.append(lambda path: [THAW, "snapshot", self.control, "-o", path])

    def story(self):
        return super().story() + self.errors.read_text()

    def finish(self, status=0):
        """Waits for the end, and returns what thaw said."""
        assert self.process.wait(TIME_LIMIT) == status, self.story()
        return self.errors.read_text()

    def wait_until_said(self, words):
        wait_until(lambda: words in self.errors.read_text() or self.process.poll() is not None)
        assert words in self.story()

    def stop(self):
        self.qmp().call("quit")
        self.finish()

    def save(self, path):
        thaw("snapshot", self.control, "-o", path)
        return Path(path)

    def qmp(self, negotiate=True):
        wait_until(self.control.exists)
        return Qmp(self.control, negotiate)

    def stats(self):
        return self.qmp().call("thaw-query-stats")

    def connect(self, guest_port):
        """To a port that it has published."""
        if not self.ports:
            self.ports = {port["guest_port"]: port["port"] for port in self.stats()["published"]}
        return socket.create_connection(("127.0.0.1", self.ports[guest_port]), TIME_LIMIT)

    def resets(self, guest_port):
        """A reset may come before connect() has returned."""
        try:
            return Shell(self.connect(guest_port)).is_reset()
        except ConnectionResetError:
            return True

    # For guests/monitor.S.

    def order(self, letter, first=0, second=0, third=0):
        self.send(f"{letter}{first:x} {second:x} {third:x}\n")

    def answer(self):
        """A number, or ("machine check", address)."""
        match = self.expect(r"(!?)=([0-9a-f]{16})\n")
        return ("machine check", int(match[2], 16)) if match[1] else int(match[2], 16)

    def ask(self, *command):
        self.order(*command)
        return self.answer()

    def start_churning(self, address, size):
        self.order("c", address, size)
        self.expect("c")

    def stop_churning(self):
        self.send("\n")
        return self.answer()

    # For Linux.

    def run(self, script, **options):
        """Runs a script through the agent, and returns what it printed."""
        wait_until(self.control.exists)
        return (
            thaw("exec", self.control, "--", "sh", "-c", script, **options).stdout.decode().strip()
        )


class Shell(Console):
    """On a TCP connection to the `servers` guest."""

    def __init__(self, connection):
        self.connection = connection
        super().__init__(*[connection.makefile("rwb", buffering=0)] * 2)

    def ask(self, command):
        self.send(f"{command}; echo .\n")
        return self.expect(r"(.*?)\.\n")[1].decode().strip()

    def close(self):
        self.keyboard.close()
        self.connection.close()

    def is_reset(self):
        try:
            self.connection.recv(1)
        except ConnectionResetError:
            return True
        finally:
            self.close()
        return False


def guests(pool):
    return set(map(int, watchdog.descendants(pool.process.pid)))


def wait_for(pool, **counts):
    """Returns the statistics once they have these counts of guests and requests."""
    client = pool.qmp()

    def reached():
        time.sleep(0.1)
        stats = client.call("thaw-query-stats")
        return counts.items() <= (stats["guests"] | stats["requests"]).items() and stats

    return wait_until(reached)


def boot_arguments(initrd="probe.cpio", cmdline="", memory="192M"):
    kernel = ["--kernel", IMAGES / "vmlinux", "--initrd", IMAGES / initrd]
    return ["run", *kernel, "--cmdline", f"{QUICK_BOOT} {cmdline}", "--memory", memory]


def check_long_input(linux):
    """Sends more than Linux's driver takes in one interrupt."""
    data = random.Random(1).randbytes(70_000).hex().encode()
    linux.send(f"stty raw -echo; echo se'nd'; head -c {len(data)} | md5sum\n")
    linux.expect("send")
    threading.Thread(target=linux.send, args=[data], daemon=True).start()
    assert linux.expect(r"(\w{32})  -")[1].decode() == hashlib.md5(data).hexdigest()


class Qmp:
    def __init__(self, path, negotiate):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(TIME_LIMIT)
        wait_until(lambda: self.socket.connect_ex(str(path)) == 0)
        self.lines = self.socket.makefile("rb")
        self.events = []
        self.greeting = self.receive()
        if negotiate:
            self.call("qmp_capabilities")

    def receive(self):
        """The next message that is not an event, or None at the end."""
        for line in self.lines:
            message = json.loads(line)
            if "event" not in message:
                return message
            self.events.append(message)
        return None

    def send(self, command, **arguments):
        self.socket.sendall(json.dumps({"execute": command, "arguments": arguments}).encode())

    def call(self, command, **arguments):
        self.send(command, **arguments)
        reply = self.receive()
        assert "return" in reply, reply
        return reply["return"]
