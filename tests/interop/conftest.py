import contextlib
import os
import random
import signal
from pathlib import Path

import pytest

from clients import Client, Server
from harness import MISHAP, thaw
from second_reader import PAGE


@pytest.fixture(scope="session")
def stored_image(tmp_path_factory):
    """24 MiB in which pages 3072 to 4095 are zero, and each of the others is unlike the rest."""
    folder, draw = tmp_path_factory.mktemp("image"), random.Random(2).randbytes
    pages = [bytes(PAGE) if 3072 <= page < 4096 else draw(64) * 64 for page in range(6144)]
    (folder / "raw").write_bytes(b"".join(pages))
    (folder / "trace").write_text("".join(f"{page} r\n" for page in range(512, 1536)))
    thaw("import", folder / "raw", "-o", folder / "plain")
    thaw("pack", folder / "plain", "-o", folder / "packed", "--trace", folder / "trace")
    return folder


@pytest.fixture
def raw(stored_image):
    return stored_image / "raw"


@pytest.fixture
def snapshot(stored_image, folder):
    """Of that image, with pages 512 to 1535 hot. The test may change it."""
    path = Path("memory.thaw")
    path.write_bytes((stored_image / "packed").read_bytes())
    return path


@pytest.fixture
def groups():
    """The process groups that the test has started, which end with it."""
    started = []
    yield started
    for process in reversed(started):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        with contextlib.suppress(BrokenPipeError), process:
            pass


@pytest.fixture
def serve(folder, groups):
    def start(*arguments):
        server = Server(*arguments)
        groups.append(server.process)
        return server

    yield start
    log = folder / "server.log"
    assert not log.exists() or not MISHAP.search(log.read_text()), log.read_text()


@pytest.fixture
def client(raw, groups):
    def start(image=raw, **options):
        started = Client(image, **options)
        groups.append(started.process)
        return started

    return start
