"""`thaw build`. tests/interop/test_images.py has how images are unpacked."""

import hashlib
import json
import re
import shutil
import signal
import subprocess
import tarfile
from pathlib import Path

import pytest

from harness import IMAGES, THAW, TOP, inspect, refused, thaw
from machines import MIB, QUICK_BOOT
from second_reader import Snapshot

pytestmark = pytest.mark.suite("build")

SMALL = ["--memory", "128M", "--cmdline", QUICK_BOOT]
NUMBERS = "".join(f"{number}\n" for number in range(1, 500001)).encode()


def test_a_static_program_is_served_with_its_images_settings_and_each_request_is_the_first(
    built, user
):
    printed = user.run(
        f"thaw pool {built.name} --publish 8080:8080 --max 1 --detach >/dev/null\n"
        + "curl -sS 127.0.0.1:8080/cgi-bin/facts\n" * 2
    )
    digest = hashlib.md5(NUMBERS[20 << 16 : 24 << 16]).hexdigest()
    assert printed == f"33 34 50 /home/web hello there more used\n{digest}  -\n" * 2


def test_the_file_holds_the_disk_and_what_a_request_reads_of_it_is_hot(built):
    facts = inspect(built)
    assert [(disk["embedded"], disk["path"]) for disk in facts["machine"]["disks"]] == [(True, "")]
    assert facts["hot_pages"] and facts["data_pages"] < facts["pages"] / 2
    disk = Snapshot(built).annexes()[-1]
    blocks = [block for block in disk.blocks() if block.offset < 32 + disk.footer.hot_bytes]
    pages = dict(page for block in blocks for page in disk.decode(block).items())
    hot = b"".join(pages[page] for page in sorted(pages))
    assert NUMBERS[20 << 16 : 24 << 16] in hot and len(hot) < MIB
    thaw("verify", built)


def test_from_a_url_only_the_files_that_are_used_are_fetched(built, nginx):
    server = nginx()
    shutil.copy(built, server.root / "app.thaw")
    (server.root / "app.thaw").chmod(0o644)
    script = "tail -n 1 numbers; id -un; pwd; echo $PATH $GREETING"
    done = thaw("restore", f"{server.url}/app.thaw", "--", "sh", "-c", script)
    assert done.stdout == b"500000\nweb\n/srv\n/usr/bin:/opt hello there\n"
    fetched = sum(int(line.split()[2]) for line in server.log.read_text().splitlines())
    assert fetched < built.stat().st_size * 0.9


@pytest.fixture
def flat(folder, monkeypatch):
    """A folder with a shell. The build's own files go in `work`."""
    with tarfile.open(IMAGES / "static.tar") as saved:
        (layer,) = json.load(saved.extractfile("manifest.json"))[0]["Layers"]
        files = tarfile.open(fileobj=saved.extractfile(layer))
        Path("root/bin").mkdir(parents=True)
        Path("root/bin/sh").write_bytes(files.extractfile("usr/bin/busybox").read())
    Path("root/bin/sh").chmod(0o755)
    Path("work").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder / "work"))
    yield "root"
    assert not list(Path("work").iterdir())


def test_a_folder_has_no_port_and_is_saved_after_its_command(flat):
    script = "echo once >>/note; echo warm"
    done = thaw("build", flat, "-o", "a", *SMALL, "--", "sh", "-c", script)
    assert done.stdout == b"warm\n" and b"wrote a" in done.stderr
    shutil.rmtree(flat)
    assert thaw("restore", "a", "--", "sh", "-c", "cat /note").stdout == b"once\n"


def test_a_program_that_dies_or_never_listens_is_shown_by_its_last_output(flat):
    image = IMAGES / "static.tar"
    said = thaw("build", image, "-o", "a", *SMALL, "-e", "PATH=/none", status=1).stderr.decode()
    assert "cannot run 'httpd'" in said and "exited with status 127" in said
    assert "powered off before" in said
    options = ["--port", 81, "--wait", 1, "--", "sh", "-c", "echo no luck >/dev/console"]
    said = thaw("build", flat, "-o", "a", *SMALL, *options, status=1).stderr.decode()
    assert "nothing has listened on the guest's port 81" in said and "no luck" in said
    assert not Path("a").exists()


def test_a_build_that_is_interrupted_leaves_nothing(flat):
    assert "the image" in refused("build", f"{flat}/bin/sh", "-o", f"{flat}/bin/sh")
    with subprocess.Popen([THAW, "build", flat, "-o", "a"], stderr=subprocess.PIPE) as build:
        assert b"unpacking" in build.stderr.readline()
        build.terminate()
        build.stderr.read()  # until its tools have gone too
    assert build.returncode == -signal.SIGTERM and not Path("a").exists()


@pytest.mark.parametrize("function", ["orders", "search"], ids=["Python", "Node.js"])
def test_the_readmes_two_commands_serve_a_function(user, function):
    shutil.copy(IMAGES / f"{function}.tar", user.home / "app.tar")
    readme = (TOP / "README.md").read_text()
    build, pool = re.search(r"```sh\n(thaw .*)\n(thaw .*)", readme).groups()
    printed = user.run(
        f"""{build} --memory 256M --cmdline '{QUICK_BOOT}' --wait 600
        {pool} --size 1 --detach >/dev/null
        curl -sS '127.0.0.1:8080/run?seed=7'"""
    )
    answer = json.loads(printed)  # which the function has checked against the host's
    assert (answer["function"], answer["seed"], len(answer["digest"])) == (function, "7", 32)
