"""Guests that are pinned to a digest, or come from a registry, and a pool's confinement."""

import contextlib
import json
import os
import re
from pathlib import Path

import pytest

from harness import PLAIN_THAW, TOP, inspect, ready_for, refused, thaw
from machines import MIB, wait_for
from registries import LOGIN, Gate
from second_reader import PAGE, Snapshot, forge_page

pytestmark = pytest.mark.suite("sandboxes")

DATA = 16 * MIB


@pytest.fixture
def saved(monitor):
    machine = monitor()
    machine.ask("f", DATA, 4 * MIB, 0)
    machine.ask("k")
    thaw("pack", machine.save("a"), "-o", "a", "--compress", "none")
    return Path("a")


@pytest.mark.parametrize("way", ["--private", "--share", "filled", "--eager"])
def test_a_forged_page_is_a_machine_check_under_a_pin_whatever_was_cached(saved, start, way):
    pin = ["--digest", inspect(saved)["digest"]]
    forge_page(saved, DATA // PAGE)
    options = ready_for(way, saved)
    assert start("restore", saved, *options).ask("r", DATA) == DATA + 1
    if way == "filled":
        thaw("cache", "--fill", saved, *pin, status=1)
    machine = start("restore", saved, *options, *pin)
    assert machine.ask("r", DATA) == ("machine check", DATA)
    assert machine.ask("r", DATA + MIB) == DATA + MIB


def test_a_pin_holds_for_the_machine_and_for_the_guests_diffs(saved, start):
    pin, snapshot = ["--digest", inspect(saved)["digest"]], Snapshot(saved)
    records = snapshot.records()
    records["clock", 0][0] ^= 1
    snapshot.write_with_records(Path("b"), records)
    assert "its machine's state" in refused("restore", "b", *pin)

    thaw("cache", "--fill", saved, *pin)
    machine = start("restore", saved, *pin)
    machine.ask("w", DATA + MIB, 5)
    assert machine.stats()["cache"] == "filled"
    thaw("snapshot", machine.control, "-o", "diff", "--diff")
    digest = Snapshot(Path("diff")).digest()
    forge_page(saved, DATA // PAGE)
    machine = start("restore", "diff", "--digest", digest, "--private")
    assert machine.ask("r", DATA + MIB) == 5 and machine.ask("r", DATA) == ("machine check", DATA)


def test_a_pinned_checkpoint_keeps_no_disk_that_was_not_checked(monitor, start):
    Path("disk").write_bytes(b"d" * MIB)
    pin = ["--digest", inspect(monitor("--disk", "disk,cow,embed").save("a"))["digest"]]
    loose, pinned = start("restore", "a"), start("restore", "a", *pin)
    assert loose.ask("r", DATA) == pinned.ask("r", DATA)
    assert "no pin has checked" in refused("rewind", loose.control, "--to", "a", *pin)
    thaw("rewind", pinned.control, "--to", "a", *pin)


def test_a_pool_runs_and_reloads_from_a_registry_whose_tokens_expire(servers, registry, start):
    with contextlib.closing(Gate(registry())) as gate:
        direct = f"{gate.registry.url}/app"
        reference = thaw("push", servers, direct).stdout.decode().strip()
        thaw("restore", reference, "--snapshot", "new", "--", "touch", "/tmp/new")
        newer = thaw("push", "new", direct).stdout.decode().strip()
        thaw("cache", "--fetched", "--clear")
        gate.token_uses, gate.link_uses = 5, 5
        logins = Path(os.environ["HOME"], ".docker/config.json")
        logins.parent.mkdir()
        logins.write_text(json.dumps({"auths": {gate.host: {"auth": LOGIN}}}))
        reference, newer = (at.replace(gate.registry.url, gate.url) for at in (reference, newer))
        pool = start("pool", reference, "--max", 1, "--private")
        assert pool.run("ls /tmp") == "index.html"
        assert "--digest" in refused("reload", pool.control, "new")
        thaw("reload", pool.control, newer)
        assert pool.run("ls /tmp") == "index.html\nnew"
        wait_for(pool, served=2, failed=0, lost=0)
        pool.stop()
        assert gate.tokens > 2 and not gate.leaks


@pytest.mark.parametrize("is_confined", [True, False])
@pytest.mark.also("old-kernel", is_confined=[True])
def test_a_pools_guest_reaches_no_file_and_cannot_change_the_cache(
    servers, start, is_confined
):
    assert re.search(r"ok +Landlock", thaw("doctor").stdout.decode())
    Path("private").write_text("hush")
    environment = {**os.environ, "LD_PRELOAD": TOP / "build/intruder.so"}
    options = ["--max", 1] + ["--no-seccomp"] * (not is_confined)
    pool = start("pool", servers, *options, program=PLAIN_THAW, env=environment)
    assert pool.run("echo served") == "served"
    deeds = re.findall(r"intruder (\w+): (.*)", pool.errors.read_text())
    possible = {deed for verb, deed in deeds if verb == "can"}
    assert len({deed for _, deed in deeds}) == 10
    assert len(possible) == 9 if not is_confined else possible == {"use KVM"}
    assert "write to the cache" not in possible
