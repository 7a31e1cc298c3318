"""`map build`, `map info`, `map export` and `map extend`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import gmmloc_ros
from gmmloc_ros.cli.console import say, say_json, showing_progress
from gmmloc_ros.cli.options import (
    AsJson,
    Calibration,
    Config,
    Device,
    Force,
    MapArgument,
    Overrides,
    Recording,
    with_features,
)

Out = Annotated[Path, Option("--out", metavar="MAP", help="The folder for the new map.")]


def _option(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, show_default=False)


def build(
    out: Out,
    recording: Annotated[
        Path | None,
        Argument(
            metavar="RECORDING",
            help="A EuRoC folder or a bag. Omit it with --colmap, or for a scan alone.",
        ),
    ] = None,
    poses: Annotated[
        Path | None, _option("FILE", "A table, or a bag or its topic. Default: truth, else SfM.")
    ] = None,
    calibration: Calibration = None,
    scan: Annotated[Path | None, _option("FILE", "A point cloud, a mesh or a .gmm file.")] = None,
    initial_transform: Annotated[
        str | None, _option("MATRIX", "A rough 4x4 scan from map: a file, or 16 numbers by rows.")
    ] = None,
    colmap: Annotated[Path | None, _option("DIR", "A COLMAP or hloc model.")] = None,
    images: Annotated[Path | None, _option("DIR", "The images of that model.")] = None,
    features: Annotated[str | None, _option("xfeat|hloc|orb", "Local features.")] = None,
    retrieval: Annotated[str | None, _option("vlad|netvlad", "Global descriptor.")] = None,
    device: Device = None,
    config: Config = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Build a map from a recording, a COLMAP model or a scan."""
    chosen = with_features(overrides, extractor=features, retrieval=retrieval, device=device)
    settings = gmmloc_ros.load_settings(config, chosen)
    with showing_progress() as progress:
        built = gmmloc_ros.build_map(
            recording,
            out,
            poses=poses,
            calibration=calibration,
            scan=scan,
            colmap=colmap,
            images=images,
            initial_transform=initial_transform,
            settings=settings,
            force=force,
            progress=progress,
        )
    _say_built(built, out)


def info(map: MapArgument, as_json: AsJson = False) -> None:
    """Check a map and say what it holds."""
    found = gmmloc_ros.map_info(map)
    if as_json:
        say_json(found)
    else:
        say("\n".join(found.lines()))


def export(
    map: MapArgument,
    out: Annotated[Path, _option("DIR", "The folder for the files.")],
    force: Force = False,
) -> None:
    """Write a map as a COLMAP model and a PLY cloud."""
    say("\n".join(str(file) for file in gmmloc_ros.export_map(map, out, force=force)))


def extend(
    map: MapArgument,
    recording: Recording,
    out: Out,
    start: Annotated[str | None, _option("POSE", "A rough first pose, as for localize.")] = None,
    calibration: Calibration = None,
    device: Device = None,
    config: Config = None,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Teach a copy of a map what another flight saw."""
    settings = gmmloc_ros.load_settings(config, with_features(overrides, device=device))
    with showing_progress() as progress:
        built = gmmloc_ros.extend_map(
            map,
            recording,
            out,
            start=start,
            calibration=calibration,
            settings=settings,
            force=force,
            progress=progress,
        )
    _say_built(built, out)


def _say_built(info: "gmmloc_ros.MapInfo", out: Path) -> None:
    say("\n".join(info.lines()))
    if (report := out / "report.html").is_file():
        say(f"Report:    {report}")
