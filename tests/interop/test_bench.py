"""`thaw bench` on a replay. These check what it counts and writes, and never a time."""

import csv
import json
import os
import re
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from harness import refused, thaw
from second_reader import Snapshot

HOT, COLD = range(512, 1536, 2), range(5000, 5200)


@pytest.fixture
def replay(snapshot):
    Path("hot").write_text("".join(f"{page} r\n" for page in HOT))
    thaw("pack", snapshot, "-o", snapshot, "--trace", "hot")
    Path("it's a trace").write_text(
        "".join(f"{page} {'rw'[page % 10 == 0]}\n" for page in [*COLD, *HOT])
    )
    return ["bench", snapshot, "--replay", "it's a trace", "--runs", 2]


def test_each_strategy_does_what_its_name_says(replay, share_folder):
    table = thaw(*replay, "--json", "all.json", "--csv", "all.csv").stdout.decode()
    p50 = {
        name: facts["p50"]
        for name, facts in json.loads(Path("all.json").read_text())["strategies"].items()
    }
    assert list(p50) == ["eager", "mmap", "page", "exact", "default", "shared"]
    assert all(f"\n{name} " in table for name in p50)

    touched = len(HOT) + len(COLD)
    assert (p50["eager"]["demand_faults"], p50["eager"]["pages_installed"]) == (0, 5120)
    assert p50["mmap"]["pages_installed"] == 0 < p50["mmap"]["pss_bytes"]
    assert p50["page"]["demand_faults"] == p50["page"]["pages_installed"] == touched
    assert p50["exact"]["pages_installed"] <= touched < p50["default"]["pages_installed"]
    assert p50["default"]["demand_faults"] < 30 < len(COLD) <= p50["exact"]["demand_faults"]
    assert p50["shared"]["bytes_read"] < p50["default"]["bytes_read"]

    rows = list(csv.DictReader(Path("all.csv").open()))
    assert [(row["strategy"], row["run"]) for row in rows[:3]] == [
        ("eager", "0"),
        ("eager", "1"),
        ("mmap", "0"),
    ]
    assert len(rows) == 12 and all(float(row["total_ms"]) > 0 for row in rows)
    assert os.listdir(share_folder) == ["reserved"]


@pytest.mark.parametrize("traces", [2, 3])
def test_a_hot_set_of_three_requests_is_marked_and_stays_so(snapshot, traces):
    Path("hot").write_text("512 r\n544 r\n")
    thaw("pack", snapshot, "-o", snapshot, *["--trace", "hot"] * traces)
    thaw("pack", snapshot, "-o", snapshot)
    assert Snapshot(snapshot).footer.optional & 1 == (traces == 3)


def test_a_rewind_undoes_what_its_replay_really_wrote(replay):
    """Or else the strategies would give different bytes, which is an error."""
    printed = thaw(*replay, "--strategies", "mmap,standby,rewind", "--json", "-").stdout
    p50 = {name: facts["p50"] for name, facts in json.loads(printed)["strategies"].items()}
    assert p50["standby"]["rewind_ms"] == 0 < p50["rewind"]["rewind_ms"] < p50["rewind"]["total_ms"]
    assert p50["standby"]["start_pager_ms"] == 0 < p50["rewind"]["private_bytes"]


def test_a_filled_cache_takes_no_fault_and_is_removed_afterwards(replay, share_folder):
    names = ["mmap-read", "filled", "filled-control", "shared"]
    results = json.loads(thaw(*replay, "--strategies", ",".join(names), "--json", "-").stdout)
    p50 = {name: facts["p50"] for name, facts in results["strategies"].items()}
    assert p50["filled"]["demand_faults"] == p50["filled-control"]["demand_faults"] == 0
    assert list(p50) == names and all(facts["teardown_ms"] > 0 for facts in p50.values())
    assert results["page_fault_us"] > 0 and os.listdir(share_folder) == ["reserved"]


def test_clones_at_once_share_memory_and_a_cold_cache_is_read_again(replay):
    def strategies(*options):
        printed = thaw(*replay, "--strategies", "Default, shared", "--json", "-", *options).stdout
        return json.loads(printed)["strategies"]

    many = strategies("--concurrency", 8)
    saved = many["default"]["total_pss_bytes"] - many["shared"]["total_pss_bytes"]
    assert saved > 4 * len(HOT) * 4096
    assert (
        strategies("--cache", "cold")["shared"]["p50"]["bytes_read"]
        > 3 * many["shared"]["p50"]["bytes_read"]
    )


