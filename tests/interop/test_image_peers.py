"""Random images give the same trees as under umoci and buildah. Linux itself reads our disk."""

import contextlib
import copy
import gzip
import io
import os
import random
import stat
import struct
import tarfile
from pathlib import Path

import pytest

from test_image_forms import OCI, blob, config_of, saved, tagged
from test_images import CAPABILITY, run, unpack

SEEDS = range(int(os.environ.get("THAW_IMAGE_SEEDS", 6)))
NAMES = ["a", "b", "c d", "\u00e9", "e\u0301", "-x", "n" * 200]
KINDS = [tarfile.DIRTYPE] * 4 + [tarfile.REGTYPE] * 4
KINDS += [tarfile.SYMTYPE, tarfile.LNKTYPE, tarfile.CHRTYPE, tarfile.FIFOTYPE, "whiteout"]


class Builder:
    """As builders do, it gives a path once in a layer, after its folder, and never via a link."""

    def __init__(self, seed):
        self.random, self.kinds = random.Random(seed), {"top": tarfile.DIRTYPE}

    def drop_below(self, path):
        self.kinds = {p: kind for p, kind in self.kinds.items() if not p.startswith(f"{path}/")}

    def entry(self, path, kind):
        draw, entry = self.random, tarfile.TarInfo(path)
        entry.type, entry.mode, entry.mtime = kind, draw.randrange(0o10000), draw.randrange(2**31)
        entry.uid, entry.gid = draw.choice([0, 33, 70000]), draw.choice([0, 5, 2**21 + 1])
        entry.linkname = "t" * draw.choice([1, 59, 60, 300]) * (kind == tarfile.SYMTYPE)
        if kind == tarfile.CHRTYPE:
            entry.devmajor, entry.devminor = draw.choice([1, 300]), draw.choice([3, 70000])
        if kind == tarfile.REGTYPE:
            entry.size = draw.choice([0, 1, 4096, 4097, 70000, 2**20 + 5])
            acl = [(1, entry.mode >> 6, -1), (2, 5, 77), (4, 1, -1), (16, entry.mode >> 3, -1)]
            acl = [struct.pack("<HHi", t, p & 7, i) for t, p, i in [*acl, (32, entry.mode, -1)]]
            attributes = {
                "user.note": draw.randbytes(draw.choice([1, 30, 900])),
                "security.capability": CAPABILITY,
                "system.posix_acl_access": b"\2\0\0\0" + b"".join(acl),
            }
            for name in draw.sample(list(attributes), draw.randrange(3)):
                value = attributes[name].decode(errors="surrogateescape")
                entry.pax_headers[f"SCHILY.xattr.{name}"] = value
        return entry

    def fill(self, tar, folder, files):
        draw = self.random
        if draw.random() < 0.15:
            tar.addfile(tarfile.TarInfo(f"{folder}/.wh..wh..opq"))
            self.drop_below(folder)
        for name in draw.sample(NAMES, draw.randrange(len(NAMES) - folder.count("/") * 2) + 1):
            path, kind = f"{folder}/{name}", draw.choice(KINDS)
            if kind != tarfile.DIRTYPE:
                self.drop_below(path)
            if kind == "whiteout":
                if self.kinds.pop(path, None):
                    tar.addfile(tarfile.TarInfo(f"{folder}/.wh.{name}"))
                continue
            kind = tarfile.REGTYPE if kind == tarfile.LNKTYPE and not files else kind
            self.kinds[path], entry = kind, self.entry(path, kind)
            if kind == tarfile.LNKTYPE:
                entry = copy.copy(draw.choice(files))
                entry.linkname, entry.name, entry.type, entry.size = entry.name, path, kind, 0
            files += [entry] * (kind == tarfile.REGTYPE)
            zeros = draw.randrange(entry.size + 1)
            tar.addfile(entry, io.BytesIO(bytes(zeros) + draw.randbytes(entry.size - zeros)))
            if kind == tarfile.DIRTYPE and folder.count("/") < 2:
                self.fill(tar, path, files)

    def layer(self):
        data = io.BytesIO()
        with tarfile.open(fileobj=data, mode="w") as tar:
            tar.addfile(self.entry("top", tarfile.DIRTYPE))
            self.fill(tar, "top", [])
        return data.getvalue()


def describe(root):
    """All that a program can see of each file, with the first of its names."""
    found, firsts = {}, {}
    walk = os.walk(Path(root, "top"))
    for path in sorted(Path(at, name) for at, folders, files in walk for name in folders + files):
        facts, name = path.lstat(), str(path.relative_to(root))
        names = set(os.listxattr(path, follow_symlinks=False)) - {"security.selinux"}
        found[name] = {
            "facts": (oct(facts.st_mode), facts.st_uid, facts.st_gid, facts.st_rdev),
            "time": stat.S_ISDIR(facts.st_mode) or facts.st_mtime,
            "same as": firsts.setdefault(facts.st_ino, name),
            "contents": stat.S_ISREG(facts.st_mode) and hash(path.read_bytes()),
            "target": path.is_symlink() and os.readlink(path),
            "attributes": {each: os.getxattr(path, each) for each in names},
        }
    return found


def differences(ours, theirs):
    assert set(ours) == set(theirs)
    return [
        (path, key, value, theirs[path][key])
        for path, facts in ours.items()
        for key, value in facts.items()
        if value != theirs[path][key]
    ]


@contextlib.contextmanager
def mounted(disk):
    Path("ours").mkdir()
    run("mount", "-o", "loop,ro", disk, "ours")
    try:
        yield "ours"
    finally:
        run("umount", "ours")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_image_unpacks_as_under_umoci_and_buildah(seed, tmp_path):
    if os.geteuid():
        pytest.skip("giving files their owners, and mounting a disk, take root")
    builder = Builder(seed)
    layers = [builder.layer() for _ in range(4)]
    manifest = {
        "schemaVersion": 2,
        "config": blob(f"{OCI}config.v1+json", config_of(*layers)),
        "layers": [blob(f"{OCI}layer.v1.tar+gzip", gzip.compress(data, 1)) for data in layers],
    }
    unpack(saved(tagged(blob(f"{OCI}manifest.v1+json", manifest), "a")))
    with mounted("disk") as root:
        ours = describe(root)
    assert set(ours) == set(builder.kinds) - {"top"}

    run("umoci", "raw", "unpack", "--image", "image:a", "umoci")
    assert not differences(ours, describe("umoci"))

    buildah = ["buildah", "--root", tmp_path / "store", "--runroot", tmp_path / "run"]
    buildah += ["--storage-driver", "vfs"]
    container = run(*buildah, "from", "oci:image:a").decode().strip()
    theirs = describe(run(*buildah, "mount", container).decode().strip())
    run(*buildah, "rm", container)
    for facts in ours.values():
        facts["attributes"].pop("system.posix_acl_access", None)  # buildah drops these
    assert not differences(ours, theirs)
