"""Time stamps in text, to integer nanoseconds and back, with no rounding through floats."""

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.text.columns import Column, Header
from gmmloc_ros.io.text.encodings import quoted
from gmmloc_ros.io.text.tables import Table

SECOND_NS = 10**9
MAX_STAMP_NS = 2**62

_UNIT_ROWS = 1000
_FIRST_COLUMN = Column(0, "", "", "")


def format_seconds(stamp_ns: int) -> str:
    seconds, rest = divmod(abs(int(stamp_ns)), SECOND_NS)
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{rest:09d}"


def read_stamps(table: Table, header: Header | None = None) -> tuple[Array, int]:
    """The table's stamps as int64 nanoseconds, and the nanoseconds in the unit it used.

    They are in the column that the header names, or else in the first.
    """
    header = Header(table) if header is None else header
    column, *fraction = header.stamp() or [_FIRST_COLUMN]
    if fraction:
        parts_ns, unit_ns = _read_column(table, fraction[0], fraction[0].time_unit_ns)
        if parts_ns.max() > SECOND_NS:  # no fraction, but the same stamp in a finer unit
            return parts_ns, unit_ns
        return _read_column(table, column, SECOND_NS)[0] + parts_ns, SECOND_NS
    is_px4 = header.named(r"timestamp_sample|q_0|gyro_rad_0") and "[" in "".join(table.titles)
    if is_px4 and column.name.startswith("timestamp") and not column.unit:
        return _read_column(table, column, 10**3)
    return _read_column(table, column, None)


def _read_column(table: Table, column: Column, unit_ns: int | None) -> tuple[Array, int]:
    cells = table.texts(column.index)
    values: list[int] | list[Decimal]
    try:
        values = [int(cell) for cell in cells]
        has_point = False
    except ValueError:
        values = [_decimal(table, row, cell) for row, cell in enumerate(cells)]
        has_point = True
        if len(values) > 2 and len(set(values)) <= len(values) / 2 and "e" in cells[0].lower():
            raise table.fault(
                0, f"stamps such as {quoted(cells[0])} were rounded, as a spreadsheet does"
            ) from None
    largest = max(max(values), -min(values))
    if largest >= MAX_STAMP_NS:
        raise InputError(f"{table.path}: {quoted(largest)} is too large for a stamp")
    unit_ns = unit_ns or _unit(table, column.time_unit_ns, values[:_UNIT_ROWS], has_point)
    if largest * unit_ns >= MAX_STAMP_NS:
        raise InputError(f"{table.path}: {quoted(largest)} is too large for a stamp in its unit")
    if unit_ns == 1 and not has_point:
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


def _unit(
    table: Table, named_ns: int | None, values: Sequence[int | Decimal], has_point: bool
) -> int:
    """Go by the values where they leave no doubt, as a converted file often keeps its header."""
    size = float(np.median(np.abs(np.array(values, float))))
    if size >= 1e17:
        return 1
    if named_ns and named_ns > 1:
        return named_ns
    if size < 1e11 and any(value != int(value) for value in values):
        return SECOND_NS
    steps = np.diff(np.unique(np.array(values, float)))
    if not len(steps):
        return 1 if named_ns or size >= 1e11 else SECOND_NS
    step = float(np.median(steps))
    is_date = {unit: 1e18 <= size * unit < 4e18 for unit in (10**3, 10**6, SECOND_NS)}
    # Beside each reading stands the one that it rules out: no sensor is that fast, or that slow.
    if is_date[10**3] and step <= 5e5:  # nanoseconds at over 2 kHz
        return 10**3
    if is_date[10**6] and step < 1e3:  # microseconds at over 1 kHz
        return 10**6
    least_step_ns = 4e6 if is_date[10**3] else 9e5
    if step >= (1e5 if named_ns else least_step_ns):  # microseconds at 1 Hz
        return 1
    if size < 1e11 and step < (1e3 if has_point or is_date[SECOND_NS] else 3):  # milliseconds
        return SECOND_NS
    raise table.fault(
        0,
        f"stamps near {size:.0f} that are {step:g} apart are neither seconds nor nanoseconds; "
        "name the unit in the header, as in 'timestamp [us]' or 'timestamp [ms]'",
    )
