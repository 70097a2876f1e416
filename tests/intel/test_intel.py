"""Linux guests on Intel's VT-x. The lab is slow to start, so all steps for one CPU run at once."""

import re
import shlex
import shutil
import signal
import subprocess
from dataclasses import dataclass

import pytest

from harness import MONITOR, TIME_LIMIT, TOP, inspect
from machines import QUICK_BOOT
from second_reader import Snapshot


def boot(options):
    """The last CPU is kept for `probe hold`."""
    kernel = "--kernel build/images/vmlinux --initrd build/images/probe.cpio --memory 128M"
    isolation = "isolcpus=1" if "--cpus 2" in options else ""
    return f"thaw run {kernel} --cmdline '{QUICK_BOOT} {isolation}' {options}"


def command(*lines):
    return "-- sh -c " + shlex.quote("\n".join(lines))


def fill(bits):
    return command(
        "head -c 1000000 /dev/urandom >/tmp/data && md5sum /tmp/data; grep flags /proc/cpuinfo",
        f"mkfifo /tmp/said /tmp/held; (probe hold {bits}; echo held $? >/tmp/held) >/tmp/said &",
        "head -n 1 /tmp/said",
    )


LOOK = [
    "echo now $(date +%s) up $(cut -d' ' -f1 /proc/uptime); md5sum /tmp/data",
    "taskset -c 0 sleep 1; echo slept up $(cut -d' ' -f1 /proc/uptime)",
    "echo source $(cat /sys/devices/system/clocksource/*/current*)",
    "dmesg | grep -e unstable -e lockup -e 'unchecked MSR' | sed 's/^/trouble: /'",
]
RELEASE = "touch /tmp/go; cat /tmp/held"
VICTIMS = command(
    "mkfifo /tmp/page; for n in 0 1 2; do",
    "(probe victim $((n % 2)) >/tmp/page; echo victim $n $? >>/tmp/ends) & head -n 1 /tmp/page",
    "done",
)
MARKS = "$(sed -n '1,2s/secret at page \\(.*\\)\\./--bad-page \\1/p' victims.out)"
TOUCH = command(
    "touch /tmp/go /tmp/ends; until [ $(wc -l </tmp/ends) = 3 ]; do usleep 100000; done",
    "sort /tmp/ends; grep -e Corrupted /proc/meminfo; grep -m 1 '^model\\s*:' /proc/cpuinfo",
)

POOLED = command("ls /tmp/used; touch /tmp/used; md5sum /tmp/data", RELEASE)
SKYLAKE = {
    "boot": f"{boot('--cpus 2')} --snapshot 0.thaw {fill(512)}",
    "private": f"thaw restore 0.thaw --diff --snapshot 1.thaw {command(*LOOK)}",
    "shared": f"thaw restore 1.thaw --share --prefault --diff --snapshot 2.thaw {command(*LOOK)}",
    "fill": "thaw cache --fill 2.thaw",
    "writer": f"thaw restore 2.thaw {command('echo spoilt | dd of=/tmp/data conv=notrunc')}",
    "filled": f"thaw restore 2.thaw --stats filled.json {command(*LOOK, RELEASE)}",
    "pool": "thaw pool 2.thaw --max 1 --timeout 3600 --control /tmp/pool --detach",
    "first": f"thaw exec /tmp/pool {POOLED}",
    "second": f"thaw exec /tmp/pool {POOLED}",
    "stop": "thaw stop /tmp/pool",
    "rewinds": "./ld-linux-x86-64.so.2 --library-path . ./soak-rewind monitor 10",
    "victims": f"thaw restore 2.thaw --diff --snapshot victims.thaw {VICTIMS}",
    "mark": f"thaw pack victims.thaw -o bad.thaw --compress none {MARKS}",
    "touch": f"thaw restore bad.thaw {TOUCH}",
    "v3": f"{boot('--cpu x86-64-v3')} --snapshot v3.thaw {fill(256)}",
}
HASWELL = {
    "moved": f"thaw restore v3.thaw {command(*LOOK, RELEASE)}",
    "unmoved": "thaw restore 0.thaw -- true",
    "v4": boot("--cpu x86-64-v4"),
}


@dataclass
class Step:
    began: int
    status: int
    ended: int
    printed: str

    def find(self, pattern):
        assert self.status == 0 and (match := re.search(pattern, self.printed)), self.printed
        return match[1]


def run_steps(folder, model, steps):
    script = "".join(
        f"began=$(date +%s); {step} >{name}.out 2>&1; echo $began $? $(date +%s) >{name}.end\n"
        for name, step in steps.items()
    )
    subprocess.run(
        [TOP / "images/lab", "--intel", "--model", model, "sh", "-c", script],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        timeout=TIME_LIMIT * len(steps),
        check=True,
    )
    return {
        name: Step(
            *map(int, (folder / f"{name}.end").read_text().split()),
            (folder / f"{name}.out").read_text(),
        )
        for name in steps
    }


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return tmp_path_factory.mktemp("intel")


