"""`thaw build`. tests/interop/test_images.py has how images are unpacked."""

import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import tarfile
from pathlib import Path

import pytest

from harness import IMAGES, PLAIN_THAW, THAW, TOP, inspect, refused, thaw, wait_until
from machines import MIB, QUICK_BOOT
from second_reader import Snapshot

pytestmark = pytest.mark.suite("build")

SMALL = ["--memory", "128M", "--cmdline", QUICK_BOOT]
LOADED_LIBRARIES = ["archive.so.13", "ext2fs.so.2", "gnutls.so.30", "nettle.so.8"]
README = re.search(r"```sh\n(thaw .*)\n(thaw .*)", (TOP / "README.md").read_text())
NUMBERS = "".join(f"{number}\n" for number in range(1, 500001)).encode()

# It is not ready the first three times.
TAKE = """#!/bin/sh
digest=$(head -c $CONTENT_LENGTH | md5sum)
for status in 502 503 504; do
    mkdir /$status 2>/dev/null && exec printf 'Status: %s Wait\\r\\n\\r\\n' $status
done
echo $REQUEST_METHOD $CONTENT_TYPE $digest >>/log
printf 'Content-Type: text/plain\\r\\n\\r\\n'
"""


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


@pytest.fixture
def bare_root(folder):
    """Returns how to run the tarball's thaw with no network, in a root with only its libraries."""
    if os.geteuid():
        pytest.skip("changing the root takes root")
    (tarball,) = TOP.glob("build/thaw-*.tar.zst")
    for name in "any where", "dev", "proc", "var/tmp":
        Path("bare", name).mkdir(parents=True)
    subprocess.run(["tar", "-xf", tarball, "-C", "bare/any where", "--strip=1"], check=True)
    loaded = [f"/usr/lib/x86_64-linux-gnu/lib{name}" for name in LOADED_LIBRARIES]
    needed = subprocess.check_output(["ldd", PLAIN_THAW, *loaded], text=True)
    libraries = {*loaded, *re.findall(r"(/\S+) \(0x", needed)}
    subprocess.run(["cp", "--parents", "-L", *libraries, "bare"], check=True)
    script = 'mount --rbind /dev bare/dev; mount --rbind /proc bare/proc; exec chroot bare "$@"'
    return ["--mount", "--net", "env", "-i", "sh", "-ec", script, "-", "/any where/bin/thaw"]


def test_the_tarball_alone_builds_a_folder_which_is_saved_after_its_command(flat, bare_root):
    script = "echo once >>/note; echo warm"
    Path(flat).rename("bare/root")
    build = ["build", "root", "-o", "a", *SMALL, "--", "sh", "-c", script]
    done = thaw(*bare_root, *build, program="unshare")
    assert done.stdout == b"warm\n" and b"wrote a" in done.stderr
    assert not os.listdir("bare/var/tmp")
    shutil.rmtree("bare/root")
    assert thaw("restore", "bare/a", "--", "sh", "-c", "cat /note").stdout == b"once\n"


def test_a_warm_up_posts_and_waits_out_a_proxy_and_the_build_names_what_is_not_safe(flat):
    Path("root/bin/busybox").symlink_to("sh")
    Path("root/www/cgi-bin").mkdir(parents=True)
    Path("root/www/cgi-bin/take").write_text(TAKE)
    Path("root/www/cgi-bin/take").chmod(0o755)
    Path("root/etc/thaw/wake.d").mkdir(parents=True)
    Path("root/etc/thaw/wake.d/forgotten").write_text("#!/bin/sh\n")
    Path("a body").write_bytes(b" [" + NUMBERS[: MIB // 2])
    requests = ["post /cgi-bin/take @a body", "POST  /cgi-bin/take a=b c\r"]
    options = ["--port", 80, "--on-wake", "echo woke >>/log", "--no-reseed", *SMALL]
    options += [f"--warm-up={request}" for request in requests]
    done = thaw("build", flat, "-o", "a", *options, "--", "busybox", "httpd", "-h", "/www")
    *_, program, hook = done.stderr.decode().splitlines()
    assert "not made safe: busybox (1 process)" in program and "forgotten is not exec" in hook
    script = "cat /log; echo $NODE_OPTIONS$OPENSSL_CONF"
    digests = [hashlib.md5(body).hexdigest() for body in (Path("a body").read_bytes(), b"a=b c")]
    assert thaw("restore", "a", "--", "sh", "-c", script).stdout.decode().splitlines() == [
        f"POST application/json {digests[0]} -",
        f"POST application/x-www-form-urlencoded {digests[1]} -",
        "woke",
        "",
    ]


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
    with subprocess.Popen([THAW, "build", flat, "-o", "a"], stderr=subprocess.PIPE) as build:
        assert any(b"booting" in line for line in build.stderr) and os.listdir("work")
        build.kill()
        build.stderr.read()
    wait_until(lambda: not os.listdir("work"))


@pytest.fixture(scope="module", params=["orders", "search"], ids=["Python", "Node.js"])
def function(request, user):
    """Built by the first of the README's two commands."""
    shutil.copy(IMAGES / f"{request.param}.tar", user.home / "app.tar")
    user.run(f"{README[1]} --memory 256M --cmdline '{QUICK_BOOT}' --wait 600 2>said")
    return request.param


def test_the_readmes_two_commands_serve_a_function(user, function):
    printed = user.run(
        f"""{README[2]} --size 1 --detach >/dev/null
        curl -sS '127.0.0.1:8080/run?seed=7'"""
    )
    answer = json.loads(printed)  # which the function has checked against the host's
    assert (answer["function"], answer["seed"], len(answer["digest"])) == (function, "7", 32)
    last = (user.home / "said").read_text().splitlines()[-1]
    assert re.fullmatch(r"thaw: made safe: (python3 \(Python|node \(Node.js), 1 process\)", last)


def test_each_generator_of_a_runtime_is_fresh_in_each_clone(user, function):
    program = {"orders": ("python3", "draw.py"), "search": ("node", "draw.js")}[function]
    script = """cat >/tmp/$1; $0 /tmp/$1 >/tmp/log 2>&1 &
        until [ -e /tmp/answer ]; do kill -0 $! || [ -e /tmp/answer ] || exit; sleep 1; done
        [ $0 = node ] || wait $!"""
    options = ["-e", "NODE_OPTIONS=--max-old-space-size=64", "--snapshot", "a", "--diff"]
    command = ["--", "sh", "-c", script, *program]
    source = (TOP / "tests/vm/guests" / program[1]).read_bytes()
    thaw("restore", user.home / "app.thaw", *options, *command, input=source)
    ask = ["--", "sh", "-c", "echo >/tmp/ask; cat /tmp/answer"]
    one = json.loads(thaw("restore", "a", "-e", "WORD=1=\u00e9", *ask).stdout)
    two = json.loads(thaw("restore", "a", "-e", "WORD=", *ask).stdout)
    assert [name for name, value in one["fresh"].items() if value == two["fresh"][name]] == []
    assert one["same"] == two["same"] and all(one["same"].values())
    assert (one["variable"], two["variable"]) == ("1=\u00e9", "")
