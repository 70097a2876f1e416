"""Snapshots that a release wrote, in a folder for each format version. They are never made anew."""

import hashlib
from pathlib import Path

import pytest

from harness import FIXTURES, inspect, thaw
from second_reader import Snapshot


@pytest.mark.parametrize(
    "name, ram_sha256, bad_pages, hot_pages, machine",
    [
        ("1/plain", "0f96a8c2f54e432d", 0, 0, None),
        ("1/compressed", "02bea6f4ecdb5a5b", 0, 2, None),
        ("1/bad-pages", "68f0e5d9d49aa399", 2, 2, None),
        ("1/diff", "5531f8c62fc86d3b", 0, 2, None),
        ("1/broad-hot-set", "0f96a8c2f54e432d", 0, 3, None),
        ("1/machine", "c5d5fb000c9b5f25", 0, 0, {"vcpus": 1, "tsc_khz": 2095998}),
        ("1/devices", "c960482b2e3e121a", 0, 6, {"vcpus": 1, "tsc_khz": 2599998}),
    ],
)
def test_a_snapshot_of_a_release_opens_whole(name, ram_sha256, bad_pages, hot_pages, machine):
    path = FIXTURES / f"{name}.thaw"
    thaw("verify", path)
    ram, facts = thaw("export", path, "--salvage", "-o", "-").stdout, inspect(path)
    assert hashlib.sha256(ram).hexdigest().startswith(ram_sha256)
    assert (facts["bad_pages"], facts["hot_pages"]) == (bad_pages, hot_pages)
    assert (facts["machine"] and {key: facts["machine"][key] for key in machine}) == machine


def test_an_embedded_disk_opens_whole_from_its_snapshot_and_through_a_diff():
    thaw("verify", FIXTURES / "1/embedded-diff.thaw")
    thaw("pack", FIXTURES / "1/embedded-diff.thaw", "-o", "flat")
    for path in FIXTURES / "1/embedded.thaw", FIXTURES / "1/embedded-diff.thaw", Path("flat"):
        assert inspect(path)["machine"]["disks"][0]["embedded"]
        assert Snapshot(path).footer.required & 4
        assert Snapshot(path).annexes()[-1].ram() == b"d" * 2**19 + bytes(2**19)


@pytest.mark.parametrize(
    "name, digest",
    [
        ("sealed", "9761d8e025a6d2fc11e12660e4951e6396d7760dc66f404e3042ddc98dfecfd5"),
        ("sealed-diff", "3a5b711493fa2f6d4830ed5916fc0269c850e935536aa465988955d806082356"),
    ],
)
def test_a_digest_stays_what_it_was(name, digest):
    path = FIXTURES / f"1/{name}.thaw"
    thaw("verify", path, "--digest", digest)
    assert Snapshot(path).footer.optional & 2 and Snapshot(path).digest() == f"sha256:{digest}"
