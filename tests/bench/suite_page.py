"""`make bench-suite`: writes what was measured to build/suite/index.html, and prints a summary."""

import html
from dataclasses import dataclass
from statistics import fmean, geometric_mean, median
from typing import Any, Callable

import suite
from guest import inspect, trace_length

Row = list[str]

STYLE = """
body { font: 15px/1.4 sans-serif; margin: 2em auto; max-width: 80em; padding: 0 1em }
table { border-collapse: collapse; margin: 1em 0 } img { max-width: 32%; }
td, th { border-bottom: 1px solid #ddd; padding: .25em .6em; text-align: right }
td:first-child, th:first-child { text-align: left } b { color: #b03020 }
"""

# Each has its label, its unit and its decimal places.
GUEST_METRICS = [
    ("total_ms", "ms", 1, 0),
    ("second_level_faults", "second-level faults", 1, 0),
    ("huge_mapped_bytes", "MiB in huge pages", 2**20, 0),
    ("private_bytes", "private MiB", 2**20, 1),
]


def value(function: str, part: str, strategy: str, metric: str = "total_ms") -> float:
    return float(suite.load(function, part)["strategies"][strategy]["p50"][metric])


def ratio(part: str, ours: str, theirs: str, metric: str = "total_ms") -> Callable[[str], float]:
    return lambda name: value(name, part, ours, metric) / value(name, part, theirs, metric)


def fault_share(ours: str) -> Callable[[str], float]:
    share = ratio("vm", ours, "mmap", "second_level_faults")
    return lambda function: 100 * share(function)


def others_ratio(ours: str) -> Callable[[str], float]:
    def of(function: str) -> float:
        rounds = suite.load(function, "others")
        return float(median(r[ours] for r in rounds) / median(r["mmap"] for r in rounds))

    return of


def beside_firecracker(function: str, vmm: str, key: str = "ms") -> float:
    return float(median(r[vmm][key] for r in suite.load(function, "firecracker")["rounds"]))


def firecracker_ratio(name: str) -> float:
    return beside_firecracker(name, "thaw") / beside_firecracker(name, "firecracker")


def has_firecracker() -> bool:
    return all((suite.FOLDER / f"{name}-firecracker.json").exists() for name in suite.FUNCTIONS)


def touched(function: str) -> float:
    return fmean(map(trace_length, suite.traces_of(function)))


def faults(part: str) -> Callable[[str], float]:
    return lambda name: 100 * value(name, part, "default", "demand_faults") / touched(name)


def pool_ratio(function: str) -> float:
    times = suite.load(function, "pool")
    return float(median(ours / theirs for ours, theirs in zip(times["pool"], times["running"])))


@dataclass
class Figure:
    name: str
    of: Callable[[str], float]
    aim: float = 0  # for the mean; less is better
    unit: str = "x"

    def cell(self, number: float, judged: bool = False) -> str:
        text = f"{number:.2f}{self.unit}"
        return f"**{text}**" if judged and 0 < self.aim < number else text


FIGURES = [
    Figure("guest: filled, second-level faults, of mmap's", fault_share("filled"), 10, "%"),
    Figure("guest: private, second-level faults, of mmap's", fault_share("default"), 20, "%"),
    Figure("guest: filled, against mmap", ratio("vm", "filled", "mmap")),
    Figure("guest: filled, private memory", ratio("vm", "filled", "mmap", "private_bytes")),
    Figure("guest: private, against mmap", ratio("vm", "default", "mmap"), 1),
    Figure("guest: private, demand faults of pages touched", faults("vm"), 1, "%"),
    Figure("guest: a pool, against one that keeps running", pool_ratio, 1.05),
    Figure("replay: filled, against warm mmap", ratio("warm", "filled", "mmap"), 0.7),
    Figure("replay: filled, against mmap's best case", ratio("warm", "filled", "mmap-read")),
    Figure("replay: libthaw, filled, against warm mmap", others_ratio("shared"), 0.8),
    Figure("replay: private, against warm mmap", ratio("warm", "default", "mmap"), 3),
    Figure("replay: thaw serve, against warm mmap", others_ratio("serve"), 3),
    Figure("replay: thaw serve, filled, against warm mmap", others_ratio("serve-filled"), 3),
    Figure("replay: a standby, against warm mmap", ratio("warm", "standby", "mmap")),
    Figure("replay: with its rewind, against warm mmap", ratio("warm", "rewind", "mmap")),
    Figure("replay: cold, against cold mmap", ratio("cold", "default", "mmap"), 0.4),
    Figure("replay: cold, against one page a fault", ratio("cold", "default", "page"), 1 / 8),
    Figure("replay: private, demand faults of pages touched", faults("warm"), 1, "%"),
]
if has_firecracker():
    FIGURES.insert(0, Figure("guest: filled, against Firecracker", firecracker_ratio, 0.4))


