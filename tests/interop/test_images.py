"""How make-guest, and so `thaw build`, unpacks a container image. tests/vm boots them."""

import hashlib
import io
import json
import os
import re
import subprocess
import tarfile
from pathlib import Path

import pytest

from harness import TIME_LIMIT, TOP
from test_make_guest import make_guest

CAPABILITY = bytes.fromhex("0100000200200000" + 24 * "0")

CONTAINERFILE = """
FROM scratch
COPY first /
COPY --chown=12:34 --chmod=4750 owned /bin/
RUN ["/bin/busybox", "sh", "-c", "rm -r /gone /lib /etc/old; echo new >/kept; ln -s usr/lib /lib"]
RUN ["/bin/busybox", "sh", "-c", "echo x >/one; ln /one /same"]
ENV A="b c" PATH=/bin
WORKDIR /work
USER 12
EXPOSE 9000 80 53/udp
ENTRYPOINT ["serve", ""]
CMD ["--now"]
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, timeout=TIME_LIMIT, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def push(tmp_path_factory):
    """Has buildah make an image of several layers, and write it somewhere."""
    folder = tmp_path_factory.mktemp("buildah")
    for name in "first/gone/deep/file", "first/lib/file", "first/etc/old", "first/kept", "owned":
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("old\n")
        # buildah misses a change that keeps the size and comes within the same second.
        os.utime(folder / name, (10**9, 10**9))
    with (TOP / "build/images/shell.cpio").open("rb") as archive:
        run("cpio", "-id", "usr/bin/busybox", stdin=archive, cwd=folder)
    (folder / "usr/bin").rename(folder / "first/bin")
    (folder / "Containerfile").write_text(CONTAINERFILE)
    buildah = ["buildah", "--root", folder / "store", "--runroot", folder / "run"]
    buildah += ["--storage-driver", "vfs"]
    limits = ["--ulimit", "nofile=1024", "--ulimit", "nproc=1024"]  # as in images/buildah.sh
    run(*buildah, "build", *limits, "--layers", "--isolation", "chroot", "--tag", "app", folder)
    yield lambda where: run(*buildah, "push", "--tls-verify=false", "app", where)
    run(*buildah, "rmi", "--all")


def unpack(source):
    make_guest(source, "boot", "--disk", "disk", "--facts", "facts")
    run("/sbin/e2fsck", "-fn", "disk")


def debug(request):
    return run("/sbin/debugfs", "-R", request, "disk").decode(errors="surrogateescape")


def listing(folder):
    """Gives the mode, owner, group and inode of each name."""
    rows = re.findall(r"^/(\d+)/(\d+)/(\d+)/(\d+)/([^/]+)/", debug(f"ls -p {folder}"), re.M)
    return {name: (*facts, inode) for inode, *facts, name in rows if name not in (".", "..")}


@pytest.mark.parametrize("form", ["docker-archive", "oci-archive", "oci", "gzip", "registry"])
def test_an_image_from_buildah_is_unpacked_in_every_form(push, registry, form):
    source = f"{registry().url}/app:1" if form == "registry" else "my: image"
    push(source if form == "registry" else f"{form.replace('gzip', 'docker-archive')}:saved")
    if form == "gzip":
        Path(source).write_bytes(run("gzip", "-1c", "saved"))
    elif form != "registry":
        Path("saved").rename(source)
    unpack(source)
    top = listing("/")
    assert "gone" not in top and "old" not in listing("/etc") and top["lib"][0] == "120777"
    assert top["one"] == top["same"]
    assert debug("cat /kept") == "new\n" and listing("/bin")["owned"][:3] == ("104750", "12", "34")
    assert Path("facts").read_text().split("\0")[1:] == ["80 9000", "serve", ""]
    assert b"serve\0\0--now\0" in (boot := Path("boot").read_bytes())
    assert b"eA=b c\0" in boot and b"w/work\0u12\0" in boot


def layer(*entries):
    """Each is a name, or that and what to set. A name that ends with a slash is a folder."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as tar:
        for name, facts in [(entry, {}) if isinstance(entry, str) else entry for entry in entries]:
            entry = tarfile.TarInfo(name)
            entry.type = tarfile.DIRTYPE if name.endswith("/") else tarfile.REGTYPE
            for key, value in facts.items():
                setattr(entry, key, value)
            tar.addfile(entry, io.BytesIO(bytes(entry.size)))
    return data.getvalue()


