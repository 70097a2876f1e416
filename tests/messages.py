"""HTTP as bytes, for what no ordinary client would send."""

import http.client
import re
import socket
import struct

from harness import TIME_LIMIT


def request(target="/", *fields, method="GET", body=b""):
    return "\r\n".join([f"{method} {target} HTTP/1.1", "Host: a", *fields, "", ""]).encode() + body


class Client:
    """One connection. Python's own parser reads the answers."""

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), TIME_LIMIT)
        self.stream = self.socket.makefile("rb")
        self.send = self.socket.sendall

    # These let several of Python's responses share one buffer.
    def makefile(self, mode):
        return self

    def close(self):
        pass

    def __getattr__(self, name):
        return getattr(self.stream, name)

    def begin(self, method="GET"):
        response = http.client.HTTPResponse(self, method=method)
        response.begin()
        return response

    def answer(self, method="GET"):
        response = self.begin(method)
        response.body = response.read()
        return response

    def ask(self, *arguments, method="GET", **options):
        self.send(request(*arguments, method=method, **options))
        return self.answer(method)

    def head(self):
        return b"".join(iter(self.stream.readline, b"\r\n")).decode()

    def leave(self, reset=False):
        if reset:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.stream.close()
        self.socket.close()


def metrics(port):
    client = Client(port)
    text = client.ask("/metrics").body.decode()
    client.leave()
    return {name: float(value) for name, value in re.findall(r"^(thaw\S+) (\S+)$", text, re.M)}
