"""`demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

from typer import Option

import gmmloc_ros
from gmmloc_ros.cli.console import say, showing_progress
from gmmloc_ros.cli.options import Force
from gmmloc_ros.cli.runs import score_lines
from gmmloc_ros.errors import GmmlocError, OutputError

_OUT_HELP = "The folder for the data, the map and the run. A new temporary one by default."
_FLY_HELP = "Fly a simulated quadrotor on the odometry, instead of localizing a recorded flight."


def demo(
    out: Annotated[Path | None, Option("--out", metavar="DIR", help=_OUT_HELP)] = None,
    force: Force = False,
    fly: Annotated[bool, Option("--fly", help=_FLY_HELP)] = False,
) -> None:
    """Simulate a room, map it from one flight, and localize another."""
    from gmmloc_ros.runs.files import REPORT, check_run_folder
    from gmmloc_ros.simulation.files import write_dataset

    out = out or Path(tempfile.mkdtemp(prefix="gmmloc-demo-"))
    check_run_folder(out, force)
    for path in (out / "data", out / "map"):
        if path.exists() and not force:
            raise OutputError(f"{path} exists; use --force to replace it")
    if fly:
        from gmmloc_ros.cli.demo_flight import demo_flight

        return demo_flight(out)
    say("Simulating a room, its laser scan and two flights; the first sees only part of the room")
    with showing_progress() as progress:
        data = write_dataset(out / "data", query_s=12, mapped_share=0.375, progress=progress)
    say("Building the map (the first run also compiles)")
    with showing_progress() as progress:
        gmmloc_ros.build_map(
            data.mapping, out / "map", scan=data.scan, force=force, progress=progress
        )
    say("Localizing the second flight, with one camera and the IMU")
    with showing_progress() as progress:
        summary = gmmloc_ros.localize(data.query, out / "map", out, force=force, progress=progress)
    score = gmmloc_ros.evaluate(out, data.truth)
    say(f"Localized {summary.localized} of {summary.images} images")
    say("\n".join(score_lines(score)))
    say(f"Report: {out / REPORT}")
    if score.unaligned.wrong or not summary.localized:
        raise GmmlocError("the demo gave wrong poses or none, so this installation is faulty")