def link(name, target, kind=tarfile.SYMTYPE):
    return name, {"type": kind, "linkname": str(target)}


def layout(*layers, architecture="amd64", spoil=None, digest=None, settings=None):
    """Writes an OCI layout, with layers that no builder would make."""
    blobs = Path("image/blobs/sha256")
    blobs.mkdir(parents=True)

    def store(kind, data):
        data = data if isinstance(data, bytes) else json.dumps(data).encode()
        name = hashlib.sha256(data).hexdigest()
        (blobs / name).write_bytes(data.replace(b"2", b"3", 1) if kind == spoil else data)
        suffix = "tar" if kind == "layer" else "json"
        media = f"application/vnd.oci.image.{kind}.v1{'.' if kind == 'layer' else '+'}{suffix}"
        claimed = kind == "layer" and digest or f"sha256:{name}"
        return {"mediaType": media, "digest": claimed, "size": len(data)}

    stored = [store("layer", data) for data in layers]
    ids = [entry["digest"] for entry in stored][:: -1 if spoil == "order" else 1]
    config = {"os": "linux", "architecture": architecture, "rootfs": {"diff_ids": ids}}
    config["config"] = settings
    manifest = {"schemaVersion": 2, "config": store("config", config), "layers": stored}
    index = {"schemaVersion": 2, "manifests": [store("manifest", manifest)]}
    Path("image/index.json").write_text(json.dumps(index))
    Path("image/oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
    return "image"


def test_opaque_folders_links_and_attributes_come_out_as_in_a_container():
    capable = {"pax_headers": {"SCHILY.xattr.security.capability": CAPABILITY.decode()}}
    first = layer(
        *["hidden/old", "hidden/inner/old", "odd/-a\n\\%s \u00e9", "odd/stays", "was-a-file"],
        *["was-a-folder/x", "one", link("two", "one", tarfile.LNKTYPE), ("locked/", {"mode": 0})],
    )
    second = layer(
        *["hidden/inner/new", "./hidden/.wh..wh..opq", "odd/.wh.-a\n\\%s \u00e9", "was-a-file/x"],
        *["was-a-folder", link("three", "two", tarfile.LNKTYPE), "one", ("locked/ping", capable)],
        ("null", {"type": tarfile.CHRTYPE, "devmajor": 1, "devminor": 3, "uid": 70000}),
    )
    unpack(layout(first, second))
    top = listing("/")
    assert [list(listing(name)) for name in ("hidden", "hidden/inner", "odd", "was-a-file")] == [
        [name] for name in ("inner", "new", "stays", "x")
    ]
    assert top["two"] == top["three"] != top["one"] and top["was-a-folder"][0] == "100644"
    assert top["null"][:2] == ("020644", "70000") and top["locked"][0] == "040000"
    assert CAPABILITY.hex(" ") in debug("ea_get -x locked/ping security.capability")


@pytest.fixture
def outside(folder, monkeypatch):
    """A folder with a file that must stay as it is. The work is done beside it."""
    for name in "outside", "work":
        Path(name).mkdir()
    Path("outside/mine").write_text("precious")
    Path("outside/mine").chmod(0o600)
    before = Path("outside/mine").stat()
    monkeypatch.setenv("TMPDIR", str(folder / "work"))
    yield folder / "outside"
    assert os.listdir("outside") == ["mine"] and not os.listdir("work")
    assert Path("outside/mine").read_text() == "precious"
    assert Path("outside/mine").stat()[:4] == before[:4]  # with its mode, and its count of links


@pytest.mark.parametrize("place", [0, 1], ids=["first layer", "second"])
@pytest.mark.parametrize(
    "trick", ["dots", "whiteout", "link", "hard link", "link with data", "pax size", "odd owner"]
)
def test_a_path_that_leaves_the_root_is_refused(outside, trick, place):
    def with_data(**facts):
        hard = {"type": tarfile.LNKTYPE, "linkname": "s", "pax_headers": {"a": "b"}}
        return [link("s", outside / "mine"), ("h", hard | facts)]

    entries = {
        "dots": ["a/../../../../outside/new"],
        "whiteout": ["../../../outside/.wh.mine"] if place else ["a/.wh..."],
        "link": [link("out", outside), "out/mine"],
        "hard link": [link("stolen", "../../../outside/mine", tarfile.LNKTYPE)],
        "link with data": with_data(size=1),
        "pax size": with_data(pax_headers={"size": "1"}),
        "odd owner": with_data(size=1, uname="a\nh"),
    }[trick]
    layers = [layer("a/b")] * place + [layer(*entries)]
    assert "do not trust" in make_guest(layout(*layers), "out", status=1)
    Path("flat.tar").write_bytes(layers[-1])
    assert place or trick == "whiteout" or make_guest("flat.tar", "out", status=1)
    assert not Path("out").exists()


def test_a_digest_cannot_name_a_file_outside(outside):
    Path("backup.tar").write_bytes(layer("secret"))
    source = layout(layer("a"), digest="sha256:../../../backup.tar")
    make_guest(source, "out", status=1)
    assert Path("backup.tar").exists()


def test_names_stay_as_they_are_whatever_the_umask():
    names = ["e\u0301", "\u00e9", "a:b", "how to link to it", "one"]
    names.append("caf\udce9")
    sized = [(name, {"size": 1}) for name in (*names, "link to x")]
    first = layer(*sized, link("two", "one", tarfile.LNKTYPE), "app/bin/x", "go\u0301ne")
    source = layout(first, layer(("two", {"type": tarfile.CHRTYPE}), ".wh.go\u0301ne"))
    before = os.umask(0o077)
    try:
        unpack(f"OCI:{source}")
    finally:
        os.umask(before)
    top = listing("/")
    assert set(names) <= set(top) and "go\u0301ne" not in top and top["one"][0] == "100644"
    assert top["app"][0] == top["etc"][0] == "040755"
    assert Path("disk").stat().st_mode == Path("boot").stat().st_mode == 0o100600


def test_an_empty_entrypoint_is_none():
    unpack(layout(layer("a"), settings={"Entrypoint": [""], "Cmd": ["/srv"]}))
    assert Path("facts").read_text().split("\0")[2] == "/srv"


def test_a_link_in_a_lower_layer_is_never_followed(outside):
    links = [link(name, outside) for name in "abcd"]
    unpack(layout(layer(*links), layer("a/.wh.mine", "b/.wh..wh..opq", "c/mine", "d/", "d/new")))
    assert (list(listing("c")), list(listing("d"))) == (["mine"], ["new"])


@pytest.mark.parametrize("spoil", ["layer", "config", "manifest", "order"])
def test_a_wrong_digest_is_refused(spoil):
    source = layout(layer("file 2"), layer("other"), spoil=spoil)
    for name in source, f"oci:{source}":
        assert "digest" in make_guest(name, "out", status=1).lower()


def test_another_architecture_is_refused_by_name():
    assert "linux/arm64" in make_guest(layout(layer("a"), architecture="arm64"), "out", status=1)
    Path("flat/bin").mkdir(parents=True)
    Path("flat/bin/dash").write_bytes(b"\x7fELF".ljust(18, b"\0") + b"\xb7\0")
    assert "another architecture" in make_guest("flat", "out", status=1)