def test_plots_are_drawn_whatever_their_names_and_their_figures_are_named(replay):
    plots = ["--plot", "`a'; b\".SVG", "--cdf", "c.svg", "--phases", "p.svg", "--timeline", "t.png"]
    printed = thaw(*replay, "--strategies", "page,default", *plots, "--json", "-").stdout
    pictures = [ElementTree.parse(name).getroot() for name in plots[1:6:2]]
    comparison, cdf, phases = ("".join(picture.itertext()) for picture in pictures)
    for facts in json.loads(printed)["strategies"].values():
        shown = [float(facts[key]["total_ms"]) for key in ("p50", "p99")]
        labels = re.findall(r"median ([\d.]+), p99 ([\d.]+)", comparison)
        assert any(list(map(float, label)) == pytest.approx(shown, abs=0.06) for label in labels)
    assert "default" in cdf and "percent" in cdf and "default" in phases and "running" in phases
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")


def samples_of(*arguments):
    return list(csv.DictReader(thaw(*arguments, "--csv", "-").stdout.decode().splitlines()))


def test_several_traces_take_turns_alike_for_each_strategy(replay):
    Path("short").write_text("7 w\n")
    rows = samples_of(*replay[:-1], 3, "--replay", "short", "--strategies", "page,mmap")
    assert [row["request"] for row in rows] == list("010010")
    assert [row["demand_faults"] for row in rows[:3]] == ["712", "1", "712"]


@pytest.mark.parametrize("runs, rank", [(5, None), (6, 1), (11, 2), (20, 6), (100, 40)])
def test_the_interval_is_that_of_the_tables_and_the_host_is_named(snapshot, runs, rank):
    Path("short").write_text("7 r\n")
    options = ["--replay", "short", "--strategies", "page", "--runs", runs, "--json", "all.json"]
    times = sorted(float(row["total_ms"]) for row in samples_of("bench", snapshot, *options))
    results = json.loads(Path("all.json").read_text())
    expected = rank and pytest.approx({"low": times[rank - 1], "high": times[-rank]}, abs=0.002)
    assert results["strategies"]["page"]["total_ms_ci95"] == expected
    host = results["host"]
    assert host["kernel"] == os.uname().release and host["cpu"] in Path("/proc/cpuinfo").read_text()
    assert host["versions"]["thaw"] in thaw("--version").stdout.decode()


@pytest.mark.parametrize("strategy", ["page", "standby"])
def test_an_open_loop_counts_the_wait_for_a_slot_and_starts_nothing_early(replay, strategy):
    """Four are due at once, with one slot, so each waits for all of those before it."""
    Path("times").write_text("\ufefftime\r\n100\r\n100.3 # late\r\n" + "1e2\r\n" * 3, newline="")
    options = ["--strategies", strategy, "--arrivals", "times", "--concurrency", 1]
    began = time.monotonic()
    rows = samples_of(*replay[:-2], *options)
    assert time.monotonic() - began >= 0.3
    totals, waits = ([float(row[key]) for row in rows] for key in ("total_ms", "queue_ms"))
    assert len(rows) == 5 and all(0 <= wait < total < 1e9 for wait, total in zip(waits, totals))
    assert all(wait >= earlier for wait, earlier in zip(waits[1:4], totals))


def test_a_rate_spaces_the_runs_out(replay):
    began = time.monotonic()
    rows = samples_of(*replay[:-1], 4, "--rate", "10", "--strategies", "default,filled")
    assert len(rows) == 8 and time.monotonic() - began >= 0.6


@pytest.mark.parametrize(
    "text, words",
    [
        ("1\nsoon\n", "line 2"),
        ("1\n2,5\n", "line 2"),
        ("-1\n", "line 1"),
        ("1\n#DIV/0!\n", "line 2"),
        ("# none\n", "no times"),
        ("0\n90000\n", "in seconds"),
        pytest.param("0\n" * 100_001, "over 100000", id="too many"),
    ],
)
def test_arrivals_that_are_not_times_are_refused(replay, text, words):
    Path("times").write_text(text)
    assert words in refused(*replay[:-2], "--arrivals", "times")


def test_what_cannot_work_is_refused_before_anything_is_measured(replay, snapshot):
    assert "no strategy 'fast'" in refused(*replay, "--strategies", "fast", status=2)
    assert "either --exit-on" in refused("bench", snapshot, status=2)
    assert ".svg or .png" in refused(*replay, "--plot", "a.pdf")
    assert "need gnuplot" in refused(
        *replay, "--plot", "a.svg", env={**os.environ, "PATH": "/none"}
    )
    assert "choose another name" in refused(*replay, "--csv", snapshot)
