"""Stands between the two sides of a migration, on the loopback, to watch it and to upset it."""

import contextlib
import socket
import threading


class Relay:
    """Passes on `allowance` bytes of the stream, and then nothing until it is given more."""

    def __init__(self, path, allowance=2**60, damage_at=None, cut_at=None):
        self.path, self.allowance, self.damage_at = path, allowance, damage_at
        self.cut_at = cut_at
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.changed = threading.Condition()
        self.streamed, self.seen, self.sockets = 0, bytearray(), []
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                source, destination = self.listener.accept()[0], socket.socket(socket.AF_UNIX)
                is_stream = len(self.sockets) % 4 == 0
                self.sockets += source, destination
                destination.connect_ex(self.path)
                for job in (source, destination, is_stream), (destination, source, False):
                    threading.Thread(target=self.carry, args=job, daemon=True).start()

    def carry(self, source, destination, is_stream):
        with contextlib.suppress(OSError):
            while data := bytearray(source.recv(65536)):
                if self.cut_at and data.startswith(self.cut_at):
                    self.sockets[1].shutdown(socket.SHUT_WR)  # so that no last word gets through
                    break
                self.seen += data[: max(2**24 - len(self.seen), 0)]
                if is_stream:
                    with self.changed:
                        self.changed.wait_for(lambda: self.streamed < self.allowance)
                    if self.damage_at and 0 <= self.damage_at - self.streamed < len(data):
                        data[self.damage_at - self.streamed] ^= 1
                    self.streamed += len(data)
                destination.sendall(data)
        for end in source, destination:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def is_holding(self):
        return self.streamed >= self.allowance

    def release(self):
        with self.changed:
            self.allowance = 2**60
            self.changed.notify_all()
