"""Running one `gmmloc` command in a fresh process, and measuring it from outside."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from gmmloc_ros.errors import GmmlocError

_POLL_S = 0.025
_POLLS_FOR_EACH_CENSUS = 8
_COMPILED = "[cache] data saved"  # what Numba prints under NUMBA_DEBUG_CACHE


class CommandError(GmmlocError):
    """A command that the benchmark ran has failed."""


@dataclass(frozen=True)
class Sample:
    """A running process at one moment."""

    wall_s: float
    cpu_s: float
    resident_mb: float


@dataclass(frozen=True)
class Cost:
    """Of a whole process and its workers. It was `warm` if it had nothing to compile."""

    wall_s: float
    cpu_s: float
    peak_mb: float
    warm: bool


def run_command(
    arguments: Sequence[str | Path], log: Path, watch: Callable[[Sample], None] | None = None
) -> Cost:
    """Raise CommandError with the last line of its output unless it succeeds."""
    command = [sys.executable, "-m", "gmmloc_ros", *map(str, arguments)]
    started, peak, polls = time.monotonic(), 0, 0
    with log.open("wb") as output:
        environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
        child = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
    try:
        process = psutil.Process(child.pid)
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            with suppress(psutil.Error, OSError):
                resident = process.memory_info().rss
                if watch:
                    cpu_s = sum(process.cpu_times()[:2])
                    watch(Sample(time.monotonic() - started, cpu_s, resident / 1e6))
                if polls % _POLLS_FOR_EACH_CENSUS == 0:
                    resident += sum(worker.memory_info().rss for worker in process.children(True))
                peak = max(peak, resident, _high_water(child.pid))
            polls += 1
            time.sleep(_POLL_S)
        child.returncode = os.waitstatus_to_exitcode(ended[1])
    finally:
        if child.returncode is None:
            child.terminate()
            child.wait()
    wall_s, lines = time.monotonic() - started, log.read_text(errors="replace").splitlines()
    if child.returncode:
        said = [line for line in lines if line.strip() and not line.startswith("[cache]")]
        raise CommandError(f"{said[-1] if said else f'exit code {child.returncode}'} (see {log})")
    warm = not any(line.startswith(_COMPILED) for line in lines)
    return Cost(wall_s, ended[2].ru_utime + ended[2].ru_stime, peak / 1e6, warm)


def _high_water(pid: int) -> int:
    """Linux's own peak in bytes. `ru_maxrss` would start from that of this, the parent process."""
    status = Path(f"/proc/{pid}/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM")), 0)
