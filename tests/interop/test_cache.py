"""`thaw cache --fill`, as a command."""

import os
import pty
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import THAW, TIME_LIMIT, refused, thaw
from second_reader import damage_page


def test_a_fill_is_kept_until_it_is_cleared_and_a_copy_is_another_snapshot(snapshot):
    for _ in range(2):
        done = thaw("cache", "--fill", snapshot)
        assert b"20 MiB, of which" in done.stderr
        assert b"snapshots: 1, in use: 0, filled: 1" in done.stdout
    shutil.copy(snapshot, "a copy")
    assert b"filled: 2" in thaw("cache", "--fill", "a copy").stdout
    assert b"filled: 1" in thaw("cache", "--clear", "--fill", snapshot).stdout
    assert b": 0 bytes of" in thaw("cache", "--clear").stdout


def test_a_slow_fill_shows_a_bar_on_a_terminal(snapshot, proxy):
    thaw("pack", snapshot, "-o", proxy.root / snapshot, "--compress", "none")
    (proxy.root / snapshot).chmod(0o644)
    proxy.round_trip_s = 0.3
    screen, terminal = pty.openpty()
    url = f"{proxy.url}/{snapshot}"
    subprocess.run([THAW, "cache", "--fill", url], stderr=terminal, timeout=TIME_LIMIT, check=True)
    assert b"filling: [#" in os.read(screen, 65536)
    os.close(screen)
    os.close(terminal)


def test_what_goes_wrong_is_named(snapshot, raw, monkeypatch):
    assert "not a thaw snapshot" in refused("cache", "--fill", raw)
    assert "leave out --fetched" in refused("cache", "--fill", snapshot, "--fetched", status=2)
    assert "no user 'no one'" in refused("cache", "--user", "no one")
    damage_page(snapshot, 5000)
    assert b"16 damaged pages" in thaw("cache", "--fill", snapshot, status=1).stderr
    monkeypatch.setenv("THAW_SHARE_LIMIT", "10m")
    assert "raise THAW_SHARE_LIMIT (now 10 MiB)" in refused("cache", "--fill", snapshot)


def test_root_fills_the_cache_of_a_user_who_cannot_read_the_file(snapshot, share_folder):
    if os.geteuid():
        pytest.skip("acting as another user takes root")
    snapshot.chmod(0o600)
    shutil.chown(share_folder, "nobody")
    assert b"filled: 1" in thaw("cache", "--user", "nobody", "--fill", snapshot).stdout
    assert {path.owner() for path in Path(share_folder).iterdir()} == {"nobody"}
