"""Images as builders write them, the limits on images, and what is left when a build is killed."""

import bz2
import gzip
import hashlib
import json
import lzma
import os
import pty
import signal
import socket
import subprocess
import tarfile
from pathlib import Path

import pytest
import zstandard

from harness import THAW, TIME_LIMIT, refused, thaw, wait_until
from test_images import debug, layer, link, listing, run, unpack  # noqa: F401
from test_make_guest import make_guest

OCI = "application/vnd.oci.image."
COMPRESSIONS = {
    "gzip": gzip.compress,
    "two gzips": lambda data: gzip.compress(data[:700]) + gzip.compress(data[700:]),
    "zstd": zstandard.compress,
    "xz": lzma.compress,
    "bzip2": bz2.compress,
    "none": bytes,
}


def digest(data, algorithm="sha256"):
    return f"{algorithm}:{hashlib.new(algorithm, data).hexdigest()}"


def blob(kind, data, algorithm="sha256", **more):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    path = Path("image/blobs", *digest(data, algorithm).split(":"))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return {"mediaType": kind, "digest": digest(data, algorithm), "size": len(data), **more}


def config_of(*layers, **platform):
    rootfs = {"type": "layers", "diff_ids": list(map(digest, layers))}
    return {"os": "linux", "architecture": "amd64", "rootfs": rootfs, **platform}


def image(name, data=None, compress=bytes, kind=f"{OCI}layer.v1.tar", algorithm="sha256", **cpu):
    """Its one file has that name. Returns its descriptor."""
    data = layer(name) if data is None else data
    manifest = {
        "schemaVersion": 2,
        "mediaType": f"{OCI}manifest.v1+json",
        "config": blob(f"{OCI}config.v1+json", config_of(data, **cpu)),
        "layers": [blob(kind, compress(data), algorithm)],
    }
    platform = {"platform": {"os": "linux", "architecture": "amd64", **cpu}} if cpu else {}
    return blob(manifest["mediaType"], manifest, algorithm, **platform)


def index_of(*descriptors):
    return {"schemaVersion": 2, "mediaType": f"{OCI}index.v1+json", "manifests": descriptors}


def nested(*descriptors):
    return blob(f"{OCI}index.v1+json", index_of(*descriptors))


def tagged(descriptor, tag):
    return descriptor | {"annotations": {"org.opencontainers.image.ref.name": tag}}


