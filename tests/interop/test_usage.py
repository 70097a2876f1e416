"""The command line itself, and the input that is refused before KVM is needed."""

import os
import re
import struct
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from harness import IMAGES, MONITOR, THAW, TOP, refused, thaw


def commands():
    return re.findall(r"^  ([\w-]+)  ", thaw("--help").stdout.decode(), re.MULTILINE)


def test_every_command_has_help_with_an_example_and_every_option_is_in_the_manual():
    manual = "".join(path.read_text() for path in TOP.glob("docs/*.md"))
    assert len(commands()) >= 13
    for command in commands():
        text = thaw(command, "--help").stdout.decode()
        assert f"thaw {command}" in text.partition("Example:")[2]
        assert thaw("help", command).stdout.decode() == text
        assert f"thaw {command}" in manual
        assert [option for option in re.findall(r"--[a-z-]+", text) if option not in manual] == []


def test_each_link_of_the_manual_leads_to_its_heading_or_its_test():
    for page in [TOP / "README.md", *TOP.glob("docs/*.md")]:
        for label, path, anchor in re.findall(
            r"\[([^]]+)\]\(([^)#]*)#?([^)]*)\)", page.read_text()
        ):
            text = (page.parent / path if path else page).read_text(errors="replace")
            headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in ["", *anchors], (page, path)
            assert "/test" not in path or label.replace(" ", "_") + "(" in text, (page, label)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ("melt", "no command 'melt'"),
        ("run", "--kernel is missing"),
        ("run --kernel", "--kernel needs a value"),
        ("run --kern k", "unknown option '--kern'"),
        ("run --kernel k --kernel l", "given twice"),
        ("run --kernel k --memory 512", "with a unit"),
        ("run --kernel k --memory 63M", "from 64M to 512G"),
        ("run --kernel k --memory 1T", "from 64M to 512G"),
        ("receive 4444", "write HOST:PORT"),
        ("migrate c 10.0.0.2 --plain", "write HOST:PORT"),
        ("restore s --wake-limit 0", "from 1 to 86400"),
        ("run --kernel k --cpus 0", "from 1 to 32"),
        ("run --kernel k --cpus 33", "from 1 to 32"),
        ("run --kernel k --snapshot s", "go together"),
        ("run --kernel k --snapshot - --snapshot-on x", "regular file"),
        ("restore", "SNAPSHOT is missing"),
        ("run --kernel k --net a-name-that-is-too-long", "1 to 15 bytes"),
        ("run --kernel k --net t,mac=01:00:00:00:00:01", "unicast"),
        ("run --kernel k --without serial", "balloon, rng, vsock or vmgenid"),
        ("run --kernel k --without vsock -- true", "goes through vsock"),
        ("run --kernel k" + " --disk d" * 9, "at most 8 disks"),
        ("restore a --net t,mac=02:00:00:00:00:01", "keeps its MAC"),
        ("restore a --exit-on x -- true", "ends with its command"),
        ("exec vm.sock", "COMMAND is missing"),
        ("exec vm.sock ls", "goes after --"),
        ("exec vm.sock --wait soon -- ls", "whole seconds"),
        pytest.param("exec vm.sock -- " + ("x" * 999 + " ") * 132, "128 KiB", id="long command"),
        ("balloon vm.sock 256", "has a unit"),
        ("migrate vm.sock host:4444", "give both sides a --key"),
        ("receive 127.0.0.1:4444", "give both sides a --key"),
        ("receive host:0 --plain", "is not an address"),
        ("receive in.sock --plain --key k", "leave out --key"),
        ("snapshot vm.sock -o a --parent b", "goes with --diff"),
        ("restore a --diff", "goes with --snapshot"),
        ("restore a --track-writes all", "uffd, kvm or off"),
        ("libvirt start a --name n", "restore or xml"),
        ("libvirt restore --kernel k --name n", "SNAPSHOT is missing"),
        ("libvirt xml a --name n --cpus 2", "already describes its machine"),
        ("libvirt xml a --name n/m", "slash"),
        ("restore a b", "unexpected argument 'b'"),
        ("restore a --exit-on=", "1 to 1024 bytes"),
        ("restore a --prefetch some", "hot, all or none"),
        ("restore a --record t --eager", "every first touch"),
        ("restore a --eager --prefetch none", "leave out --prefetch"),
        ("import a", "--output is missing"),
        ("import a -o b --compress gzip", "none, lz4, zstd"),
        ("pack a -o b --bad-page -1", "page number"),
        ("pack a -o b --bad-page 9-3", "page number"),
        ("verify -x a", "unknown option '-x'"),
        ("restore a -p 8080", "[ADDRESS:]PORT:GUEST_PORT"),
        ("restore a -p :8080:80", "[ADDRESS:]PORT:GUEST_PORT"),
        ("restore a -p 8080:0", "[ADDRESS:]PORT:GUEST_PORT"),
        ("restore a -p 65536:80", "[ADDRESS:]PORT:GUEST_PORT"),
        ("restore a -p ::1:8080:80", "[::1]:8080:80"),
        ("restore a -p 53:53/UDP", "only TCP"),
        ("restore a" + " -p 0:1" * 17, "at most 16 ports"),
        ("restore a --detach -- true", "leave out --detach"),
        ("run --kernel k --without vsock -p 0:1", "goes through vsock"),
        ("run --kernel k --net user,loop", "user,loopback"),
        ("run --kernel k --disk d,rw,embed", "leave out ,rw"),
        ("restore a -w /tmp", "give one after --"),
        ("run --kernel k -e A=1", "give one after --"),
        ("exec vm.sock -e =1 -- ls", "NAME=VALUE"),
        ("exec vm.sock --timeout soon -- ls", "such as 30 or 0.5"),
        ("exec vm.sock --timeout 0 -- ls", "such as 30 or 0.5"),
        ("build a", "--output is missing"),
        ("build a -o b --port 65536", "from 0 to 65535"),
        ("build a -o b --port 0 --warm-up /", "needs a port"),
        ("build a -o b --warm-up HTTP://localhost/", "such as /health"),
        ("build a -o b --warm-up POST", "'POST /path BODY'"),
        ("restore a --secret token", "NAME=FILE"),
        ("restore a --secret ../token=/dev/null", "has no slash"),
        ("restore a --secret a=/dev/null --secret a=/dev/null", "rename one"),
        ("pool a -p 0:1 --secret a=/dev/zero", "over 1 MiB"),
        ("pool a -p 0:1 --secret a=hunter2", "the secret a: No such file or directory; give"),
        ("pool a -p 0:1 -e =1", "NAME=VALUE"),
        ("pool a -p 0:1 --wake-limit 0", "from 1 to"),
        ("build a -o b --net tap0", "give --net user"),
        ("build a -o b --disk-size much", "such as 4G"),
        ("libvirt xml --kernel k --name n --net user", "is a tap"),
        ("pool a -p 0:1 --net tap0", "cannot share a tap"),
        ("pool a", "give --publish or --control"),
        ("pool a -p 0:1 --size 3 --max 2", "at least --size"),
        ("pool a -p 0:1 --max 1025", "from 1 to 1024"),
        ("pool a -p 0:1 --queue -1", "from 0 to 65536"),
        ("pool a --http 8080", "--http takes [ADDRESS:]PORT:GUEST_PORT"),
        ("pool a --http 0:1 --metrics a:b", "--metrics takes [ADDRESS:]PORT"),
        ("pool a --metrics 0", "nothing could reach"),
        ("pool a --http 0:1 --health up", "such as /healthz"),
        ("pool a --http 0:1 --idle 0", "such as 30"),
        ("pool a --http 0:1 --linger soon", "such as 0"),
        ("pool a --http 0:1 --size -1", "from 0 to 1024"),
        ("pool a --http 0:1 --console b --log-format xml", "text or json"),
        ("pool a --http 0:1 --log-format json", "needs a log"),
        ("pool a -p 0:1 --access-log b", "give --http"),
        ("pool a -p 0:1 --keep 32", "with a unit"),
        ("pool a -p 0:1 --disk d,rw", "leave out ,rw"),
        ("bench a --http /path", "such as 8080/health"),
        ("bench a --http 80/ --replay t", "give either"),
        ("bench a -- true :::", "on each side"),
        ("bench a --rate fast -- true", "such as 20"),
        ("bench a --rate 1 --strategies rewind -- true", "use standby"),
        ("bench a --arrivals f --runs 2 -- true", "leave out --rate and --runs"),
        ("bench a --disk d,rw -- true", "leave out ,rw"),
        ("bench a --net tap0 --concurrency 2 -- true", "tap%d"),
        ("bench a --exit-on x --strategies standby", "give --request"),
        ("bench a --exit-on x --request y --warm-up y", "give another"),
    ],
)
def test_a_usage_error_exits_with_2_and_says_what_is_wrong(arguments, words):
    assert words in refused(*arguments.split(), status=2)


