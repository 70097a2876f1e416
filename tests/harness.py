"""Runs thaw for the tests. THAW_BUILD picks a build with sanitizers."""

import json
import os
import re
import select
import subprocess
import time
from contextlib import suppress
from pathlib import Path

TOP = Path(__file__).resolve().parents[1]
THAW = TOP / os.environ.get("THAW_BUILD", "build") / "thaw"
PLAIN_THAW = TOP / "build/thaw"  # sanitizers work neither under strace nor under a cap on memory
IMAGES = TOP / "build/images"
FIXTURES = TOP / "tests/fixtures"
MONITOR = TOP / "build/guests/monitor"
TIME_LIMIT = int(os.environ.get("THAW_TIME_LIMIT", 180))

# What must not be in the log of any thaw, even one whose status nobody sees.
MISHAP = re.compile("Sanitizer|forbidden by the seccomp filter")

# Sanitizers exit with 1 by default, which would pass for one of thaw's own failures.
for sanitizer in ("ASAN", "UBSAN", "TSAN"):
    os.environ[f"{sanitizer}_OPTIONS"] = "exitcode=99"
os.environ["ASAN_OPTIONS"] += ":detect_odr_violation=0"  # a check for C++, and slow to start
# GCC 12's leak check crashes if a loaded library's thread-local block lies 16 bytes into a page.
os.environ["ASAN_OPTIONS"] += ":intercept_tls_get_addr=0"


def wait_until(condition):
    """Returns the condition's first true value. In the lab, each look delays what it waits for."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < TIME_LIMIT, "timed out"
        time.sleep(min(0.005 + waited / 10, 0.2))
    return value


def wait_for_exit(process, timeout=None, wait=subprocess.Popen.wait):
    """Popen.wait(), which would poll if it had a limit."""
    if timeout is not None and process.returncode is None:
        deadline, ended = time.monotonic() + timeout, select.poll()
        with suppress(ProcessLookupError):
            ended.register(pidfd := os.pidfd_open(process.pid), select.POLLIN)
            ended.poll(max(timeout, 0) * 1000)
            os.close(pidfd)
        timeout = deadline - time.monotonic()
    return wait(process, timeout)


def thaw(*arguments, status=0, input=b"", program=THAW, **options):
    done = subprocess.run(
        [program, *map(str, arguments)],
        input=input,
        capture_output=True,
        timeout=TIME_LIMIT,
        **options,
    )
    assert done.returncode == status, (done.stdout[-2000:] + done.stderr).decode(errors="replace")
    return done


def refused(*arguments, status=1, **options):
    """Checks that thaw fails with one line of complaint, and returns that line."""
    complaint = thaw(*arguments, status=status, **options).stderr.decode()
    assert complaint.startswith("thaw: ") and complaint.count("\n") == 1, complaint
    return complaint


def inspect(snapshot):
    return json.loads(thaw("inspect", snapshot, "--json").stdout)


def confinement(pid):
    """The seccomp mode and no_new_privs, as a set over the threads of a process."""
    found = set()
    for path in Path(f"/proc/{pid}/task").glob("*/status"):
        with suppress(FileNotFoundError, ProcessLookupError):  # the thread has ended
            fields = dict(re.findall(r"(\w+):\t(.*)", path.read_text()))
            found.add((int(fields["Seccomp"]), int(fields["NoNewPrivs"])))
    return found


def caps(memory=2**28, file_size=400 * 2**20):
    """Goes before a command that tries a limit. Memory counts all that is mapped."""
    cpu_s = TIME_LIMIT // 3
    return ["prlimit", f"--as={memory}", f"--fsize={file_size}", f"--cpu={cpu_s}", "--core=0"]


def refused_under_caps(*arguments, **options):
    return refused(*caps()[1:], PLAIN_THAW, *arguments, program=caps()[0], **options)


def ready_for(way, snapshot):
    """The options for a way to restore: those given, or none once the cache is "filled"."""
    if way == "filled":
        thaw("cache", "--fill", snapshot)
    return way.split() if way.startswith("--") else []
