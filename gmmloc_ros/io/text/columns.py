"""What the columns of a table hold: the one place that knows their names and units."""

import math
import re
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text.encodings import quoted
from gmmloc_ros.io.text.tables import Table

_DEGREE = math.pi / 180
_G = 9.80665


def _units(factors: dict[str, float]) -> dict[str, float]:
    return {name: factor for names, factor in factors.items() for name in names.split()}


TIME_UNITS = _units(
    {
        "s sec secs second seconds": 10**9,
        "ms msec millis milliseconds": 10**6,
        "us usec usecs micros microseconds": 10**3,
        "ns nsec nsecs nanos nanosec nanoseconds": 1,
    }
)
LENGTH_UNITS = _units(
    {
        "m meter meters metre metres": 1,
        "cm centimeters centimetres": 0.01,
        "mm millimeters millimetres": 0.001,
        "ft feet": 0.3048,
    }
)
ANGLE_UNITS = _units({"rad radians": 1, "deg degree degrees": _DEGREE})
_RATE_UNITS = _units({"rads rads1 radsec radps": 1, "degs degs1 degsec dps": _DEGREE})
_ACCEL_UNITS = _units({"ms2 mss mps2 msec2": 1, "g": _G, "mg": _G / 1000})
_ALL_UNITS = [*TIME_UNITS, *LENGTH_UNITS, *ANGLE_UNITS, *_RATE_UNITS, *_ACCEL_UNITS]
_SUFFIX = re.compile(rf"(.+?)_(rad_s|deg_s|m_s_?2|{'|'.join(_ALL_UNITS)})")


@dataclass(frozen=True)
class Quantity:
    """A vector whose columns are a stem and an axis. The first of `stems` that fits is taken.

    Each of `axes` is one way to label the components, in the order in which they are returned.
    """

    name: str
    stems: tuple[str, ...]
    axes: tuple[Sequence[str], ...]
    units: dict[str, float]


def _word(pattern: str) -> str:
    return rf"(.*_)?({pattern})(_.*)?"


def _stems(words: str, *letters: str) -> tuple[str, ...]:
    """A word counts most at the end, as a topic such as `local_position` may stand before."""
    return rf"(.*_)?({words})", *letters, rf"(?!.*_({_OTHER_VECTORS})$){_word(words)}"


_OTHER_VECTORS = r"ori\w*|rot\w*|q|quat\w*|vel\w*|acc\w*|normal|linear|angular|euler"
_XYZ = ("xyz", "012")
POSITION = Quantity(
    "position",
    _stems(
        "pos|position|trans|translation|loc|location|points?|coords?",
        "",
        "[pt](_.*)?",
        "(.*_)?(pose|t|p)",
    ),
    _XYZ,
    LENGTH_UNITS,
)
QUATERNION = Quantity(
    "quaternion",
    _stems("q|quat|quaternion|ori|orient|orientation|rot|rotation|att|attitude", "(.*_)?[ro]"),
    ("xyzw",),
    {},
)
NUMBERED_QUATERNION = Quantity("quaternion", ("(.*_)?(q|quat|quaternion)",), ("1230",), {})
ROLL_PITCH_YAW = Quantity(
    "attitude", ("(?!.*(rate|speed|vel|acc)).*",), (("roll", "pitch", "yaw"),), ANGLE_UNITS
)
ANGLES = Quantity("attitude", ("(.*_)?(r|rot|rotation|euler|angles?)",), ("xyz",), ANGLE_UNITS)
GYRO = Quantity(
    "angular rate",
    _stems(
        "gyro?(scope)?(_rad)?|omega|(ang(ular)?|rotation)_?(vel(ocity)?|rate|speed)", "[wg](_.*)?"
    ),
    _XYZ,
    _RATE_UNITS,
)
ACCEL = Quantity(
    "acceleration",
    _stems("(lin(ear)?)?acc(el(eration|erometer)?)?|alpha|specific_force", "[af](_.*)?"),
    _XYZ,
    _ACCEL_UNITS,
)
_NOT_THE_VALUE = re.compile(
    _word(r"cov\w*|var(iance)?|std\w*|sigma|err(or)?|bias|offset|reset|setpoint|angular_acc\w*")
)
_STAMPS = (
    _word("header_(time)?(stamp)?|(sensor|capture|exposure)_(time|stamp|timestamp)"),
    "stamp",
    "t|ts|time|time_?stamps?|s|secs?|seconds|ns|nanoseconds",
    r"(?!.*(rec|bag|log|arriv))(.*_(time|stamp|timestamp)|(t|ts|time|stamp|timestamp)_[a-z]+)",
    ".*(time|stamp)",
)
_MAX_STAMP_COLUMNS = 200
_AXIS_LAST = re.compile(r"(.*?)_?(roll|pitch|yaw|[xyzw0-3])")
_AXIS_FIRST = re.compile(r"(roll|pitch|yaw|[xyzw])_?(.+)")