def test_what_is_not_a_kernel_is_refused():
    Path("text").write_text("hello")
    assert "is not a kernel" in refused("run", "--kernel", "text")
    assert "is not a kernel" in refused("run", "--kernel", IMAGES / "shell.cpio")
    assert "is a program" in refused("run", "--kernel", THAW)
    assert "is a program" in refused("run", "--kernel", TOP / "build/thaw-agent")


@pytest.mark.parametrize("name", ["bzImage", "vmlinux"])
def test_a_kernel_that_is_cut_short_or_does_not_fit_is_refused(name):
    with (IMAGES / name).open("rb") as kernel:
        Path("cut").write_bytes(kernel.read(3_000_000))
    assert "truncated" in refused("run", "--kernel", "cut")
    assert "raise --memory" in refused("run", "--kernel", IMAGES / name, "--memory", "64M")
    assert "python.cpio does not fit" in refused(
        "run", "--kernel", IMAGES / name, "--memory", "96M", "--initrd", IMAGES / "python.cpio"
    )


@pytest.mark.parametrize("field", [8, 24, 32, 40], ids=["offset", "address", "file", "memory"])
def test_a_segment_that_lies_about_its_place_is_refused(field):
    kernel = bytearray(MONITOR.read_bytes())
    struct.pack_into("<Q", kernel, 64 + field, 2**64 - 16)
    Path("kernel").write_bytes(kernel)
    assert "malformed" in refused("run", "--kernel", "kernel")


