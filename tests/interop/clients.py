"""A running `thaw serve`, and clients for it."""

import json
import os
import select
import socket
import subprocess
from pathlib import Path

from harness import PLAIN_THAW, THAW, TIME_LIMIT, TOP, wait_until
from second_reader import PAGE

FORK, REMAP, REMOVE, UNMAP = 2, 4, 8, 64
ALL_EVENTS = FORK | REMAP | REMOVE | UNMAP
SOCKET = Path("uffd.sock")


def children_of(pid):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, parent = path.read_text().rpartition(")")[2].split()[:2]
        except OSError:
            continue
        if int(parent) == pid and state != "Z":
            found.append(int(path.parent.name))
    return found


class Server:
    def __init__(self, *arguments, prefix=()):
        command = [*prefix, PLAIN_THAW if prefix else THAW, "serve", *map(str, arguments)]
        Path("stats.json").unlink(missing_ok=True)
        with open("server.log", "wb") as log:
            self.process = subprocess.Popen(
                [*command, "--socket", SOCKET, "--stats", "stats.json"],
                stderr=log,
                start_new_session=True,
            )
        wait_until(lambda: self.process.poll() is not None or self.is_listening())
        assert self.process.poll() is None, self.log()

    def is_listening(self):
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(SOCKET)) == 0

    def log(self):
        return Path("server.log").read_text()

    def worker(self):
        return wait_until(lambda: children_of(self.process.pid))[0]

    def descriptor_count(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def stats_after(self, clients):
        def read():
            stats = (
                json.loads(Path("stats.json").read_text()) if Path("stats.json").exists() else {}
            )
            return stats.get("clients", -1) >= clients and stats

        return wait_until(read)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(TIME_LIMIT) == 0, self.log()
        return json.loads(Path("stats.json").read_text())


class Client:
    """client/main.c, with memory as large as a raw image."""

    def __init__(self, raw, memory="anonymous", features=REMOVE):
        self.page_count = raw.stat().st_size // PAGE
        self.page_bytes = 2**21 if memory == "huge" else PAGE
        self.process = subprocess.Popen(
            [TOP / "build/client", raw, memory, str(features)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.address = self.answer()

    def order(self, *words):
        print(*words, file=self.process.stdin, flush=True)

    def answer(self):
        assert select.select([self.process.stdout], [], [], TIME_LIMIT)[0], "the client hangs"
        line = self.process.stdout.readline()
        assert line, f"the client ended with {self.process.wait()}"
        return int(line)

    def ask(self, *words):
        self.order(*words)
        return self.answer()

    def region(self, page=0, count=None, file_page=None, **more):
        return {
            "base_host_virt_addr": self.address + page * PAGE,
            "size": (count or self.page_count) * PAGE,
            "offset": (page if file_page is None else file_page) * PAGE,
            **more,
        }

    def connect(self, regions=None):
        """As Firecracker 1.12 does it."""
        sizes = {"page_size": self.page_bytes, "page_size_kib": self.page_bytes}
        self.ask("connect", SOCKET)
        self.order("send-uffd", json.dumps(regions or [self.region(**sizes)]))
        self.process.stdout.readline()
        return self

    def wrong_pages(self, page=0, count=None):
        return self.ask("check", page, count or self.page_count - page, page)

    def nonzero_pages(self, page, count):
        return self.ask("check", page, count, -1)

    def ending(self):
        return self.process.wait(TIME_LIMIT)

    def leave(self):
        self.process.stdin.close()
        assert self.ending() == 0
