"""The source of a migration, as docs/format.md describes it, as far as tests need one."""

import socket
import struct

import xxhash

HELLO, OFFER, STATE = 1, 2, 5


def message(kind, payload=b"", window=0, size=None):
    head = struct.pack(
        "<IIQ24xQ", kind, size or len(payload), window, xxhash.xxh3_64_intdigest(payload)
    )
    return head + struct.pack("<Q", xxhash.xxh3_64_intdigest(head)) + payload


def greet(path):
    """Returns the stream and the urgent connection."""
    connections = [socket.socket(socket.AF_UNIX) for _ in range(2)]
    for role, connection in enumerate(connections):
        connection.connect(path)
        connection.sendall(message(HELLO, struct.pack("<8sII24x", b"THAWMOVE", 1, role)))
    return connections
