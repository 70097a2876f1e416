"""The commands of the tutorial and of the other guides work as they are printed."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import inspect, thaw
from manual import follow, guides
from second_reader import PAGE

pytestmark = pytest.mark.suite("manual")

ANSWER = r'"\w+": \d+'  # a category of the demo's catalogue, and its sales

# What each page's commands must print. test_libvirt.py follows its guide, test_build.py that on
# images and test_programs.py those on deploying and operating. The one on installing changes the
# host.
PRINTED = {
    "docs/usage.md": ['"demand_faults"', "DONE"],
    "docs/cache.md": [],
    "docs/guests.md": ["hello\n", "Linux thaw", "nobody hi /tmp"],
    "docs/pools.md": [ANSWER, '"matches"', '"served"', '"pages_kept"'],
    "docs/sandboxes.md": ["sorted\n/tmp/sorted\n", r"two +guest +running .* fork of box"],
    "docs/devices.md": ["hello\nhello\nhello\n"],
    "docs/changes.md": [ANSWER],
    "docs/migration.md": [ANSWER],
    "docs/remote.md": [ANSWER],
    "docs/registries.md": [rf"(?s)({ANSWER}.*){{2}}Signature verified.*{ANSWER}"],
    "docs/serve.md": [],
    "docs/bench.md": ["mmap", "exact"],
}


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The folder in which the tutorial's commands have run."""
    folder = tmp_path_factory.mktemp("tutorial")
    printed = follow("docs/tutorial.md", folder, THAW_SHARE_DIR="/run/thaw")
    (folder / "printed").write_text(printed)
    return folder


def test_the_tutorial_leads_to_an_answer_and_a_hot_set(tutorial):
    assert re.search(ANSWER, (tutorial / "printed").read_text())
    assert inspect(tutorial / "demo.thaw")["hot_pages"]


def test_a_new_request_gets_the_same_answer_from_a_small_part_of_that_snapshot(tutorial, start):
    """Both come on the console. The tutorial's hot set also has all that it takes to run `ask`."""
    path = "console.thaw"
    recording = ["--record", "trace", "--exit-on", "DONE"]
    thaw("restore", tutorial / "demo.thaw", *recording, input=b"search lamp\n")
    thaw("pack", tutorial / "demo.thaw", "-o", path, "--trace", "trace")
    machine = start("restore", path)
    machine.send("report 7\n")
    assert machine.expect(r"(\{.*\}) DONE")[1].decode() in (tutorial / "printed").read_text()
    stats = machine.stats()
    assert stats["pages_prefetched"] > 0 and stats["cache"] == "none"
    assert stats["pages_copied"] < inspect(path)["data_pages"] / 2
    assert stats["overhead_bytes"] <= 16 * 2**20 + stats["ram_bytes"] / 1000


def test_every_guide_is_followed():
    assert set(guides()) - set(PRINTED) == {
        f"docs/{name}.md" for name in "tutorial images deploy operating install libvirt".split()
    }


def leave_what_firecracker_would():
    Path("vm.mem").write_bytes(os.urandom(16 * PAGE))
    Path("vm.trace").write_text("3 r\n")
    Path("diff.mem").write_bytes(os.urandom(PAGE))
    os.truncate("diff.mem", 16 * PAGE)


def make_publisher(registry):
    """A key, and word for skopeo that this registry has no TLS."""
    settings = Path.home() / ".config/containers/registries.conf"
    settings.parent.mkdir(parents=True)
    settings.write_text(f'[[registry]]\nlocation = "{registry.host}"\ninsecure = true\n')
    keys = {"GNUPGHOME": os.environ["XDG_RUNTIME_DIR"]}  # its agent ends when this goes
    make = "gpg --batch --status-fd 1 --passphrase= --quick-generate-key publisher ed25519"
    said = subprocess.check_output(make.split(), text=True, env={**os.environ, **keys})
    return {**keys, "REGISTRY": registry.host, "KEY": re.search(r"KEY_CREATED . (\w+)", said)[1]}


@pytest.mark.parametrize("page", PRINTED)
def test_a_guide_works(tutorial, folder, nginx, registry, page):
    for name in "demo.thaw", "lamp.trace":
        shutil.copy(tutorial / name, folder)
    settings = {}
    if page == "docs/serve.md":
        leave_what_firecracker_would()
    if page == "docs/remote.md":
        server = nginx()
        (server.root / "fleet").mkdir()
        os.chmod(shutil.move("demo.thaw", server.root / "fleet"), 0o644)
        settings = {"network": (), "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}"}
    if page == "docs/registries.md":
        settings = {"network": (), **make_publisher(registry())}
    printed = follow(page, folder, **settings)
    assert [text for text in PRINTED[page] if not re.search(text, printed)] == [], printed
    for snapshot in folder.glob("*.thaw"):
        thaw("verify", snapshot)
    assert page != "docs/serve.md" or inspect("diff.thaw")["inherited_pages"] == 15
