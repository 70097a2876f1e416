"""How a guest's program is stopped, and what thaw makes of its end."""

import hashlib
import json
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

from harness import IMAGES, TOP, thaw
from machines import boot_arguments

pytestmark = pytest.mark.suite("wake")

# It does as its first line of input says.
PROGRAM = ["/bin/busybox", "sh", "-c", 'echo ready; read -r line; eval "$line"']
WAIT = "echo wait''ing; while :; do sleep 0.1; done"
HANDLER = "sleep 1; echo fini''shed"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Of an image whose STOPSIGNAL is SIGUSR1, and which has no /bin/sh for its hook."""
    folder = tmp_path_factory.mktemp("ends")
    with tarfile.open(IMAGES / "static.tar") as archive:
        archive.extractall(folder / "image")
    (manifest,) = json.loads((folder / "image/manifest.json").read_text())
    config = json.loads((folder / "image" / manifest["Config"]).read_text())
    config["config"] = {"StopSignal": "sigusr1", "Cmd": PROGRAM}
    manifest["Config"] = f"{hashlib.sha256(json.dumps(config).encode()).hexdigest()}.json"
    (folder / "image" / manifest["Config"]).write_text(json.dumps(config))
    (folder / "image/manifest.json").write_text(json.dumps([manifest]))
    options = ["--disk", "disk", "--stop-timeout", "20", "--on-wake", "touch  /tmp/a /tmp/b\r"]
    subprocess.run([TOP / "images/make-guest", "image", "boot", *options], cwd=folder, check=True)
    shutil.rmtree(folder / "image")
    arguments = [*boot_arguments(folder / "boot"), "--disk", f"{folder}/disk,cow"]
    thaw(*arguments, "--snapshot", folder / "a", "--", "rm", "/bin/sh")
    return folder / "a"


def test_a_hook_needs_no_shell(saved):
    assert thaw("restore", saved, "--", "ls", "/tmp").stdout == b"a\nb\n"


@pytest.mark.parametrize(
    "line, status, words",
    [("exit 0", 0, ""), ("exit 3", 3, ""), ("kill -SEGV $$", 139, "killed by signal 11")],
)
def test_thaw_exits_as_the_program_does(saved, line, status, words):
    said = thaw("restore", saved, input=f"{line}\n".encode(), status=status).stderr.decode()
    assert words in said and bool(said) == bool(words)


def test_a_hidden_consoles_program_is_reported(saved):
    said = thaw("restore", saved, "--console", "log", input=b"exit 3\n", status=3).stderr
    assert b"exited with status 3" in said and "status 3" in Path("log").read_text()


@pytest.mark.parametrize(
    "line, status",
    [
        (f'trap "{HANDLER}; exit 0" USR1; trap "exit 9" TERM HUP; {WAIT}', 0),
        (f'trap "{HANDLER}; exit 4" USR1; {WAIT}', 4),
        (f'(trap "{HANDLER}; exit" TERM; {WAIT}); true', 0),
    ],
    ids=["its own signal", "a handler that fails", "under a shell that dies at once"],
)
def test_the_power_button_lets_a_handler_finish(saved, start, line, status):
    machine = start("restore", saved)
    machine.send(f"{line}\n")
    machine.expect("waiting")
    machine.qmp().call("system_powerdown")
    machine.expect("finished")
    assert machine.finish(status) == ""


def test_a_program_that_does_not_stop_is_killed_and_thaw_says_so(saved, start):
    machine = start("restore", saved)
    machine.send(f"trap '' USR1 TERM; {WAIT}\n")
    machine.expect("waiting")
    machine.qmp().call("system_powerdown")
    assert "killed by signal 9" in machine.finish(137)