def summary() -> list[Row]:
    tuned = [name for name in suite.FUNCTIONS if name in suite.TUNED_ON]
    judged = [name for name in suite.FUNCTIONS if name not in tuned]
    rows = [["Figure", "Aim", "Mean", "Tuned on", "Judged by", *tuned, *judged]]
    for figure in FIGURES:
        values = {name: figure.of(name) for name in tuned + judged}
        # A count may be 0, which has no geometric mean.
        average: Callable[[list[float]], float] = geometric_mean
        if figure.unit == "%":
            average = fmean
        means = [average([values[name] for name in group]) for group in (values, tuned, judged)]
        rows.append(
            [figure.name, f"{figure.aim:g}{figure.unit}" if figure.aim else ""]
            + [figure.cell(number, judged=True) for number in means]
            + [figure.cell(number) for number in values.values()]
        )
    return rows


def functions() -> list[Row]:
    rows = [["Function", "Snapshot, MiB", "Hot pages", "Pages touched", "Pool, ms", "Running, ms"]]
    for name in suite.FUNCTIONS:
        facts, times = inspect(suite.snapshot_of(name)), suite.load(name, "pool")
        numbers = [facts["file_bytes"] / 2**20, facts["hot_pages"], touched(name)]
        numbers += [median(times["pool"]), median(times["running"])]
        rows.append([name, *(f"{number:,.0f}" for number in numbers)])
    return rows


def guests() -> list[Row]:
    def row(label: str, of: Callable[[str], float], digits: int = 0) -> Row:
        return [label, *(f"{of(name):,.{digits}f}" for name in suite.FUNCTIONS)]

    rows = [["Guest", *suite.FUNCTIONS]]
    for metric, label, unit, digits in GUEST_METRICS:
        for way in "mmap", "default", "filled":
            rows += [row(f"{label}: {way}", lambda n: value(n, "vm", way, metric) / unit, digits)]
    rows += [row("a pool's faults", lambda name: fmean(suite.load(name, "pool")["pool_faults"]))]
    for vmm in ["firecracker", "thaw"] if has_firecracker() else []:
        rows += [row(f"ms from the process's start: {vmm}", lambda n: beside_firecracker(n, vmm))]
        rows += [row("its private MiB", lambda n: beside_firecracker(n, vmm, "private_mib"), 1)]
    return rows


def describe_time(facts: Any) -> str:
    interval = facts["total_ms_ci95"]
    bounds = f" ({interval['low']:.1f}-{interval['high']:.1f})" if interval else ""
    return f"{facts['p50']['total_ms']:.1f}{bounds}"


def strategies(part: str) -> list[Row]:
    results = [suite.load(name, part)["strategies"] for name in suite.FUNCTIONS]
    rows = [["Strategy", "Against mmap", *suite.FUNCTIONS]]
    for strategy in results[0]:
        against = geometric_mean(map(ratio(part, strategy, "mmap"), suite.FUNCTIONS))
        rows.append([strategy, f"{against:.2f}x", *(describe_time(r[strategy]) for r in results)])
    return rows


def table(rows: list[Row]) -> str:
    def cell(tag: str, text: str) -> str:
        plain = html.escape(text.strip("*"))
        return f"<{tag}><b>{plain}</b></{tag}>" if "*" in text else f"<{tag}>{plain}</{tag}>"

    lines = [[cell("td" if n else "th", text) for text in row] for n, row in enumerate(rows)]
    return "<table>" + "".join(f"<tr>{''.join(line)}</tr>\n" for line in lines) + "</table>"


def describe_host(part: str) -> str:
    results = suite.load(suite.FUNCTIONS[0], part)
    host = results["host"]
    versions = ", ".join(f"{name} {version}" for name, version in host["versions"].items())
    return html.escape(
        f"{host['cpus']} CPUs of {host['cpu']}, Linux {host['kernel']}; {versions}; {host['date']}."
        f" A page fault costs {results['page_fault_us']:.1f} \u00b5s."
        + (" Times are emulated." if results["emulated"] else "")
    )


def plots(function: str) -> str:
    pictures = [
        (f"{function}-{cache}-{plot}.svg", f"{cache}: {plot}")
        for cache in ("warm", "cold")
        for plot in ("plot", "cdf", "phases")
    ]
    links = (f'<a href="{file}"><img src="{file}" alt="{text}"></a>' for file, text in pictures)
    return f"<h3>{html.escape(function)}</h3>" + "\n".join(links)


def page() -> str:
    return f"""<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><title>thaw's function suite</title><style>{STYLE}</style>
<h1>thaw's function suite</h1>
<p>Every input is new to its guest and its hot set. A <em>replay</em> runs no VM: a thread touches
the pages that a guest touched. Less is better, means of ratios are geometric, and bold marks a mean
that misses its aim.</p>
<p>Replays: {describe_host("warm")}<br>Guests: {describe_host("vm")}</p>
{table(summary())}
<h2>The functions</h2>{table(functions())}
<h2>Guests</h2>{table(guests())}
<h2>Times</h2><p>Medians in milliseconds, with 95% confidence intervals.</p>
<h3>Replays, warm</h3>{table(strategies("warm"))}
<h3>Replays, cold</h3>{table(strategies("cold"))}
<h3>Guests, warm</h3>{table(strategies("vm"))}
<h2>Plots of the replays</h2>{"".join(map(plots, suite.FUNCTIONS))}
</html>
"""


if __name__ == "__main__":
    (suite.FOLDER / "index.html").write_text(page())
    for line in summary() + guests():
        print("|", " | ".join(line), "|")
    print(f"The page is {suite.FOLDER / 'index.html'}.")
