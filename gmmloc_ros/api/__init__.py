"""What the commands do, as functions. Import them from `gmmloc_ros` itself."""

from os import PathLike
from pathlib import Path

AnyPath = str | PathLike[str]


def optional_path(path: AnyPath | None) -> Path | None:
    return None if path is None else Path(path)
