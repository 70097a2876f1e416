"""`make soak`: two things that a lost interrupt would stall, 50 times each."""

import pytest

from domains import Guest, daemon, define, make_disk
from harness import thaw
from machines import Machine, boot_arguments, check_long_input

RUNS = range(50)


@pytest.fixture(scope="module")
def saved_shell(tmp_path_factory):
    path = tmp_path_factory.mktemp("shell") / "shell.thaw"
    thaw(*boot_arguments(memory="128M"), "--snapshot", path, "--", "true")
    return path


@pytest.fixture
def linux(saved_shell):
    machine = Machine("vm", "restore", saved_shell)
    with machine.process:
        yield machine
        machine.process.kill()


@pytest.mark.parametrize("run", RUNS)
def test_long_console_input_arrives(linux, run):
    check_long_input(linux)


@pytest.fixture(scope="module")
def session():
    yield from daemon("session")


def save_and_restore(session):
    session.virsh("save", "saved", session.folder / "a.sav")
    session.virsh("restore", session.folder / "a.sav")


@pytest.fixture(scope="module")
def restored_guest(session):
    define(session, "saved", "--disk", make_disk(session, "disk"), "--net", "tap0")
    session.virsh("start", "saved")
    guest = Guest(session, "saved")
    save_and_restore(session)
    guest.check()
    return guest


@pytest.mark.parametrize("run", RUNS)
def test_a_guest_that_is_restored_again_answers_curl(session, restored_guest, run):
    save_and_restore(session)
    restored_guest.check_network()