def saved(*descriptors):
    Path("image/index.json").write_text(json.dumps(index_of(*descriptors)))
    Path("image/oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
    return "image"


def archived(mode="w", top="."):
    with tarfile.open("saved", mode) as tar:
        tar.add("image", top)
    return "saved"


def has(source, name):
    unpack(source)
    return name in listing("/")


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_compression_is_told_from_the_bytes_whatever_the_media_type(compression):
    kind = "application/vnd.docker.image.rootfs.diff.tar.gzip"
    assert has(saved(image("file", compress=COMPRESSIONS[compression], kind=kind)), "file")


def test_a_layer_of_umoci_insert_ends_right_after_its_last_file():
    Path("note").write_text("seven..")
    for step in "init --layout image", "new --image image:a", "insert --image image:a note /note":
        run("umoci", *step.split())
    unpack("image")
    assert debug("cat /note") == "seven.."


def test_a_layer_may_lack_its_padding_or_be_empty_but_not_lack_a_byte_of_a_file():
    data = layer(("file", {"size": 7}))
    assert has(saved(image("", data[:519])), "file") and has(saved(image("", b"")), "etc")
    assert "middle of a file" in make_guest(saved(image("", data[:518])), "out", status=1)
    Path("flat").write_bytes(data[:518])
    assert "whole tar file" in make_guest("flat", "out", status=1)


@pytest.mark.parametrize("mode, top", [("w", "."), ("w:gz", "app"), ("w:xz", ".")])
def test_one_image_under_two_tags_needs_no_name(mode, top):
    saved(tagged(image("file"), "1"), tagged(image("file", algorithm="sha512"), "latest"))
    assert has(archived(mode, top), "file")
    thaw("make-guest", "-", "piped", input=Path("saved").read_bytes())
    assert b"file\0" in Path("piped").read_bytes()


def test_of_two_images_the_user_names_one():
    saved(tagged(image("one"), "1"), tagged(image("two"), "docker.io/library/app:latest"))
    said = make_guest("image", "out", status=1)
    assert "several images (1, docker.io/library/app:latest)" in said
    assert has("oci:image:1", "one") and has(f"oci-archive:{archived()}:app", "two")
    assert "no image that is named 3" in make_guest("oci:image:3", "out", status=1)


def test_a_name_is_never_guessed_at():
    saved(tagged(image("one", variant="v2"), "localhost/app"), tagged(image("two"), "app"))
    assert "several images" in make_guest("image", "out", status=1)
    assert has("oci:image:app", "two")


def test_an_index_may_leave_out_platforms_and_blobs_and_have_other_artifacts():
    absent, other = image("absent", variant="v2"), image("arm", architecture="arm64")
    Path("image/blobs", *absent["digest"].split(":")).unlink()
    del other["platform"]
    sbom = {"config": blob("application/vnd.oci.empty.v1+json", {}), "artifactType": "text/spdx"}
    assert has(saved(nested(absent, other, image("file")), blob("", sbom)), "file")
    assert "lacks the file" in make_guest(saved(nested(absent)), "out", status=1)
    assert "200,000 values" in make_guest(saved(*[{}] * 100_001), "out", status=1)


def test_an_index_gives_its_plainest_image_for_us_and_the_rest_need_not_be_there():
    other = image("arm", architecture="arm64")
    Path("image/blobs", *other["digest"].split(":")).unlink()
    note = image("note", architecture="unknown", os="unknown")
    unknown = blob("application/x-something-new", b"?")
    plain, fast = image("plain", variant="v1"), image("fast", variant="v2")
    assert has(saved(unknown, nested(other, note, nested(fast, plain))), "plain")
    assert "for linux/arm64" in make_guest(saved(nested(other)), "out", status=1)


def test_an_image_for_a_later_cpu_is_taken_if_this_one_can_run_it(registry):
    registry = registry().url
    level = "v3" if " avx2 " in Path("/proc/cpuinfo").read_text() else "v2"
    saved(nested(image("arm", architecture="arm64"), image("fast", variant=level)))
    assert has("image", "fast")
    run("skopeo", "copy", "--all", "--dest-tls-verify=false", "oci:image", f"{registry}/a:1")
    assert has(f"{registry}/a:1", "fast")
    assert has(saved(image("from a Mac", variant="v8")), "from a Mac")
    saved(image("arm", architecture="arm64"))
    run("skopeo", "copy", "--dest-tls-verify=false", "oci:image", f"{registry}/b:1")
    said = make_guest(f"{registry}/b:1", "out", status=1)
    assert "for linux/arm64" in said and "Copying" not in said
    assert "skopeo cannot fetch" in make_guest(f"{registry}/none:1", "out", status=1)


@pytest.mark.parametrize(
    "config_name, layer_name",
    [
        ("blobs/sha256/{}", "blobs/sha256/{}.tar.gz"),
        ("sha256:{}", "{}.tar.gz"),
        ("{}.json", "{}/layer.tar"),
    ],
    ids=["Bazel", "crane", "Docker"],
)
def test_a_list_in_dockers_form_is_an_image_wherever_it_keeps_its_blobs(config_name, layer_name):
    data = layer("file")
    config = json.dumps(config_of(data, data)).encode()
    files = {config_name.format(digest(config)[7:]): config}
    files[layer_name.format(digest(data)[7:])] = gzip.compress(data)
    first, second = files
    entry = {"Config": first, "RepoTags": ["app:1"], "Layers": [second, "again/layer.tar"]}
    files["manifest.json"] = json.dumps([entry, entry | {"RepoTags": ["app:2"]}]).encode()
    for name, content in files.items():
        Path("image", name).parent.mkdir(parents=True, exist_ok=True)
        Path("image", name).write_bytes(content)
    Path("image/again").mkdir()
    Path("image/again/layer.tar").symlink_to(f"../{second}")
    for source in "image", archived(), "docker-archive:saved:app:2":
        assert has(source, "file") and "manifest.json" not in listing("/")


def test_a_web_site_with_a_manifest_is_no_image():
    Path("flat").write_bytes(layer("manifest.json", "server"))
    assert has("flat", "manifest.json")


def test_a_whiteout_hides_only_what_lower_layers_have():
    lower = layer(("d/", {"uid": 5}), "d/old", "d/e/old", "f")
    upper = layer("d/e/new", ".wh.d", "f", ".wh.f", ".wh..wh.plnk/1", ".wh.absent")
    config = blob(f"{OCI}config.v1+json", config_of(lower, upper))
    layers = [blob(f"{OCI}layer.v1.tar", data) for data in (lower, upper)]
    assert has(saved(blob("", {"config": config, "layers": layers})), "f")
    assert (list(listing("d")), list(listing("d/e"))) == (["e"], ["new"])
    assert listing("/")["d"][:2] == ("040755", "0")
    assert not [name for name in listing("/") if name.startswith(".wh.")]


@pytest.mark.parametrize("packer", [None, "--format=gnu", "--format=pax"])
def test_a_terabyte_of_holes_and_scattered_data_take_no_time(packer):
    Path("root").mkdir()
    with open("root/lastlog", "wb") as file:
        for number in range(1, 700):
            file.seek(number * 2**31 + 4090)
            file.write(b"%10d" % number)
    if packer:
        run("tar", packer, "--sparse", "-cf", "flat", "-C", "root", ".")
    unpack("flat" if packer else "root")
    block = int(debug(f"bmap lastlog {600 * 2**19}"))
    with open("disk", "rb") as disk:
        assert os.pread(disk.fileno(), 10, block * 4096 + 4090) == b"%10d" % 600
    assert "no file of 4 GiB" in make_guest("root", "out", status=1)


def test_200000_files_and_70000_folders_fit_in_one_folder():
    def header(name, kind):
        block = bytearray(templates[kind])
        block[:8] = name
        block[148:156] = b"%06o\0 " % (sum(block[:148]) + 256 + sum(block[156:345]))
        return block

    templates = {"file": layer("12345678")[:512], "folder": layer("1234567/")[:512]}
    with open("flat", "wb") as tar:
        tar.writelines(header(b"d/%06d" % number, "file") for number in range(200_000))
        tar.writelines(header(b"e/%05d/" % number, "folder") for number in range(70_000))
    unpack("flat")
    assert debug("ls -p d").count("/100644/0/0/") == 200_000


def header_of(name, **facts):
    entry = tarfile.TarInfo(name)
    for key, value in facts.items():
        setattr(entry, key, value)
    return entry.tobuf()


@pytest.mark.parametrize(
    "data, words",
    [
        (header_of("a", size=2**38 + 1), "over 256 GiB"),
        (header_of("a", size=2**42 + 1), "over 4 TiB"),
        (header_of("n" * 256), "over 255 bytes"),
        (header_of("a/" * 2048 + "b"), "over 4095"),
        (layer(link("a", "t" * 4096)), "over 4095"),
        (header_of("a", uid=2**32), "out of range"),
        (header_of("a", pax_headers={"SCHILY.xattr.user.a": "v" * 4100}), "4 KiB"),
        (header_of("a", pax_headers={"SCHILY.acl.access": "user:bob:r--"}), "tar --xattrs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_past_a_limit_is_refused_by_its_header(data, words):
    assert words in make_guest(saved(image("", data)), "out", "--disk", "disk", status=1)
    assert os.listdir() == ["image"]


def test_what_is_just_within_the_limits_is_kept():
    value = {"pax_headers": {"SCHILY.xattr.user.a": "v" * 4000}}
    data = layer("n" * 255, "a/" * 2047 + "b", link("l", "t" * 4095), ("x", value))
    assert has(saved(image("", data)), "n" * 255) and "(4000)" in debug("ea_list x")


def test_a_disk_that_is_too_small_is_refused_before_anything_is_copied():
    Path("flat").write_bytes(layer(("a", {"size": 3 * 2**20})))
    assert "take 3.0 MiB" in make_guest("flat", "o", "--disk", "d", "--size", "2M", status=1)
    assert "from 1M to 4T" in make_guest("flat", "o", "--disk", "d", "--size", "5T", status=2)


def test_a_terminal_is_not_waited_on_for_an_image():
    _, terminal = pty.openpty()
    for command in ["build", "-", "-o", "a"], ["make-guest", "-", "a"]:
        assert "is a terminal" in refused(*command, input=None, stdin=terminal)


def test_after_sigkill_to_its_group_no_tool_runs_and_no_file_is_left(folder, monkeypatch):
    Path("work").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder / "work"))
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(TIME_LIMIT)
        source = f"docker://127.0.0.1:{server.getsockname()[1]}/app"
        for kill in os.kill, os.killpg:
            with subprocess.Popen([THAW, "make-guest", source, "a"], process_group=0) as tool:
                with server.accept()[0] as skopeo:
                    assert os.listdir("work")
                    kill(tool.pid, signal.SIGKILL)
                    skopeo.settimeout(TIME_LIMIT)
                    while skopeo.recv(4096):
                        pass
            wait_until(lambda: not os.listdir("work"))
    assert os.listdir() == ["work"]


def test_the_libraries_for_images_are_not_loaded_at_the_start():
    assert not {b"libarchive", b"libext2fs"} & {
        line.split(b".")[0].strip() for line in run("ldd", THAW).splitlines()
    }