@dataclass(frozen=True)
class Column:
    """`label` is as written, and `name` its words between underscores, without the `unit`."""

    index: int
    label: str
    name: str
    unit: str

    @property
    def time_unit_ns(self) -> int | None:
        factor = TIME_UNITS.get(self.unit or self.name)
        return int(factor) if factor else None

    @classmethod
    def of(cls, index: int, label: str) -> "Column":
        text = re.sub("[\xb0\udcb0]", "deg", label.lower()).replace("\xb2", "2")
        text = re.sub("[\xb5\u03bc\udcb5]", "u", text).replace("\udcb2", "2")
        unit = ""
        if bracket := re.search(r"[\[(](?!\d+[\])])([^\[(]*)[\])]$", text):
            text, unit = text[: bracket.start()], bracket[1]
        name = "_".join(re.findall("[a-z0-9]+", text))
        if not unit and (suffix := _SUFFIX.fullmatch(name)):
            name, unit = suffix[1], suffix[2]
        return cls(index, label, name, re.sub(r"[-\s/^*._]", "", unit))


class Header:
    """The named columns of a table. It is false for a table that names none.

    `choice` is a part of the names of the columns to take, where several would do.
    """

    def __init__(self, table: Table, labels: Sequence[str] | None = None, choice: str = "") -> None:
        self._table = table
        self._choice = Column.of(0, choice).name
        self._subject = ""
        labels = _labels(table) if labels is None else labels
        self.columns = [Column.of(index, label) for index, label in enumerate(labels)]

    def __bool__(self) -> bool:
        return bool(self.columns)

    def about(self, column: Column) -> "Header":
        """Of several stamps, it takes the one whose name begins as this column's does."""
        header = copy(self)
        header._subject = column.name
        return header

    def named(self, *patterns: str) -> Column | None:
        """The first column whose name fits the first pattern that any does."""
        for pattern in patterns:
            if found := [each for each in self.columns if re.fullmatch(pattern, each.name)]:
                return max(found, key=lambda each: _shared_words(each.name, self._subject))
        return None

    def stamp(self) -> list[Column]:
        """One column, or seconds and their fraction. A sensor's stamp beats the time of receipt."""
        timed = [each for each in self.columns if each.time_unit_ns]
        pairs = [
            [whole, part]
            for whole in timed[:_MAX_STAMP_COLUMNS]
            for part in timed[:_MAX_STAMP_COLUMNS]
            if whole.time_unit_ns == 10**9 and part.time_unit_ns in (1, 10**3)
            if whole.name == part.name or not (whole.unit or part.unit)
        ]
        column = self.named(*_STAMPS)
        for pair in pairs:
            if column is None or column in pair or not pair[0].unit:
                return pair
        return [column] if column else []

    def vector(self, quantity: Quantity, near: Sequence[Column] = ()) -> list[Column]:
        """A quantity's columns, or none. Of several, those whose names begin as `near`'s do."""
        groups = _groups(self.columns)
        for pattern in quantity.stems:
            found = [
                [group[axis] for axis in axes]
                for stem, group in groups.items()
                if re.fullmatch(pattern, stem) and not _NOT_THE_VALUE.fullmatch(stem)
                for axes in quantity.axes
                if set(axes) <= set(group)
            ]
            if found:
                return self._only(quantity, found, near)
        return []

    def values(self, columns: Sequence[Column], quantity: Quantity, table: Table) -> Array:
        """Those columns of the table's rows, in SI units."""
        for column in columns:
            if quantity.units and column.unit and column.unit not in quantity.units:
                raise InputError(
                    f"{table.path}: the unit of {quoted(column.label)} is not understood; "
                    f"a {quantity.name} may be in {', '.join(quantity.units)}"
                )
        factors = [quantity.units.get(column.unit, 1.0) for column in columns]
        return table.numbers([column.index for column in columns]) * np.array(factors)

    def refusal(self, missing: str, cure: str) -> InputError:
        labels = ", ".join(quoted(column.label) for column in self.columns[:20])
        return InputError(
            f"{self._table.path}: no {missing} is understood among the columns {labels}; {cure}"
        )

    def _only(
        self, quantity: Quantity, found: list[list[Column]], near: Sequence[Column]
    ) -> list[Column]:
        found = [each for each in found if self._choice in each[0].name] or found
        if near:
            shared = [_shared_words(each[0].name, near[0].name) for each in found]
            found = [each for each, size in zip(found, shared, strict=True) if size == max(shared)]
        names = [column.name for column in self.columns]
        if len(found) > 1 or any(names.count(column.name) > 1 for column in found[0]):
            labels = ", ".join(quoted(each[0].label) for each in found[:10])
            raise InputError(
                f"{self._table.path} has more than one {quantity.name} ({labels}); keep or "
                "rename one, or for poses choose it with FILE:NAME"
            )
        return found[0]


