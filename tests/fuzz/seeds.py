"""Usage: seeds.py FOLDER. Writes the inputs that each fuzzer starts from, in a folder for each."""

import gzip
import hashlib
import json
import shutil
import struct
import sys
import tarfile
from pathlib import Path
from typing import Any

TOP = Path(__file__).resolve().parents[2]


def traces() -> list[bytes]:
    text = "\ufeff# a comment\r\n7 r\n0x40\tW # another\r\n100000 w"
    return [text.encode(encoding) for encoding in ("utf-8", "utf-16-le", "utf-16-be")]


def kernels() -> list[bytes]:
    """The real bzImage is cut down to one sector of set-up and one of kernel."""
    with (TOP / "build/images/bzImage").open("rb") as file:
        bzimage = bytearray(file.read(1536))
    struct.pack_into("<B2xI", bzimage, 0x1F1, 1, 32)
    struct.pack_into("<I", bzimage, 0x260, 2**20)
    return [bytes(bzimage), (TOP / "build/guests/monitor").read_bytes()]


def handshakes() -> list[bytes]:
    regions = [
        {"base_host_virt_addr": 2**32, "size": 2**22, "offset": 0, "page_size": 2**21},
        {"base_host_virt_addr": 2**30, "size": 8192, "offset": 2**22, "page_size_kib": 4096},
    ]
    return [json.dumps(regions).encode()]


def conversations() -> list[bytes]:
    commands = {
        "query-commands": {},
        "query-version": {},
        "query-tpm-types": {},
        "balloon": {"value": 1},
        "thaw-snapshot": {"path": "a"},
        "thaw-migrate": {"address": "tcp:[::1]:4444", "plain": True},
    }
    first = {"execute": "qmp_capabilities", "arguments": {"enable": []}}
    return [
        (json.dumps(first) + json.dumps({"execute": name, "arguments": given, "id": [1]})).encode()
        for name, given in commands.items()
    ]


def snapshots() -> list[bytes]:
    files = [path.read_bytes() for path in sorted(TOP.glob("tests/fixtures/*/*.thaw"))]
    return [*files, b"LibvirtQemudSave" + struct.pack("<I72x", 2) + files[0]]


def migrations() -> list[bytes]:
    """As put_next() reads them: a type and a connection, a window, pages, and a payload."""

    def message(kind: int, urgent: int, window: int, pages: int, payload: bytes = b"") -> bytes:
        return bytes([kind << 2 | urgent, window, pages, len(payload)]) + payload

    def pages(urgent: int, window: int, mask: int, data: int, bad: int) -> bytes:
        return message(3, urgent, window, mask) + bytes([data, bad])

    stale = message(4, 0, 0, 0, struct.pack("<QQ", 0, 1))
    state = message(5, 0, 2, 0, b"ab") + message(5, 0, 2, 0)
    begun = message(2, 0, 66, 0, b"x") + pages(0, 0, 3, 1, 2) + stale + state + message(6, 0, 0, 0)
    rest = pages(1, 0, 1, 1, 0) + pages(0, 1, 3, 2, 0)
    last = bytes([3 << 2, 0, 0xFF]) + struct.pack("<Q", 2**64 - 4) + bytes(3)
    ready = message(9, 1, 0, 0) + message(10, 1, 1, 64) + message(11, 1, 0, 0)
    stock = message(8, 1, 0, 0, struct.pack("<3Q", 1, 0, 3))
    return [
        b"\0" + begun + last + rest + message(7, 1, 0, 0),
        b"\0" + begun + rest + b"\0" + message(6, 0, 0, 0) + last,
        b"\2" + bytes(80) + begun,
        b"\3" + ready + message(12, 1, 0, 0),
        b"\1" + ready + b"\0" + stock + message(12, 1, 0, 0),
    ]


def drivers() -> list[bytes]:
    """As fuzz-virtqueue.c reads them: a device, features to leave out, and then steps."""

    def offer(queue: int, *buffers: tuple[int, int, int]) -> bytes:
        links = [struct.pack("<BBBH", flags, place, 253, size) for flags, place, size in buffers]
        return bytes([1, queue]) + b"".join(links) + b"\0"

    def disk(kind: int, flags: int) -> bytes:
        header = struct.pack("<BHBI4xQ", 2, 3 * 4096, 16, kind, 7)
        return header + offer(0, (1, 0, 16), (flags, 1, 1024), (2, 9, 1))

    def packet(operation: int, size: int) -> bytes:
        return bytes([3, 0, 52, 0, operation, size, 0, 200, 0]) + offer(1, (0, 0, 44 + size))

    room = offer(0, (2, 8, 200))
    return [
        b"\0\0" + disk(1, 1) + disk(0, 3) + disk(4, 1) + disk(8, 3),
        b"\1\0" + offer(1, (0, 0, 100)) + room,
        b"\2\0\6\7\x0dCONNECT 52\nhi" + room + packet(2, 0) + packet(5, 9) + 2 * room,
        b"\3\0" + room,
        b"\4\0" + offer(0, (0, 0, 8)) + offer(2, (2, 16, 8192)),
    ]


