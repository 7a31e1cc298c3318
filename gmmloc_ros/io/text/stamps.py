"""Time stamps in text, to integer nanoseconds and back, with no rounding through floats."""

import re
from decimal import Decimal, InvalidOperation

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text.encodings import quoted
from gmmloc_ros.io.text.tables import Table

SECOND_NS = 10**9
STAMP_COLUMN = r"(header\.|field\.header\.)?(t|ts|time|stamp|time[ _]?stamp)(_[a-z]+)?"

_UNITS_NS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND_NS, "sec": SECOND_NS}
_MAX_STAMP_NS = 2**62
_UNIT_ROWS = 1000


def format_seconds(stamp_ns: int) -> str:
    seconds, rest = divmod(abs(int(stamp_ns)), SECOND_NS)
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{rest:09d}"


def read_stamps(table: Table) -> tuple[Array, int]:
    """The table's stamps as int64 nanoseconds, and the nanoseconds in the unit it used."""
    (column,) = table.columns_named(STAMP_COLUMN) or [0]
    cells = table.texts(column)
    values: list[int] | list[Decimal]
    try:
        values = [int(cell) for cell in cells]
        has_fraction = False
    except ValueError:
        values = [_decimal(table, row, cell) for row, cell in enumerate(cells)]
        has_fraction = any(value != int(value) for value in values)
        if len(values) > 2 and len(set(values)) <= len(values) / 2 and "e" in cells[0].lower():
            raise table.fault(
                0, f"stamps such as {quoted(cells[0])} were rounded, as a spreadsheet does"
            ) from None
    largest = max(max(values), -min(values))
    if largest >= _MAX_STAMP_NS:
        raise InputError(f"{table.path}: {quoted(largest)} is too large for a stamp")
    unit_ns = _unit(table, column, np.array(values[:_UNIT_ROWS], float), has_fraction)
    if largest * unit_ns >= _MAX_STAMP_NS:
        raise InputError(f"{table.path}: {quoted(largest)} is too large for a stamp in its unit")
    if unit_ns == 1 and not has_fraction:
        return np.array(values, np.int64), unit_ns
    return np.array([round(value * unit_ns) for value in values], np.int64), unit_ns


def _decimal(table: Table, row: int, cell: str) -> Decimal:
    try:
        value = Decimal(cell.replace(",", "."))
        if value.is_finite() and value.adjusted() < 20:
            return value
    except InvalidOperation:
        pass
    raise table.fault(row, f"{quoted(cell)} is not a stamp in seconds or nanoseconds")


def _unit(table: Table, column: int, values: Array, has_fraction: bool) -> int:
    """Go by the values where they leave no doubt, as a converted file often keeps its header."""
    size = float(np.median(np.abs(values)))
    if size >= 1e17:
        return 1
    name = table.header[column] if table.header else ""
    named = re.search(r"[\[(_](ns|us|ms|s|sec)[\])]?$", name.replace("\xb5", "u"))
    if named and named[1] != "ns":
        return _UNITS_NS[named[1]]
    if has_fraction and size < 1e11:
        return SECOND_NS
    steps = np.diff(np.unique(values))
    step = float(np.median(steps)) if len(steps) else None
    if step is None:
        return 1 if named or size >= 1e11 else SECOND_NS
    if step >= 1e5:  # no sensor runs at more than 10 kHz
        return 1
    if step < 1e3 and size < 1e11:
        return SECOND_NS
    raise table.fault(
        0,
        f"stamps near {size:.0f} that are {step:g} apart are neither seconds nor nanoseconds; "
        "name the unit in the header, as in 'timestamp [us]' or 'timestamp [ms]'",
    )
