"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Recording = Annotated[
    Path, Argument(metavar="RECORDING", help="A bag, a video, or a folder such as EuRoC's.")
]
MapArgument = Annotated[Path, Argument(metavar="MAP", help="The map's folder.")]
Calibration = Annotated[
    Path | None,
    Option("--calib", metavar="FILE", help="A calibration to use instead of the recording's own."),
]
Config = Annotated[Path | None, Option("--config", metavar="FILE", help="Settings, in YAML.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="One setting, such as threads=2. Repeatable."),
]
Device = Annotated[
    str | None, Option("--device", metavar="NAME", help="Where hloc runs, such as cpu or cuda.")
]
Force = Annotated[bool, Option("--force", help="Replace the output of an earlier call.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def with_features(overrides: list[str] | None, **flags: str | None) -> list[str]:
    """The overrides, and after them each flag that was given, as a setting under `features`."""
    given = [f"features.{name}={value}" for name, value in flags.items() if value is not None]
    return [*(overrides or ()), *given]
