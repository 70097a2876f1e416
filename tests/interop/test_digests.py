"""Snapshots that were changed by someone who made every checksum match."""

import os
import shutil
import struct
from pathlib import Path

import pytest

from harness import FIXTURES, inspect, refused, thaw
from second_reader import ANNEXES, HOT_SET, MACHINE, PAGE, PARENT, Snapshot, forge_page

READERS = [["verify"], ["export", "-o", "out"], ["pack", "-o", "out"], ["cache", "--fill"]]


@pytest.fixture
def plain(snapshot):
    thaw("pack", snapshot, "-o", snapshot, "--compress", "none")
    return snapshot


def pin_of(path):
    return ["--digest", inspect(path)["digest"]]


@pytest.mark.parametrize("name", ["plain", "bad-pages", "diff", "devices", "embedded-diff"])
def test_pack_gives_an_old_snapshot_the_digest_that_the_manual_describes(name):
    old = FIXTURES / f"1/{name}.thaw"
    assert inspect(old)["digest"] is None
    assert "'thaw pack' gives it one" in refused("verify", old, "--digest", "1" * 64)
    thaw("pack", old, "-o", "new")
    digest = Snapshot(Path("new")).digest()
    assert digest in thaw("inspect", "new").stdout.decode()
    for spelling in digest, digest.upper(), f" {digest[7:]}\r\n":
        thaw("verify", "new", "--digest", spelling)
    for wrong in digest[:-1], digest.replace("256", "512"), "":
        assert b"--digest" in thaw("verify", "new", "--digest", wrong, status=2).stderr


@pytest.mark.parametrize("depth", [0, 1], ids=["page", "proof"])
def test_a_changed_page_is_refused_by_each_reader_under_a_pin(plain, raw, depth):
    pin = pin_of(plain)
    forge_page(plain, 600, with_proof=depth)
    assert pin_of(plain) == pin
    assert thaw("export", plain, "-o", "-").stdout != raw.read_bytes()
    assert "is damaged" in refused("verify", plain)
    for command in READERS[:3]:
        assert "is damaged" in refused(*command, plain, *pin)
    assert not Path("out").exists()


def test_a_changed_page_is_poisoned_though_the_caches_have_it(plain, proxy, serve, client):
    pin, url = pin_of(plain), f"{proxy.url}/a"
    forge_page(plain, 600)
    shutil.copy(plain, proxy.root / "a")
    for location in plain, url:
        thaw("cache", "--fill", location)
        server = serve(location, *pin)
        guest = client().connect()
        assert guest.wrong_pages(1024, 2048) == 0
        guest.order("check", 600, 1, 600)
        assert guest.ending() < 0
        server.stop()


def test_a_forgery_in_the_cache_of_downloads_is_fetched_again(plain, proxy, raw):
    pin, served = pin_of(plain), proxy.root / "a"
    shutil.copy(plain, served)
    with served.open("r+b") as file:
        file.seek(Snapshot(plain).block_of(600).offset)
        file.write(b"forged")
    shutil.copystat(plain, served)
    thaw("export", f"{proxy.url}/a", "-o", "-", "--salvage")
    shutil.copy2(plain, served)
    assert thaw("export", f"{proxy.url}/a", "-o", "-", *pin).stdout == raw.read_bytes()


@pytest.mark.parametrize(
    "name, section, words",
    [
        ("devices", HOT_SET, "its hot set"),
        ("devices", MACHINE, "its machine's state"),
        ("embedded", ANNEXES, "its list of annexes"),
    ],
)
def test_changed_metadata_is_refused_under_a_pin(name, section, words):
    thaw("pack", FIXTURES / f"1/{name}.thaw", "-o", "a")
    pin, snapshot = pin_of("a"), Snapshot(Path("a"))
    chunk = snapshot.chunk(snapshot.sections[section])
    changed = {HOT_SET: chunk[32:], MACHINE: chunk[:-1] + b"!", ANNEXES: chunk * 2}[section]
    snapshot.write_with_chunks(Path("a"), {section: changed})
    for command in READERS[0], READERS[2]:
        assert f"does not match its digest in {words}" in refused(*command, "a", *pin)


def test_a_pin_covers_parents_and_disks(plain, raw):
    Path("raw").write_bytes(b"!" * PAGE)
    os.truncate("raw", raw.stat().st_size)
    thaw("import", "raw", "-o", "diff", "--parent", plain)
    pin, diff = pin_of("diff"), Snapshot(Path("diff"))
    assert pin[1] == diff.digest()
    link = diff.chunk(diff.sections[PARENT])
    diff.write_with_chunks(Path("moved"), {PARENT: link[:16] + b"./" + link[16:]})
    assert "the link to its parent" in refused("inspect", "moved", *pin)
    forge_page(plain, 600)
    assert "is damaged" in refused("export", "diff", "-o", "out", *pin)
    thaw("pack", plain, "-o", plain)  # with the forged page, and a seal to match
    thaw("export", "diff", "-o", "out")
    for command in [["inspect"], *READERS]:
        assert f"{plain} has the digest" in refused(*command, "diff", *pin)

    thaw("pack", FIXTURES / "1/embedded.thaw", "-o", "a", "--compress", "none")
    pin, outer, disk = pin_of("a"), Snapshot(Path("a")), Path("disk")
    disk.write_bytes(outer.annexes()[-1].data)
    forge_page(disk, 0)
    forged, end = Snapshot(disk), len(outer.body())
    outer.data = outer.body() + forged.data + outer.data[end:]
    entry = struct.pack("<QQ16s", end, len(forged.data), forged.footer.id)
    table = outer.chunk(outer.sections[ANNEXES])[:-32] + entry
    outer.write_with_chunks(Path("a"), {ANNEXES: table})
    thaw("pack", "a", "-o", "flat")
    assert "is damaged" in refused("pack", "a", "-o", "flat", *pin)
