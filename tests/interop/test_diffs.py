"""Firecracker's sparse diff files, and the chains that they make."""

import json
import os
import shutil
from pathlib import Path

import pytest

from harness import inspect, refused, thaw
from second_reader import PAGE, Snapshot, damage_page


def write_diff(path, ram, changes):
    """Writes only the changed pages, and changes `ram` to match."""
    with open(path, "wb") as file:
        file.truncate(len(ram))
        for page, byte in changes.items():
            ram[page * PAGE : (page + 1) * PAGE] = bytes([byte]) * PAGE
            os.pwrite(file.fileno(), bytes([byte]) * PAGE, page * PAGE)


@pytest.fixture
def ram(raw, snapshot):
    """Makes "diffs/two.thaw", a diff of "one.thaw", a diff of the snapshot."""
    ram = bytearray(raw.read_bytes())
    os.mkdir("diffs")
    write_diff("one", ram, {0: 1, 600: 0, 601: 2, 3500: 3, 6143: 0})
    thaw("import", "one", "--parent", snapshot, "-o", "one.thaw")
    write_diff("two", ram, {0: 0, 600: 4, 2000: 5})
    thaw("import", "two", "--parent", "one.thaw", "-o", "diffs/two.thaw")
    return ram


def exported(path):
    return thaw("export", path, "-o", "-").stdout


def test_a_hole_means_unchanged_and_written_zeros_mean_zero(ram, folder):
    assert exported("diffs/two.thaw") == ram == Snapshot(Path("diffs/two.thaw")).ram()
    facts = inspect("one.thaw")
    assert (facts["data_pages"], facts["zero_pages"], facts["inherited_pages"]) == (3, 2, 6139)
    assert facts["parent"] == str(folder / "memory.thaw") and facts["hot_pages"] == 1024
    assert facts["file_bytes"] < 2 * PAGE


def test_a_chain_is_served(ram, serve, client):
    Path("expected").write_bytes(ram)
    serve("diffs/two.thaw")
    assert client(Path("expected")).connect().wrong_pages() == 0


def test_a_chain_may_be_moved_linked_to_packed_and_flattened(ram, snapshot):
    os.mkdir("else where")
    for name in "diffs", "one.thaw", snapshot:
        shutil.move(name, "else where")
    os.symlink("else where/diffs/two.thaw", "link")
    for parent in "else where/memory.thaw", "else where/one.thaw":
        thaw("pack", parent, "-o", parent, "--compress", "lz4")
        assert exported("link") == ram
    thaw("pack", "link", "-o", "flat")
    shutil.rmtree("else where")
    assert exported("flat") == ram and inspect("flat")["parent"] is None


def test_a_missing_wrong_or_damaged_parent_is_named(ram, snapshot):
    damage_page(snapshot, 5000)
    assert b"memory.thaw is damaged" in thaw("verify", "diffs/two.thaw", status=1).stderr
    thaw("import", "one", "-o", snapshot)
    assert "diff of another snapshot" in refused("verify", "diffs/two.thaw")
    snapshot.unlink()
    assert "memory.thaw is missing" in refused("export", "diffs/two.thaw", "-o", "out")


def test_every_command_takes_parents_that_were_renamed(ram, snapshot, serve, client):
    os.rename(snapshot, "first")
    os.rename("one.thaw", "second")
    assert "--parent" in refused("verify", "diffs/two.thaw")
    assert "memory.thaw is missing" in refused("verify", "diffs/two.thaw", "--parent", "second")
    chain = "diffs/two.thaw", "--parent", "first", "--parent", "second"
    thaw("verify", *chain)
    assert thaw("export", *chain, "-o", "-").stdout == ram
    ancestors = json.loads(thaw("inspect", *chain, "--json").stdout)["ancestors"]
    assert [Path(ancestor["path"]).name for ancestor in ancestors] == ["second", "first"]
    assert "choose another name" in refused("pack", *chain, "-o", "first")
    thaw("pack", *chain, "-o", "flat")
    assert exported("flat") == ram
    Path("expected").write_bytes(ram)
    serve(*chain)
    assert client(Path("expected")).connect().wrong_pages() == 0


def test_an_orphan_is_inspected_and_says_which_parent_it_needs(ram, snapshot):
    wanted = inspect(snapshot)["ram_id"]
    snapshot.unlink()
    result = thaw("inspect", "one.thaw", "--json", status=1)
    facts = json.loads(result.stdout)
    assert facts["data_pages"] == 3 and b"memory.thaw is missing" in result.stderr
    assert [(each["ram_id"], each["found"]) for each in facts["ancestors"]] == [(wanted, False)]
    assert f"{wanted}: NOT FOUND" in thaw("inspect", "one.thaw", status=1).stdout.decode()


def test_no_output_may_replace_a_parent(ram, snapshot):
    for arguments in [
        ("import", "two", "--parent", "one.thaw"),
        ("pack", "diffs/two.thaw"),
        ("export", "diffs/two.thaw"),
    ]:
        assert "choose another name" in refused(*arguments, "-o", snapshot)
    assert exported("diffs/two.thaw") == ram


def test_a_diff_of_another_size_is_refused_and_one_without_holes_is_remarked_on(raw, snapshot):
    Path("short").write_bytes(bytes(PAGE))
    assert "give the parent" in refused("import", "short", "--parent", snapshot, "-o", "out")
    assert b"no holes" in thaw("import", raw, "--parent", snapshot, "-o", "out").stderr


def test_a_chain_has_at_most_64_snapshots():
    ram = bytearray(64 * PAGE)
    write_diff("raw", ram, {0: 1})
    thaw("import", "raw", "-o", 0)
    for page in range(1, 64):
        write_diff("raw", ram, {page: page})
        thaw("import", "raw", "--parent", page - 1, "-o", page)
    assert exported(63) == ram
    assert "at most 64" in refused("import", "raw", "--parent", 63, "-o", 64)
