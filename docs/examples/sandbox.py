"""Usage: sandbox.py NAME

Tries commands in a running guest, one after another, each from the same checkpoint.
"""

import json
import socket
import struct
import subprocess
import sys
from pathlib import Path
from typing import Any, Sequence

# From "The agent's protocol" in guests.md.
AGENT_PORT = 1023
RUN, STDIN, STDOUT, STDERR, EXIT = 4, 5, 7, 8, 9


class Sandbox:
    def __init__(self, name: str) -> None:
        listed = json.loads(subprocess.check_output(["thaw", "ps", "--json"]))
        self.control = socket.socket(socket.AF_UNIX)
        self.control.connect({guest["name"]: guest["socket"] for guest in listed}[name])
        self.replies = self.control.makefile()
        self.replies.readline()
        self.call("qmp_capabilities")

    def call(self, command: str, fds: Sequence[int] = (), **arguments: object) -> Any:
        message = json.dumps({"execute": command, "arguments": arguments}).encode()
        socket.send_fds(self.control, [message], fds)
        reply = next(each for each in map(json.loads, self.replies) if "event" not in each)
        if "error" in reply:
            raise RuntimeError(reply["error"]["desc"])
        return reply["return"]

    def run(self, *words: str) -> tuple[int, bytes]:
        """Returns the command's exit status, and all that it has printed."""
        ours, theirs = socket.socketpair()
        with theirs:
            self.call("thaw-vsock-attach", [theirs.fileno()])
        with ours, ours.makefile("rb") as agent:
            ours.sendall(b"CONNECT %d\n" % AGENT_PORT)
            agent.readline()
            command = bytes(4) + b"".join(word.encode() + b"\0" for word in words)
            for kind, payload in (RUN, command), (STDIN, b""):
                ours.sendall(struct.pack("<II", kind, len(payload)) + payload)
            printed = b""
            while True:
                kind, size = struct.unpack("<II", agent.read(8))
                payload = agent.read(size)
                if kind == EXIT:
                    return payload[0], printed
                printed += payload if kind in (STDOUT, STDERR) else b""


if __name__ == "__main__":
    box, checkpoint = Sandbox(sys.argv[1]), str(Path("checkpoint.thaw").absolute())
    box.call("thaw-snapshot", path=checkpoint, diff=True)
    for attempt in "one", "two":
        print(box.run("sh", "-c", f"echo {attempt} >>/tmp/tried; cat /tmp/tried"))
        box.call("thaw-rewind", path=checkpoint)
