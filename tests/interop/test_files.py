"""The commands that work on files, checked with a second reader of the format."""

import os
import random
import resource
import signal
import subprocess
from pathlib import Path

import pytest

from harness import THAW, TIME_LIMIT, inspect, refused, thaw
from second_reader import PAGE, Snapshot, damage_page

RAW, SNAPSHOT, OUT = Path("my ram.raw"), Path("my ram.thaw"), Path("out")
PAGES = 5003


@pytest.fixture
def ram():
    """Imports random pages, then text, then zeros, then one last byte."""
    text = b"".join(b"%d bottles " % i for i in range(400_000))
    data = random.Random(1).randbytes(400 * PAGE) + text[: 1200 * PAGE]
    data = data.ljust(PAGES * PAGE - 1, b"\0") + b"!"
    RAW.write_bytes(data)
    thaw("import", RAW, "-o", SNAPSHOT)
    return data


@pytest.mark.parametrize("codec", ["none", "lz4", "ZSTD"])
def test_export_and_the_second_reader_give_back_what_was_imported(ram, codec):
    thaw("import", RAW, "-o", SNAPSHOT, f"--compress={codec}")
    thaw("export", SNAPSHOT, "-o", OUT)
    assert OUT.read_bytes() == ram
    assert OUT.stat().st_blocks * 512 < len(ram) / 2
    assert Snapshot(SNAPSHOT).ram() == ram
    assert inspect(SNAPSHOT)["compression"][codec.lower()] >= 1201
    assert b": ok" in thaw("verify", SNAPSHOT).stdout


def test_inspect_counts_pages(ram):
    facts = inspect(SNAPSHOT)
    assert (facts["pages"], facts["data_pages"], facts["zero_pages"]) == (PAGES, 1601, PAGES - 1601)
    assert (facts["ram_bytes"], facts["file_bytes"]) == (len(ram), SNAPSHOT.stat().st_size)
    assert facts["id"] == Snapshot(SNAPSHOT).footer.id.hex()
    assert facts["machine"] is None
    assert b"1601 pages" in thaw("inspect", SNAPSHOT).stdout


def test_snapshots_and_images_can_go_to_a_pipe(ram):
    assert thaw("import", RAW, "-o", "-").stdout == SNAPSHOT.read_bytes()
    assert thaw("export", SNAPSHOT, "-o", "/dev/stdout").stdout == ram


def test_outputs_are_private_and_follow_links(ram):
    OUT.write_text("old")
    OUT.chmod(0o666)
    Path("link").symlink_to(OUT)
    thaw("export", SNAPSHOT, "-o", "link", umask=0)
    assert Path("link").is_symlink() and OUT.read_bytes() == ram
    assert OUT.stat().st_mode & 0o777 == SNAPSHOT.stat().st_mode & 0o777 == 0o600


def test_pack_builds_a_hot_set_from_several_traces_and_later_keeps_it(ram):
    Path("one").write_text("900 r\n905 w\n")
    Path("two").write_bytes(b"\xef\xbb\xbf# from Windows\r\n4000 R\r\n")
    thaw("pack", SNAPSHOT, "-o", SNAPSHOT, "--trace", "one", "--trace", "two")
    thaw("pack", SNAPSHOT, "-o", OUT, "--compress", "none")
    for path in SNAPSHOT, OUT:
        assert Snapshot(path).hot_pages() == [*range(900, 906), 4000]
        assert Snapshot(path).ram() == ram
    assert inspect(SNAPSHOT)["compression"]["lz4"] == 6


def test_bad_pages_stay_bad_and_never_become_silent_zeros(ram):
    thaw("pack", SNAPSHOT, "-o", SNAPSHOT, "--bad-page", "62-65", "--bad-page", "0xfa0")
    thaw("pack", SNAPSHOT, "-o", SNAPSHOT)
    assert Snapshot(SNAPSHOT).bad_pages() == [62, 63, 64, 65, 4000]
    assert inspect(SNAPSHOT)["bad_ranges"] == [
        {"first": 62, "count": 4},
        {"first": 4000, "count": 1},
    ]
    assert b"5 pages: 62-65, 4000" in thaw("verify", SNAPSHOT).stdout

    assert "page 62" in refused("export", SNAPSHOT, "-o", OUT) and not OUT.exists()
    assert b"5 bad" in thaw("export", SNAPSHOT, "-o", OUT, "--salvage").stderr
    assert OUT.read_bytes() == ram[: 62 * PAGE] + bytes(4 * PAGE) + ram[66 * PAGE :]
    assert f"pages 0 to {PAGES - 1}" in refused("pack", SNAPSHOT, "-o", OUT, "--bad-page", PAGES)


def test_damage_is_listed_and_the_rest_can_be_salvaged(ram):
    lost = damage_page(SNAPSHOT, 1000)
    assert b"damaged: 16 pages: 992-1007" in thaw("verify", SNAPSHOT, status=1).stdout
    assert "--salvage" in refused("pack", SNAPSHOT, "-o", OUT) and not OUT.exists()
    thaw("pack", SNAPSHOT, "-o", OUT, "--salvage")
    thaw("verify", OUT)
    assert Snapshot(OUT).bad_pages() == lost


def test_pack_mends_damaged_metadata(ram):
    data = bytearray(SNAPSHOT.read_bytes())
    data[-300] ^= 1
    OUT.write_bytes(data)
    assert "no page is lost" in refused("verify", OUT)
    thaw("pack", OUT, "-o", OUT)
    assert OUT.read_bytes() == SNAPSHOT.read_bytes()


@pytest.mark.parametrize(
    "command",
    [["inspect"], ["verify"], ["restore"], ["export", "-o", OUT], ["pack", "-o", OUT]],
    ids=lambda command: command[0],
)
def test_what_is_not_a_snapshot_is_refused_with_a_remedy(ram, command):
    Path("empty").touch()
    Path("cut").write_bytes(SNAPSHOT.read_bytes()[:-1000])
    os.mkfifo("pipe")
    for path, words in [
        (RAW, "thaw import"),
        ("cut", "truncated"),
        ("empty", "is empty"),
        ("missing", "check the path"),
        (".", "name a file"),
        ("pipe", "save it to a file"),
    ]:
        assert words in refused(*command, path)
    assert not OUT.exists()


def test_ram_alone_cannot_be_resumed(ram):
    assert "holds only RAM" in refused("restore", SNAPSHOT)


@pytest.mark.parametrize(
    "size, words",
    [(0, "whole pages"), (PAGE + 1, "whole pages"), (2**42 + PAGE, "limit of 4 TiB")],
)
def test_what_is_not_a_raw_image_is_refused(size, words):
    RAW.touch()
    os.truncate(RAW, size)
    assert words in refused("import", RAW, "-o", OUT)


def test_a_limit_on_file_size_is_named(ram):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (PAGE, PAGE))

    assert "ulimit -f" in refused("import", RAW, "-o", OUT, preexec_fn=limit)


def test_a_long_job_shows_progress_on_a_terminal_and_leaves_nothing_if_killed(folder):
    RAW.write_bytes(b"x")
    os.truncate(RAW, 2**42)
    OUT.write_text("precious")
    terminal, other_end = os.openpty()
    with subprocess.Popen([THAW, "import", RAW, "-o", OUT], stderr=other_end) as job:
        os.close(other_end)
        shown = os.read(terminal, 100)
        job.kill()
        assert job.wait(TIME_LIMIT) == -signal.SIGKILL
    assert b"%" in shown
    assert set(Path().iterdir()) == {RAW, OUT} and OUT.read_text() == "precious"
