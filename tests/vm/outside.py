"""The servers that test_user_network.py starts, on every address of a namespace of its own."""

import hashlib
import socket
import threading

ADDRESS = "192.0.2.1"


def answer_names(server):
    """Every name in .example has that address, and a text."""
    while True:
        query, client = server.recvfrom(512)
        question = query[12 : query.index(b"\0", 12) + 5]
        is_known = question[:-4].endswith(b"\7example\0")
        data = is_known and {1: socket.inet_aton(ADDRESS), 16: b"\3hi!"}.get(question[-3])
        header = query[:2] + bytes([0x81, 0x80 if is_known else 0x83, 0, 1, 0, bool(data)])
        record = data and b"\xc0\x0c" + question[-4:] + b"\0\0\0\0\0\4" + data
        server.sendto(header + bytes(4) + question + (record or b""), client)


def converse(client):
    """Sends back what it gets, and then its digest. Prints the address that was called."""
    print(client.getsockname()[0], flush=True)
    with client:
        try:
            data = client.makefile("rb").read()
        except ConnectionResetError:
            print("reset", flush=True)
            return
        print("ended", flush=True)
        client.sendall(data + hashlib.md5(data).hexdigest().encode())


for address in "127.0.0.53", "127.0.0.1", "::1", "169.254.0.53", ADDRESS:
    names = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    names.bind((address, 53))
    threading.Thread(target=answer_names, args=[names]).start()
silent = socket.socket(type=socket.SOCK_DGRAM)
silent.bind(("127.0.0.54", 53))
listener = socket.create_server(("", 7))
print("listening", flush=True)
while True:
    threading.Thread(target=converse, args=[listener.accept()[0]]).start()
