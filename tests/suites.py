"""Picks the tests of a suite, and records their times.

Each test is in just one suite, so none can be left out unseen.
"""

import re
from collections import Counter
from pathlib import Path

import pytest

MAKEFILE = Path(__file__).with_name("tests.mk")
DURATIONS = Path(__file__).resolve().parents[1] / "build/durations"

seconds = Counter()


def known_suites():
    """Those that `make test` and `make soak` run."""
    return set(re.findall(r"--suite ([\w-]+)", MAKEFILE.read_text()))


def suite_of(test):
    """Its nearest `suite` marker, or else its folder."""
    marker = test.get_closest_marker("suite")
    return marker.args[0] if marker else test.path.parent.name


def also_in(test):
    """An `also` marker may name parameters, with the values that it is for."""
    for marker in test.iter_markers("also"):
        if all(test.callspec.params[name] in values for name, values in marker.kwargs.items()):
            yield marker.args[0]


def pytest_addoption(parser):
    parser.addoption("--suite", help="run the tests of one suite of tests/tests.mk")


def pytest_configure(config):
    config.addinivalue_line("markers", "suite(name): the suite that runs this test")
    config.addinivalue_line("markers", "also(name, **values): another, on another build or host")


def pytest_ignore_collect(collection_path, config):
    """To import a file takes long in the lab. `make test` also collects them all, on the host."""
    wanted, path = config.getoption("suite"), collection_path
    if wanted not in (None, path.parent.name) and path.match("test_*.py"):
        return f'"{wanted}"' not in path.read_text() or None


def pytest_collection_modifyitems(config, items):
    known, wanted = known_suites(), config.getoption("suite")
    for test in items:
        if not known >= {suite_of(test), *also_in(test)}:
            raise pytest.UsageError(f"{test.nodeid} needs a suite marker, of {sorted(known)}")
    if wanted:
        items[:] = [test for test in items if wanted in (suite_of(test), *also_in(test))]


def pytest_runtest_logreport(report):
    seconds[report.nodeid] += report.duration


def pytest_sessionfinish(session):
    """tests/durations reads these."""
    if (suite := session.config.getoption("suite")) and seconds:
        DURATIONS.mkdir(exist_ok=True)
        lines = [f"{taken:.1f} {test}\n" for test, taken in seconds.most_common()]
        (DURATIONS / suite).write_text("".join(lines))
