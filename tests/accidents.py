"""Ways to stop a command that is writing a file, at one point after another."""

import itertools
import os
from pathlib import Path

from second_reader import PAGE

OLD = b"precious"

# What it takes to write a file and give it its name.
CALLS = ["pwrite64", "ftruncate", "fchmod", "fsync", "linkat", "renameat"]


def killer(call, number):
    """Goes before a command, which then gets SIGKILL as any thread makes that call so often."""
    injection = f"inject={call}:signal=KILL:when={number}"
    return ["strace", "-f", "-o", "/dev/null", "-e", f"trace={call}", "-e", injection]


def kill_everywhere(attempt, outputs, is_whole, old=OLD, calls=CALLS):
    """`attempt` is given such a prefix, and says whether the command survived."""
    folder, kills = outputs[0].parent, 0
    for call in calls:
        for power in itertools.count():
            for path in folder.iterdir():
                path.unlink()
            for path in outputs:
                path.write_bytes(old)
            survived = attempt(killer(call, 2**power))
            for path in folder.iterdir():
                kept = path in outputs and path.read_bytes() == old and not survived
                assert kept or is_whole(path), (call, 2**power, path)
            assert all(map(Path.exists, outputs))
            if survived:
                assert power, f"it never calls {call}"
                break
            kills += 1
    assert kills > len(calls)


def fill_everywhere(attempt, output, is_whole, old=OLD):
    """Gives it more and more room. `attempt` returns its complaint, or nothing if it succeeds."""
    filler, failures = output.with_name("filler"), 0
    output.write_bytes(old)
    size = os.statvfs(output).f_bavail * PAGE
    for free_pages in range(size // PAGE):
        if free_pages > 4 and free_pages % (2 ** (free_pages.bit_length() - 2)):
            continue
        filler.write_bytes(bytes(size - free_pages * PAGE))
        complaint = attempt()
        assert set(output.parent.iterdir()) == {output, filler}
        if not complaint:
            break
        assert "free some space" in complaint and output.read_bytes() == old
        failures += 1
    assert failures and not complaint and is_whole(output)
