"""The entry point: the list of commands, and how they end."""

import gc
import logging
import signal
import sys
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Annotated

import typer

from gmmloc_ros.cli import maps, runs
from gmmloc_ros.cli.benchmark import benchmark
from gmmloc_ros.cli.check import check
from gmmloc_ros.cli.console import WarningLines, remark, say
from gmmloc_ros.cli.demo import demo
from gmmloc_ros.cli.prepare import prepare
from gmmloc_ros.errors import GmmlocError
from gmmloc_ros.threads import quiet_environment


def _group(help: str, *commands: Callable[..., None]) -> typer.Typer:
    group = typer.Typer(
        help=help,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for command in commands:
        group.command()(command)
    return group


app = _group(
    "Localize a camera and IMU in a map of landmarks and Gaussians.",
    runs.localize,
    runs.relocalize,
    runs.evaluate,
    check,
    demo,
    benchmark,
    prepare,
)
app.add_typer(
    _group("Build, inspect and change maps.", maps.build, maps.info, maps.export, maps.extend),
    name="map",
)


def _say_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"gmmloc {version('gmmloc_ros')}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_say_version, help="Print the version.")


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    """Declares the options that come before a command."""


class _Signalled(BaseException):
    """Unwinds a command, so that it closes what it was writing."""


def main() -> int:
    """Run the process's command line."""
    quiet_environment()
    gc.set_threshold(100_000)  # loading the libraries makes many objects and little garbage
    signal.signal(signal.SIGINT, _unwind)
    signal.signal(signal.SIGTERM, _unwind)
    try:
        return run(sys.argv[1:] or ["--help"])
    except _Signalled as signalled:
        remark("gmmloc: interrupted")
        return 128 + int(signalled.args[0])
    finally:
        gc.freeze()  # spares the collections at exit


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status: 1 for bad input, 2 for a bad command line."""
    logger = logging.getLogger("gmmloc_ros")
    warnings = WarningLines(logging.WARNING)
    logger.addHandler(warnings)
    try:
        return int(app(arguments, prog_name="gmmloc", standalone_mode=False) or 0)
    except (GmmlocError, OSError) as error:
        remark(f"gmmloc: {error}")
        return 1
    except MemoryError:
        remark("gmmloc: out of memory")
        return 1
    except Exception as error:
        # Typer's usage errors have no public base class that all its versions share.
        if not hasattr(error, "format_message"):
            raise
        context = getattr(error, "ctx", None)
        path = context.command_path if context else "gmmloc"
        remark(f"gmmloc: {error.format_message()} (see `{path} --help`)")
        return 2
    finally:
        logger.removeHandler(warnings)


def _unwind(number: int, frame: FrameType | None) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once
    raise _Signalled(number)
