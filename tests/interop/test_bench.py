"""`thaw bench` on a replay. These check what it counts and writes, and never a time."""

import csv
import json
import os
from pathlib import Path
from xml.etree import ElementTree

import pytest

from harness import refused, thaw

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


def test_plots_are_drawn_whatever_their_names(replay):
    thaw(*replay, "--strategies", "page,default", "--plot", "`a'; b\".SVG", "--timeline", "t.png")
    words = "".join(ElementTree.parse("`a'; b\".SVG").getroot().itertext())
    assert "default" in words and "p99" in words
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")


def test_what_cannot_work_is_refused_before_anything_is_measured(replay, snapshot):
    assert "no strategy 'fast'" in refused(*replay, "--strategies", "fast", status=2)
    assert "either --exit-on" in refused("bench", snapshot, status=2)
    assert ".svg or .png" in refused(*replay, "--plot", "a.pdf")
    assert "need gnuplot" in refused(
        *replay, "--plot", "a.svg", env={**os.environ, "PATH": "/none"}
    )
    assert "choose another name" in refused(*replay, "--csv", snapshot)