@pytest.fixture(scope="module")
def skylake(files):
    program = TOP / "build/soak-rewind"
    libraries = re.findall(r"/\S+", subprocess.check_output(["ldd", program], text=True))
    for path in program, MONITOR, *libraries:
        shutil.copy(path, files)
    return run_steps(files, "skylake", SKYLAKE)


@pytest.fixture(scope="module")
def haswell(files, skylake):
    return run_steps(files, "haswell", HASWELL)


CHECKSUM = r"(\w{32})  /tmp/data"
GENERATIONS = "private", "shared", "filled"


def test_two_vcpus_boot_with_avx512(skylake, files):
    assert len(re.findall(r"flags.* avx512f ", skylake["boot"].printed)) == 2
    cpu = inspect(files / "0.thaw")["machine"]["cpu"]
    assert (cpu["vendor"], cpu["level"]) == ("GenuineIntel", "host")


def test_memory_and_avx512_registers_survive_three_generations_of_diffs(skylake, files):
    sums = {skylake[name].find(CHECKSUM) for name in ("boot", *GENERATIONS)}
    assert len(sums) == 1 and skylake["filled"].find(r"held (\d+)") == "0"
    whole = inspect(files / "0.thaw")["data_pages"]
    assert all(0 < inspect(files / f"{n}.thaw")["data_pages"] < whole / 4 for n in (1, 2))


def test_a_clone_of_a_filled_cache_does_not_see_what_another_wrote(skylake, files):
    assert skylake["writer"].status == 0 and '"filled"' in (files / "filled.json").read_text()
    assert skylake["filled"].find(CHECKSUM) == skylake["boot"].find(CHECKSUM)


def test_a_rewound_guest_has_its_memory_and_its_avx512_registers_as_they_were(skylake):
    for name in "first", "second":
        assert skylake[name].find(CHECKSUM) == skylake["boot"].find(CHECKSUM)
        assert skylake[name].find(r"held (\d+)") == "0"
        assert skylake[name].find("/tmp/used: (.*)") == "No such file or directory"


def test_every_byte_is_as_a_fresh_restore_has_it_after_each_rewind(skylake):
    assert skylake["rewinds"].find(r"PASSED  \] (\d+)") == "6"


def check_clocks(step):
    """Returns the guest's uptime."""
    assert step.began - 1 <= int(step.find(r"now (\d+)")) <= step.ended + 1
    before, after = (float(step.find(rf"{word} up ([\d.]+)")) for word in (r"\d", "slept"))
    assert 1 <= after - before <= step.ended - step.began + 1
    assert step.find(r"source (.*)") == "kvm-clock"
    return before


def test_the_wall_clock_is_right_uptime_goes_on_and_the_tsc_stays_stable(skylake):
    uptimes = [check_clocks(skylake[name]) for name in GENERATIONS]
    assert uptimes == sorted(uptimes)
    assert not any("trouble" in skylake[name].printed for name in GENERATIONS)
    assert uptimes[-1] - uptimes[0] < skylake["filled"].ended - skylake["private"].began


def test_on_model_85_only_the_processes_that_touch_bad_pages_die(skylake, files):
    assert len(Snapshot(files / "bad.thaw").bad_pages()) == 2
    step, killed = skylake["touch"], 128 + signal.SIGBUS
    assert step.find(r"model\s*: (\d+)") == "85" and step.find(r"Corrupted: +(\d+) kB") == "8"
    assert re.findall(r"victim \d (\d+)", step.printed) == [f"{killed}", f"{killed}", "0"]


def test_a_v3_guest_moves_from_skylake_to_a_haswell_with_another_clock_rate(
    skylake, haswell, files
):
    flags = skylake["v3"].find(r"flags\s*:(.*)").split()
    assert "avx2" in flags and not [flag for flag in flags if flag.startswith("avx512")]
    assert inspect(files / "v3.thaw")["machine"]["cpu"]["level"] == "x86-64-v3"
    assert haswell["moved"].find(CHECKSUM) == skylake["v3"].find(CHECKSUM)
    assert haswell["moved"].find(r"held (\d+)") == "0"
    check_clocks(haswell["moved"])


def test_haswell_refuses_what_needs_avx512_and_says_what_to_do(haswell):
    for name, remedy in ("unmoved", "with a --cpu that both"), ("v4", "give a lower --cpu"):
        step = haswell[name]
        assert step.status == 1 and "avx512f" in step.printed and remedy in step.printed
