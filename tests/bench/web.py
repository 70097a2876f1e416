"""nginx on the loopback, and a proxy that makes it far away or faulty. The tests use these too."""

import contextlib
import socket
import struct
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from typing import Callable, Optional

NGINX = Path(__file__).resolve().parents[2] / "build/images/nginx"
PIECE_BYTES = 2**18

CONFIGURATION = """
daemon off; master_process off; pid nginx.pid;
events {{}}
http {{
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
    scgi_temp_path .;
    log_format plain '$connection $status $body_bytes_sent $request_uri $http_authorization';
    access_log access.log plain;
    sendfile on;
    {others}
    server {{ listen 127.0.0.1:{port}; root "{root}"; {more} }}
}}
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def wait_for_port(port: int, process: "subprocess.Popen[bytes]") -> None:
    while process.poll() is None:
        with socket.socket() as probe:
            if not probe.connect_ex(("127.0.0.1", port)):
                return
        time.sleep(0.01)
    raise RuntimeError(f"{process.args!r} has ended")


def tls_settings(folder: Path, port: int) -> str:
    """For an nginx that also serves https, with a new certificate.pem in a folder."""
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1"
    files = ["-keyout", str(key), "-out", str(certificate)]
    subprocess.run([*request.split(), *files], check=True, capture_output=True)
    return (
        f"listen 127.0.0.1:{port} ssl; ssl_protocols TLSv1.3;"
        f"ssl_certificate {certificate}; ssl_certificate_key {key};"
    )


class Nginx:
    """Serves `root`. `more` goes in its server block, and `others` beside that."""

    def __init__(self, root: Path, more: str = "", others: str = "") -> None:
        self.root, self.port, self.folder = root, free_port(), tempfile.TemporaryDirectory()
        self.url, self.log = f"http://127.0.0.1:{self.port}", Path(self.folder.name, "access.log")
        settings = Path(self.folder.name, "nginx.conf")
        text = CONFIGURATION.format(port=self.port, root=root, more=more, others=others)
        settings.write_text(text)
        self.process = subprocess.Popen(
            [str(NGINX), "-e", "stderr", "-p", self.folder.name, "-c", str(settings)]
        )
        wait_for_port(self.port, self.process)

    def close(self) -> None:
        with self.process, self.folder:
            self.process.kill()


class Proxy:
    """For plain HTTP. It counts what passes, and can add a round trip time and a limit on speed.

    `fault` sees each request, and may return "reset", "hang", "short", "flip",
    "another range", or a status with any headers.
    """

    def __init__(self, port: int, round_trip_s: float = 0, bytes_per_s: float = 1e15) -> None:
        self.port, self.round_trip_s, self.bytes_per_s = port, round_trip_s, bytes_per_s
        self.fault: Callable[[bytes], Optional[str]] = lambda request: None
        self.requests: list[bytes] = []
        self.connections = self.body_bytes = 0
        self.lock, self.link_free_at = threading.Lock(), 0.0
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self.accept, daemon=True).start()

    def close(self) -> None:
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client = self.listener.accept()[0]
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.connections += 1
                threading.Thread(target=self.serve, args=[client], daemon=True).start()

    def serve(self, client: socket.socket) -> None:
        time.sleep(self.round_trip_s)  # for TCP's handshake
        with contextlib.suppress(OSError), client, socket.create_connection(
            ("127.0.0.1", self.port)
        ) as server:
            while request := read_head(client):
                self.requests.append(request)
                time.sleep(self.round_trip_s)
                if not self.answer(client, server, request, self.fault(request) or ""):
                    break

    def answer(
        self, client: socket.socket, server: socket.socket, request: bytes, fault: str
    ) -> bool:
        if fault == "reset":
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return False
        if fault == "hang":
            return bool(client.recv(1))
        if fault[:1].isdigit():
            client.sendall(f"HTTP/1.1 {fault}\r\nContent-Length: 0\r\n\r\n".encode())
            return True
        wrong = request.replace(b"bytes=-", b"bytes=0-")
        server.sendall(wrong if fault == "another range" else request)
        if not (head := read_head(server)):
            return False
        client.sendall(head)
        left = body_length(head) // (2 if fault == "short" else 1)
        piece = memoryview(bytearray(PIECE_BYTES))
        while left and (size := server.recv_into(piece[:left], 0, socket.MSG_WAITALL)):
            piece[size // 2] ^= fault == "flip"
            self.take_link(size)
            client.sendall(piece[:size])
            left -= size
        return fault != "short" and b"connection: close" not in head.lower()

    def take_link(self, size: int) -> None:
        """All connections share it. Time that a sleep overran is made up, as a buffer would."""
        with self.lock:
            self.body_bytes += size
            self.link_free_at = (
                max(self.link_free_at, time.monotonic() - 0.002) + size / self.bytes_per_s
            )
            delay = self.link_free_at - time.monotonic()
        time.sleep(max(delay, 0))


def body_length(head: bytes) -> int:
    return int(head.lower().partition(b"content-length:")[2].split()[0])


def read_head(connection: socket.socket) -> bytes:
    """Up to the empty line, and no further. Nothing at the end of the stream."""
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        waiting = connection.recv(65536, socket.MSG_PEEK)
        if not waiting:
            return b""
        end = (head + waiting).find(b"\r\n\r\n")
        head += connection.recv(len(waiting) if end < 0 else end + 4 - len(head))
    return head