def test_bad_paths_and_texts_fail_before_the_guest_starts():
    Path("file").write_text("precious")
    run = ["run", "--kernel", MONITOR]
    assert "too long" in refused(*run, "--cmdline", "x" * 2048)
    assert "check the path" in refused(*run, "--snapshot", "no/such", "--snapshot-on", "=")
    assert "is not a socket" in refused(*run, "--control", "file")
    assert "shorter" in refused(*run, "--control", "s" * 108)
    assert "nothing is listening" in refused("status", "vm.sock")
    assert Path("file").read_text() == "precious"


def test_text_stays_text_in_a_definition_and_libvirt_is_not_linked():
    text = "a'b\"c </name> &amp; ]]> \u00e9\t"
    Path("k&<").touch()
    options = ["libvirt", "xml", "--kernel", "k&<", "--cmdline", text + "\n", "--name"]
    domain = ElementTree.fromstring(thaw(*options, text.replace("/", "")).stdout)
    assert domain.findtext("name") == text.replace("/", "")
    assert domain.findtext("os/cmdline") == text + "\n"
    assert domain.findtext("os/kernel") == str(Path("k&<").resolve())
    for name in "bell\a", os.fsdecode(b"\xff"):
        assert "XML cannot hold" in refused(*options, name)
    assert b"libvirt" not in subprocess.run(["ldd", THAW], capture_output=True, check=True).stdout


@pytest.mark.parametrize("address", ["127.0.0.1:4444", ":4444", "tcp:localhost:4444"])
def test_a_network_address_does_not_become_the_name_of_a_unix_socket(address):
    assert "network address" in refused("run", "--kernel", "k", "--control", address)
    assert not Path(address).exists()


def test_run_says_of_kvm_what_the_doctor_says():
    doctor = subprocess.run([THAW, "doctor"], capture_output=True, text=True).stdout
    diagnosis = re.search("MISSING +KVM +(.*)", doctor)
    command = [THAW, "run", "--kernel", MONITOR, "--wait", "0", "--", "true"]
    said = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True).stderr
    if diagnosis:
        assert diagnosis[1] in said and "agent" not in said
    else:
        assert "no agent" in said and "AMD-V" not in said
