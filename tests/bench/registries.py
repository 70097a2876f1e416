"""Debian's docker-registry on the loopback, and a gate that gives it the habits of others."""

import base64
import http.client
import json
import secrets
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Optional
from urllib.parse import parse_qs, urlsplit

from web import free_port, wait_for_port

USER, PASSWORD, REFRESH_TOKEN = "user", "open sesame:é", "re/fresh+token"
PASSWORD_HASH = "$2b$04$y93pjEs526uKBJLF72nHNu68uo20HT3h/SckM/Dr3ypRHjZt4oQ1K"
LOGIN = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()


class Registry:
    def __init__(self, folder: Path, has_password: bool = False) -> None:
        self.port = free_port()
        self.host, self.root = f"127.0.0.1:{self.port}", folder / f"registry-{self.port}"
        self.url = f"docker://{self.host}"
        self.root.mkdir()
        settings: dict[str, Any] = {
            "version": "0.1",
            "log": {"level": "error", "accesslog": {"disabled": True}},
            "storage": {"filesystem": {"rootdirectory": str(self.root)}},
            "http": {"addr": self.host},
        }
        if has_password:
            (self.root / "users").write_text(f"{USER}:{PASSWORD_HASH}\n")
            settings["auth"] = {"htpasswd": {"realm": "test", "path": str(self.root / "users")}}
        (self.root / "settings").write_text(json.dumps(settings))
        self.process = subprocess.Popen(["docker-registry", "serve", str(self.root / "settings")])
        wait_for_port(self.port, self.process)

    def blob(self, digest: str) -> Path:
        digits = digest.rpartition(":")[2]
        return self.root / "docker/registry/v2/blobs/sha256" / digits[:2] / digits / "data"

    def close(self) -> None:
        with self.process:
            self.process.kill()


class Gate:
    """A mock before a registry. Each habit is off until it is set."""

    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        self.token_uses = 0  # wants bearer tokens, which expire after so many requests
        self.link_uses = 0  # redirects blobs to another server, by links that do likewise
        self.has_ranges = True
        self.cuts: list[int] = []  # the bytes after which each of the next uploads is dropped
        self.resumes = False  # docker-registry itself gives up an upload that was cut off
        self.resumption = ""
        self.max_blob_bytes = 2**60
        self.upload_origin = ""  # for a Location, which is otherwise relative, and has a query
        self.patch_status = 202

        self.uses: dict[str, int] = {}  # that each token and link has left
        self.lock = threading.Lock()
        self.tokens = self.uploaded_bytes = self.served_bytes = self.expired_links = 0
        self.leaks: list[str] = []  # logins that the other server was shown
        self.servers = [ThreadingHTTPServer(("127.0.0.1", 0), Visit) for _ in range(2)]
        self.host, self.storage = (f"127.0.0.1:{server.server_port}" for server in self.servers)
        self.url = f"docker://{self.host}"
        for server in self.servers:
            setattr(server, "gate", self)
            threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()

    def issue(self, prefix: str, uses: int) -> str:
        self.uses[word := prefix + secrets.token_hex(8)] = uses
        return word

    def spend(self, word: str) -> bool:
        with self.lock:
            self.uses[word] = self.uses.get(word, 0) - 1
            return self.uses[word] >= 0

    def close(self) -> None:
        for server in self.servers:
            server.shutdown()
            server.server_close()


class Visit(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def reply(self, status: int, body: bytes = b"", **headers: str) -> None:
        self.send_response(status)
        for name, value in {"Content-Length": str(len(body)), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def forward(self, path: str, body: bytes) -> tuple[int, bytes, dict[str, str]]:
        dropped = ["Authorization", "Content-Length", "Expect"] + ["Range"] * (
            not self.gate.has_ranges
        )
        headers = {name: value for name, value in self.headers.items() if name not in dropped}
        headers["Accept"] = ",".join(self.headers.get_all("Accept", ["*/*"]))
        if "Content-Range" in headers:
            first = int(headers["Content-Range"].partition("-")[0])
            headers["Content-Range"] = f"{first}-{first + len(body) - 1}"
        connection = http.client.HTTPConnection(self.gate.registry.host)
        connection.request(self.command, path, body, headers)
        answer = connection.getresponse()
        data, headers = answer.read(), dict(answer.getheaders())
        connection.close()
        headers.pop("Transfer-Encoding", None)
        if "Location" in headers:
            origins = f"http://{self.gate.host}", self.gate.upload_origin
            headers["Location"] = headers["Location"].replace(*origins)
        self.gate.served_bytes += len(data)
        return answer.status, data, headers

    def give_token(self, body: bytes) -> None:
        form = parse_qs(body.decode() or urlsplit(self.path).query)
        if self.headers["Authorization"] != f"Basic {LOGIN}" and form.get("refresh_token") != [
            REFRESH_TOKEN
        ]:
            return self.reply(401)
        assert form["service"] == ["a gate"]
        self.gate.tokens += 1
        token = self.gate.issue(form["scope"][0].rpartition(":")[2], self.gate.token_uses)
        self.reply(200, json.dumps({"access_token" if body else "token": token}).encode())

    def may_pass(self) -> bool:
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        return (self.command in ("GET", "HEAD") or "push" in token) and self.gate.spend(token)

    def find_refusal(self, path: str, link: str) -> Optional[tuple[int, dict[str, str]]]:
        gate = self.gate
        if self.headers["Host"] == gate.storage:
            gate.leaks += self.headers.get_all("Authorization", [])
            if self.command == "GET" and gate.spend(link):
                return None
            gate.expired_links += 1
            return 403, {}
        if gate.token_uses and not self.may_pass():
            challenge = f'Bearer realm="http://{gate.host}/token",service="a gate"'
            return 401, {"WWW-Authenticate": challenge}
        if gate.link_uses and "/blobs/sha256:" in path and gate.registry.blob(path).exists():
            link = gate.issue("", gate.link_uses)
            return 307, {"Location": f"http://{gate.storage}{path}?signed={link}"}
        if int(self.headers.get("Content-Length", 0)) > gate.max_blob_bytes:
            return 413, {}
        return None

    def serve(self) -> None:
        self.gate: Gate = getattr(self.server, "gate")
        path, _, link = self.path.partition("?signed=")
        size = int(self.headers.get("Content-Length", 0))
        is_cut = self.command == "PATCH" and self.gate.cuts and size > self.gate.cuts[0]
        body = self.rfile.read(self.gate.cuts.pop(0) if is_cut else size)
        self.close_connection |= bool(is_cut)
        if path.startswith("/token"):
            return self.give_token(body)
        if refusal := self.find_refusal(path, link):
            return self.reply(refusal[0], b"", **refusal[1])
        self.gate.uploaded_bytes += len(body)
        if self.gate.resumes and self.command == "GET" and "/uploads/" in path:
            path = self.gate.resumption
        status, data, headers = self.forward(path, body)
        if (self.command, status) == ("PATCH", 202):
            status = self.gate.patch_status
        if is_cut:
            self.gate.resumption = headers["Location"]
        else:
            self.reply(status, data, **headers)

    do_GET = do_HEAD = do_PATCH = do_POST = do_PUT = serve
