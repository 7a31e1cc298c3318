"""`gmmloc check`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument

from gmmloc_ros.cli.console import say, showing_progress
from gmmloc_ros.cli.options import AsJson, Calibration, Config, Overrides
from gmmloc_ros.errors import InputError

Checked = Annotated[
    Path, Argument(metavar="PATH", help="A recording, calibration, scan, trajectory or map.")
]


def check(
    path: Checked,
    calibration: Calibration = None,
    config: Config = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Say what is understood of a file or folder, and what is wrong with it."""
    import gmmloc_ros
    from gmmloc_ros.checks.findings import Findings
    from gmmloc_ros.checks.paths import check_path
    from gmmloc_ros.io.settings import load_settings
    from gmmloc_ros.maps.storage import is_map

    settings = load_settings(config, overrides or ())
    if is_map(path):
        info = gmmloc_ros.map_info(path, settings=settings)
        findings = Findings("map", asdict(info), info.lines())
    else:
        with showing_progress() as progress:
            findings = check_path(path, calibration, settings.input, progress)
    say(json.dumps(findings.to_dict(), indent=1) if as_json else "\n".join(findings.lines()))
    if findings.problems:
        codes = ", ".join(problem.code for problem in findings.problems)
        raise InputError(f"{path} fails the check: {codes}")
