"""Reads and runs the commands of the manual."""

import os
import re
import subprocess

import pytest

from harness import TIME_LIMIT, TOP

BLOCK = re.compile(r"(?:<!-- not run: (.+) -->\n)? *```sh\n((?:.*\n)*?) *```")

SET_UP = """
sudo() { "$@"; }
USER=root
export XDG_RUNTIME_DIR=/run
mount -t tmpfs run /run
ip link set lo up
"""


def guides():
    """The pages in the README's table of guides."""
    table = (TOP / "README.md").read_text().partition("| Guides |")[2].partition("\n\n")[0]
    return re.findall(r"\((docs/.*?)\)", table)


def script_of(page, having=None):
    """Its blocks of commands, less those that say why they cannot be run."""
    blocks = BLOCK.findall((TOP / page).read_text())
    return "".join(commands for excuse, commands in blocks if excuse in ("", f"needs {having}"))


def follow(page, folder, network=("--net",), having=None, **variables):
    """Runs a page as root of its own namespaces, which end whatever it leaves running."""
    if os.geteuid():
        pytest.skip("the namespaces for the manual's commands take root")
    (folder / "build").symlink_to(TOP / "build")
    script = script_of(page, having)
    done = subprocess.run(
        ["unshare", "--mount", *network, "--pid", "--mount-proc", "--kill-child", "bash", "-ec"]
        + [SET_UP + script if network else script],
        cwd=folder,
        env={**os.environ, "PATH": f"{TOP}/build:{os.environ['PATH']}:/usr/sbin", **variables},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=TIME_LIMIT * script.count("thaw "),
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    return done.stdout
