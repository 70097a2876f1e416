"""The servers that test_user_network.py starts, on every address of a namespace of its own."""

import hashlib
import socket
import threading

ADDRESS = "192.0.2.1"


def answer_names(server):
    """Every name has that address."""
    while True:
        query, client = server.recvfrom(512)
        question = query[12 : query.index(b"\0", 12) + 5]
        is_address = question[-4:-2] == b"\0\1"
        header = query[:2] + bytes([0x81, 0x80, 0, 1, 0, is_address, 0, 0, 0, 0])
        record = b"\xc0\x0c\0\1\0\1\0\0\0\0\0\4" + socket.inet_aton(ADDRESS)
        server.sendto(header + question + record * is_address, client)


def converse(client):
    """Sends back what it gets, and then its digest. Prints the address that was called."""
    print(client.getsockname()[0], flush=True)
    with client:
        data = client.makefile("rb").read()
        print("ended", flush=True)
        client.sendall(data + hashlib.md5(data).hexdigest().encode())


for address in "127.0.0.53", ADDRESS:
    names = socket.socket(type=socket.SOCK_DGRAM)
    names.bind((address, 53))
    threading.Thread(target=answer_names, args=[names]).start()
listener = socket.create_server(("", 7))
print("listening", flush=True)
while True:
    threading.Thread(target=converse, args=[listener.accept()[0]]).start()
