"""CPU time and memory of the nodes' processes, and other work for them to compete with."""

import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import psutil

YIELDING = ("nice", "-n", "15")
"""Put before the nodes and the busy loops alike, since other work does not slow a real camera."""
_SETTLED_MINUTE = 3
_BUSY_LOOP = "import os\nwhile os.getppid() == {parent}: sum(range(10**6))"


class Usage(NamedTuple):
    """`pss_mb` shares each page among the processes that use it; `peak_mb` counts it in full."""

    cpu_s: float
    pss_mb: float
    peak_mb: float

    @classmethod
    def of(cls, pid: int) -> "Usage":
        process = psutil.Process(pid)
        times = process.cpu_times()
        peak_kb = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        pss = process.memory_full_info().pss
        return cls(times.user + times.system, pss / 1e6, int(peak_kb) * 1024 / 1e6)


class Sample(NamedTuple):
    """Each process's usage, once so many images had been played."""

    images: int
    usages: Mapping[str, Usage]


def usage_figures(samples: list[Sample]) -> dict[str, Any]:
    """From samples at the first image, after each minute, and at the end."""
    first, last = samples[0], samples[-1]
    figures: dict[str, Any] = _between(first, last)
    figures["peak_mb"] = _with_sum({role: each.peak_mb for role, each in last.usages.items()})
    figures["start_cpu_s"] = _with_sum({role: each.cpu_s for role, each in first.usages.items()})
    if len(samples) > _SETTLED_MINUTE + 1:
        early = _between(samples[_SETTLED_MINUTE - 1], samples[_SETTLED_MINUTE])
        late = _between(samples[-2], last)
        ratios = {name: round(late[name]["all"] / early[name]["all"], 3) for name in early}
        figures |= {"minute_3": early, "last_minute": late, "last_over_minute_3": ratios}
    return figures


@contextmanager
def busy_cores(loops: int) -> Iterator[None]:
    """So many endless loops on each usable core. They also end if this process is killed."""
    command = [*YIELDING, sys.executable, "-I", "-S", "-c", _BUSY_LOOP.format(parent=os.getpid())]
    started = []
    try:
        for core in [*os.sched_getaffinity(0)] * loops:
            started.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            os.sched_setaffinity(started[-1].pid, {core})
        yield
    finally:
        for process in started:
            process.kill()
            process.wait()


def _between(start: Sample, end: Sample) -> dict[str, dict[str, float]]:
    images = max(end.images - start.images, 1)
    memory = {role: usage.pss_mb for role, usage in end.usages.items()}
    cpu = {
        role: 1e3 * (usage.cpu_s - start.usages[role].cpu_s) / images
        for role, usage in end.usages.items()
    }
    return {"pss_mb": _with_sum(memory), "cpu_ms_per_image": _with_sum(cpu)}


def _with_sum(values: dict[str, float]) -> dict[str, float]:
    return {key: round(value, 2) for key, value in (values | {"all": sum(values.values())}).items()}
