"""The headers of several lines that OptiTrack's Motive and Vicon's Tracker and Nexus export."""

import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_LINE_CHARACTERS
from gmmloc_ros.io.text.encodings import open_text, plain
from gmmloc_ros.io.text.tables import Table, read_table, separator_of, split_line

_HEADER_LINES = 16


@dataclass(frozen=True)
class Export:
    """`labels` name each column in one line. The data follows the first `header_lines`."""

    system: str
    labels: list[str]
    header_lines: int
    rate_hz: float | None = None

    def table(self, path: Path) -> Table:
        """The first section, as Vicon writes others below it."""
        table = read_table(path, 2, "a frame and a pose", self.header_lines)
        is_title = [cell[:1].isalpha() for cell in table.texts(0)]
        return table.rows(range(is_title.index(True))) if any(is_title) else table


def find_export(path: Path) -> Export | None:
    with open_text(path) as stream:
        lines = [plain(stream.readline(MAX_LINE_CHARACTERS)) for _ in range(_HEADER_LINES)]
    at = next((i for i, line in enumerate(lines) if re.match(r'(?i)\W*frame"?\s*[,;\t]', line)), 0)
    separator = separator_of(lines[at]) or "\t"
    rows = [split_line(line.rstrip("\n").lower(), separator) for line in lines]
    if at and any(row[:1] == ["format version"] for row in rows[:at]):
        return _optitrack(path, rows[: at + 1])
    if 2 <= at < _HEADER_LINES - 1 and rows[at][1:2] == ["sub frame"]:
        return _vicon(path, rows[: at + 2])
    return None


def _optitrack(path: Path, rows: list[list[str]]) -> Export:
    take = next(row for row in rows if row[:1] == ["format version"])
    stated = dict(zip(take[::2], take[1::2], strict=False))
    unit = stated.get("length units")
    angle_unit = "" if stated.get("rotation type", "quaternion") == "quaternion" else " [deg]"
    if unit is None:
        raise InputError(f"{path}: this OptiTrack export does not state its Length Units")
    kinds, names = (next((row for row in rows if key in row[:2]), []) for key in ("type", "name"))
    labels = ["frame", "time [s]"]
    for kind, name, part, axis in zip_longest(
        kinds[2:], names[2:], rows[-2][2:], rows[-1][2:], fillvalue=""
    ):
        suffix = {"position": f" [{unit}]", "rotation": angle_unit}.get(part, "")
        labels.append(f"{name}/{part}/{axis}{suffix}" if kind == "rigid body" else "")
    return Export("OptiTrack", labels, len(rows))


def _vicon(path: Path, rows: list[list[str]]) -> Export:
    *above, names, axes, units = rows
    rates = [row[0].replace(",", ".") for row in above if len(row) == 1]
    rates = [rate for rate in rates if re.fullmatch(r"[1-9][0-9]{0,5}(\.[0-9]*)?", rate)]
    if not rates:
        raise InputError(f"{path}: this Vicon export does not state its frame rate")
    labels = ["frame", "sub frame"]
    body = ""
    for name, axis, unit in zip_longest(names[2:], axes[2:], units[2:], fillvalue=""):
        body = name.removeprefix("global angle").strip() or body
        if axis in ("tx", "ty", "tz") and not unit:
            raise InputError(f"{path}: this Vicon export has no unit below {axis.upper()}")
        part = {"r": "rotation", "t": "position"}.get(axis[:1], "")
        labels.append(f"{body}/{part}/{axis[1:]}{unit and f' [{unit}]'}" if part else "")
    return Export("Vicon", labels, len(rows), float(rates[-1]))