def images() -> list[bytes]:
    def tar(files: dict[str, Any]) -> bytes:
        """Each is its contents, or else the fields of its header."""
        data = b""
        for name, value in files.items():
            entry, contents = tarfile.TarInfo(name), value if isinstance(value, bytes) else b""
            for field, each in (value if isinstance(value, dict) else {"size": len(value)}).items():
                setattr(entry, field, each)
            data += entry.tobuf() + contents + bytes(-len(contents) % 512)
        return data

    def store(data: bytes) -> dict[str, str]:
        name = hashlib.sha256(data).hexdigest()
        blobs[f"blobs/sha256/{name}"] = data
        return {"digest": f"sha256:{name}"}

    blobs: dict[str, bytes] = {}
    acl = {"SCHILY.acl.access": "user::rw-,user:7:r--,group::---,mask::r--,other::---"}
    sparse = {"GNU.sparse.map": "0,2,9000,2", "GNU.sparse.size": "9002"}
    plain = {
        "a/.wh..wh..opq": b"",
        "a/b/": {"type": tarfile.DIRTYPE, "pax_headers": acl | {"SCHILY.xattr.user.a": "b"}},
        "a/b/c": b"text",
        "a/.wh.b": b"",
        "same": {"type": tarfile.LNKTYPE, "linkname": "a/b/c"},
        "link": {"type": tarfile.SYMTYPE, "linkname": "a/../" * 15},
        "null": {"type": tarfile.CHRTYPE, "devmajor": 1},
    }
    layer = tar(plain)
    holes = tar({"bin/bash": {"size": 4, "pax_headers": sparse}}) + b"\x7fELF".ljust(512, b"\0")
    settings = {"Env": ["A=b"], "Cmd": ["a"], "StopSignal": "RTMIN+3", "ExposedPorts": {"80": {}}}
    platform = {"os": "linux", "architecture": "amd64", "variant": "v2"}
    rootfs = {"diff_ids": [store(layer)["digest"]]}
    config = json.dumps({**platform, "config": settings, "rootfs": rootfs}).encode()
    listed = [{"Config": "config", "RepoTags": ["a:1"], "Layers": ["l.tar"]}]
    docker = {"manifest.json": json.dumps(listed).encode(), "config": config, "l.tar": layer}
    blobs.clear()
    manifest = {"config": store(config), "layers": [store(gzip.compress(layer, mtime=0))]}
    named: dict[str, Any] = store(json.dumps(manifest).encode())
    index = {"manifests": [{**named, "platform": platform}]}
    layout = {"oci-layout": b"", "index.json": json.dumps(index).encode(), **blobs}
    return [layer, holes, tar(docker), tar(layout)]


def messages() -> list[bytes]:
    chunks = b"Transfer-Encoding: chunked\r\n\r\n3;a=b\r\none\r\n0\r\nDigest: c\r\n\r\n"
    return [
        b"\0\0POST /a?b HTTP/1.1\r\nHost: a\r\nConnection: b\r\nB:\r\nContent-Length: 1\r\n\r\nc",
        b"\0\3PUT / HTTP/1.1\r\nUpgrade: a\r\nConnection: upgrade\r\n" + chunks,
        b"\1\1HTTP/1.1 200 OK\r\nA: b\r\n c\r\n" + chunks,
        b"\1\0HTTP/1.0 404\nA: b\n\nuntil the end",
        b"\2\0HTTP/1.1 304 Same\r\nContent-Length: 7\r\n\r\n",
    ]


def trees() -> list[bytes]:
    def member(kind: int, name: bytes = b"", text: bytes = b"", number: int = 0) -> bytes:
        fields = kind, 0o6755, 0, number, len(name), len(text)
        return struct.pack("<IIqIHH", *fields) + name + text + b"\1\0\0\0x\0\0\0\0" * (kind == 1)

    top, end = member(2), member(3)
    return [
        top + member(1, b"a", number=1) + member(5, b"b", number=1) + member(6, b"c") + end,
        top + member(4, b"a", b"../..") + member(2, b"a") + member(1, b"b") + end + end,
        top + member(4, b"a", b"../../b") + member(1, b"a") + member(1, b"../../c") + end,
        top + 2 * member(2, b"..") + member(1, b"a") + 3 * end,
    ]


SEEDS = {
    "handshake": handshakes,
    "http": messages,
    "image": images,
    "kernel": kernels,
    "migration": migrations,
    "qmp": conversations,
    "snapshot": snapshots,
    "trace": traces,
    "tree": trees,
    "virtqueue": drivers,
}

if __name__ == "__main__":
    for target, make in SEEDS.items():
        folder = Path(sys.argv[1], target)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        for number, seed in enumerate(make()):
            (folder / str(number)).write_bytes(seed)
        for path in TOP.glob(f"tests/fuzz/found/{target}-*"):
            shutil.copy(path, folder)