def listed(columns: Sequence[Column]) -> str:
    """Their labels and places, for people."""
    ordered = sorted(columns, key=lambda column: column.index)
    places = ", ".join(str(column.index + 1) for column in ordered)
    return f"{' '.join(column.label for column in ordered)} (column {places})"


def _shared_words(first: str, second: str) -> int:
    pairs = zip(first.split("_"), second.split("_"), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def _groups(columns: Sequence[Column]) -> dict[str, dict[str, Column]]:
    """The columns by stem and axis."""
    groups: dict[str, dict[str, Column]] = {}
    for column in columns:
        if last := _AXIS_LAST.fullmatch(column.name):
            groups.setdefault(last[1], {}).setdefault(last[2], column)
        if first := _AXIS_FIRST.fullmatch(column.name):
            groups.setdefault(first[2], {}).setdefault(first[1], column)
    return groups


def _labels(table: Table) -> list[str]:
    """The line above the data that is most like a header, with the units of a line below it.

    It need not have a name for each column: what it then lacks is refused by name.
    """
    best: list[str] = []
    best_rank = 0
    below = len(table.titles)
    for number, title in enumerate(table.titles):
        for labels in reversed(table.readings(title)):
            if (rank := _rank(labels, title, table)) and rank >= best_rank:
                best = labels
                best_rank = rank
                below = number + 1
    for title in table.titles[below : below + 1]:
        units = [unit.strip("[]()") for unit in table.readings(title)[0]]
        if any(
            Column.of(0, f"x[{unit}]").unit in _ALL_UNITS
            for unit in units[1:]
            if len(units) <= len(best)
        ):
            units += [""] * (len(best) - len(units))
            return [
                f"{name}[{unit}]" if unit else name for name, unit in zip(best, units, strict=True)
            ]
    return best


def _rank(labels: list[str], title: str, table: Table) -> int:
    """How surely a line is the header; zero for a title or a remark."""
    columns = [Column.of(index, label) for index, label in enumerate(labels)]
    vectors = sum({*"xyz"} <= set(group) for group in _groups(columns).values())
    fits = len(labels) == table.width > 1
    if vectors:
        return 1 + min(vectors, 2) + 2 * fits
    has_stamp = bool(columns) and re.fullmatch(_STAMPS[2], columns[0].name)
    is_comment = title.lstrip().startswith(("#", "%", "//"))
    is_remark = is_comment and not (table.separator and table.separator in title)
    if fits and has_stamp:
        return 2
    names_an_order = re.search(r"(?i)\bw\W*x\W*y\W*z\b|\bq[_.]?w\W+q[_.]?x\b", title)
    return int(bool(names_an_order) or (fits and not is_remark))
