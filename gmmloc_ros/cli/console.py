"""All that the commands print: results on standard output, the rest on standard error."""

import json
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from gmmloc_ros.progress import Progress

_PLAIN_INTERVAL_S = 5.0
_BAR_INTERVAL_S = 0.1


def say(text: str) -> None:
    sys.stdout.write("".join(f"{_printable(line)}\n" for line in text.split("\n")))
    sys.stdout.flush()


def say_json(result: Any) -> None:
    """Print a dataclass."""
    say(json.dumps(asdict(result), indent=1))


def remark(text: str) -> None:
    """One line on standard error."""
    sys.stderr.write(_printable(" ".join(text.splitlines())) + "\n")


class WarningLines(logging.Handler):
    """Looks standard error up for each line, as a progress bar redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        remark(f"warning: {record.getMessage()}")


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """A bar on a terminal, and a plain line now and then anywhere else."""
    if not sys.stderr.isatty():
        yield _Throttled(_plain_line, _PLAIN_INTERVAL_S, shows_changes=False)
        return
    from rich import progress as bars
    from rich.console import Console

    name = bars.TextColumn("{task.description}", markup=False)
    columns = name, bars.BarColumn(), bars.TimeElapsedColumn()
    display = bars.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    )

    def draw(task: str, done: int, total: int) -> None:
        if not display.tasks or display.tasks[0].fields["name"] != task:
            for finished in display.task_ids:
                display.remove_task(finished)
            display.add_task(task, total=None, name=task)
        text = _describe(task, done, total)
        display.update(display.task_ids[0], description=text, completed=done, total=total or None)

    with display:
        draw("Starting", 0, 0)
        yield _Throttled(draw, _BAR_INTERVAL_S, shows_changes=True)


class _Throttled:
    """Passes progress on once in an interval, and if wanted whenever the task changes."""

    def __init__(self, show: Progress, interval_s: float, shows_changes: bool) -> None:
        self._show = show
        self._interval_s = interval_s
        self._shows_changes = shows_changes
        self._task = ""
        self._shown_s = time.monotonic()

    def __call__(self, task: str, done: int, total: int) -> None:
        now_s = time.monotonic()
        is_due = now_s - self._shown_s >= self._interval_s
        if is_due or (self._shows_changes and task != self._task):
            self._task, self._shown_s = task, now_s
            self._show(task, done, total)


def _plain_line(task: str, done: int, total: int) -> None:
    remark(_describe(task, done, total))


def _describe(task: str, done: int, total: int) -> str:
    if total:
        return f"{task}: {done} of {total}"
    return f"{task}: {done}" if done else task


def _printable(line: str) -> str:
    """Names in other people's files must not steer the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
