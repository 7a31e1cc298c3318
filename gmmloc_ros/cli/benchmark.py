"""`benchmark`."""

import tempfile
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gmmloc_ros.cli.console import remark, say
from gmmloc_ros.cli.options import Config, Overrides
from gmmloc_ros.errors import GmmlocError

Names = list[str] | None
_DATASET = "A folder of EuRoC's Vicon-room flights, real or rendered; with --map, one recording."
_OUT = "The folder for runs and tables. A new temporary one by default."
_EXPERIMENT = (
    "accuracy, partial, seeding, scale, soak, lost or nodes; the last four need no DATASET. The "
    "last two run only if named. nodes needs ROS, and also takes one recording. Repeatable."
)
_VARIANT = "A variant of `localize`, HLoc for `relocalize`, or stereo. Repeatable."
_FLIGHT = "V1_01, V1_03, V2_01 or V2_03. Repeatable."


def benchmark(
    dataset: Annotated[Path | None, Argument(metavar="[DATASET]", help=_DATASET)] = None,
    out: Annotated[Path | None, Option("--out", metavar="DIR", help=_OUT)] = None,
    experiment: Annotated[Names, Option(metavar="NAME", help=_EXPERIMENT)] = None,
    variant: Annotated[Names, Option(metavar="NAME", help=_VARIANT)] = None,
    flight: Annotated[Names, Option(metavar="NAME", help=_FLIGHT)] = None,
    map: Annotated[Path | None, Option("--map", metavar="MAP", help="One recording's map.")] = None,
    truth: Annotated[Path | None, Option(metavar="FILE", help="One recording's truth.")] = None,
    every: Annotated[int, Option(metavar="N", min=1, help="HLoc takes every Nth image.")] = 10,
    rooms: Annotated[int, Option(metavar="N", min=2, help="Rooms of the scale experiment.")] = 10,
    minutes: Annotated[float, Option(metavar="M", min=1, help="Length of the soak.")] = 30,
    config: Config = None,
    overrides: Overrides = None,
    force: Annotated[bool, Option("--force", help="Discard all earlier results in DIR.")] = False,
) -> None:
    """Measure accuracy, time and memory.

    With no DATASET or --experiment, times one simulated flight. Otherwise runs everything that is
    not narrowed down. It resumes where it stopped, and the tables show all that DIR holds. Delete
    a measurement's folder to have it made again.
    """
    from gmmloc_ros.benchmark.suite import Plan, run_benchmark

    if out is None:
        out = Path(tempfile.mkdtemp(prefix="gmmloc-benchmark-"))
        remark(f"Working in {out}; give that as --out to resume")
    choices = experiment or (), variant or (), flight or ()
    plan = Plan(dataset, *choices, map, truth, every, rooms, minutes, config, overrides or ())
    tables, failed = run_benchmark(plan, out, force, lambda key: remark(f"Measuring {key}"))
    say(tables)
    if failed:
        raise GmmlocError(f"these measurements failed: {', '.join(failed)}")
