"""Tables of numbers, whatever their separator, decimal mark, title and header."""

import csv
import logging
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_LINE_CHARACTERS, MAX_TABLE_ROWS, line_too_long
from gmmloc_ros.io.text.encodings import open_text, plain, quoted

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_FILE = re.compile(r"\.[A-Za-z]{3,4}$")
_GROUPED = re.compile(r"[-+]?\d+([.,' ]\d{3})+([.,]\d+)?")
_COMMENT = re.compile(r'[ \t"]*(#(?!N/A|NAME\?|[A-Z/0]+!)|//|%)')  # not a spreadsheet's #REF!
_FILLING = ' \t\n,;|"\0'
_MAX_TITLE_LINES = 20
_WIDTH_ROWS = 200
_BLOCK_CHARACTERS = 2**22


@dataclass(frozen=True)
class Table:
    """Data `lines` with their `line_numbers`. A `separator` of None is any white space.

    `titles` are the last lines above the data, of which one may be a header.
    """

    path: Path
    titles: list[str]
    separator: str | None
    lines: list[str]
    line_numbers: list[int]

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def width(self) -> int:
        """The usual number of cells in a row, of the rows that were not left blank."""
        widths = [len(split_line(line, self.separator)) for line in self.lines[:_WIDTH_ROWS]]
        return statistics.mode([width for width in widths if width > 2] or widths)

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line_numbers[row]}: {cause}")

    def readings(self, title: str) -> list[list[str]]:
        """The ways to split a title into names, after a comment mark or a label like 'format:'."""
        line = re.sub(r"^\s*[#/%]+\s*([A-Za-z ]+[:=]\s+)?|^[A-Za-z ]+[:=]\s+", "", title)
        line = re.sub(r"(?<=[^\s]) +(?=[\[(])", "", line)
        line = re.sub(r"[\[(][^\[\]()]*[\])]", lambda unit: unit[0].replace(" ", ""), line)
        marks = [mark for mark in (self.separator, *",;|") if mark and mark in line]
        return [[name.lstrip("#% ") for name in split_line(line, mark)] for mark in (*marks, None)]

    def rows(self, kept: Sequence[int] | Array) -> "Table":
        """The table of some of the rows."""
        lines = [self.lines[row] for row in kept]
        return replace(self, lines=lines, line_numbers=[self.line_numbers[row] for row in kept])

    def texts(self, column: int) -> list[str]:
        """One column. A cell that a row lacks is empty."""
        rows = (line.split(self.separator, column + 1) for line in self.lines)
        return [row[column].strip() if column < len(row) else "" for row in rows]

    def numbers(self, columns: Sequence[int]) -> Array:
        """Some columns, as (N, len(columns)) floats. An empty cell is NaN."""
        try:
            lines = self._with_decimal_points(columns)
            return np.loadtxt(
                lines, delimiter=self.separator, usecols=columns, ndmin=2, comments=None
            )
        except ValueError:
            return np.array([self._row(row, columns) for row in range(len(self))], float)

    def _with_decimal_points(self, columns: Sequence[int]) -> list[str]:
        if self.separator == "," or not any("," in line for line in self.lines):
            return self.lines
        cells = [cell for column in columns for cell in self.texts(column)]
        comma = next((index for index, cell in enumerate(cells) if "," in cell), None)
        if comma is not None and any("." in cell for cell in cells):
            raise self.fault(
                comma % len(self),
                f"{quoted(cells[comma])} is ambiguous, as the table has both points and commas "
                "in numbers; save it with one decimal mark and no thousands separator",
            )
        return [line.replace(",", ".") for line in self.lines]

    def _row(self, row: int, columns: Sequence[int]) -> list[float]:
        cells = [cell.strip() for cell in self.lines[row].split(self.separator)]
        if len(cells) <= max(columns):
            raise self.fault(row, f"expected {max(columns) + 1} values, found {len(cells)}")
        for column in columns:
            if cells[column] and not _NUMBER.fullmatch(cells[column]):
                raise self.fault(row, f"{quoted(cells[column])} is not a number")
        return [float(cells[column].replace(",", ".") or "nan") for column in columns]


def is_count(cell: str) -> bool:
    """A whole number, which a spreadsheet may have given a decimal point."""
    return bool(re.fullmatch(r"[0-9]{1,19}([.,]0*)?", cell))


def read_table(path: Path, numbers: int, what: str, skip: int = 0) -> Table:
    """Read a table whose rows have at least so many `numbers`. `what` describes a row.

    The first `skip` lines are not looked at.
    """
    whole = Table(path, [], None, [], [])
    for block in table_blocks(path, numbers, what, skip):
        whole = Table(path, block.titles, block.separator, whole.lines, whole.line_numbers)
        whole.lines.extend(block.lines)
        whole.line_numbers.extend(block.line_numbers)
        if len(whole) > MAX_TABLE_ROWS:
            raise InputError(f"{path} is over the limit of {MAX_TABLE_ROWS:,} rows")
    return whole


def table_blocks(path: Path, numbers: int, what: str, skip: int = 0) -> Iterator[Table]:
    """As `read_table`, a few megabytes at a time. No block is empty."""
    titles: list[tuple[int, str]] = []
    first = None
    for block, is_cut in _line_blocks(path):
        if first is None:
            block = [line for line in block if line[0] > skip]
            start = _first_row(path, block, numbers, what, titles)
            if start is None:
                continue
            block = block[start:]
            _, first = block[0]
        separator = separator_of(first)
        width = len(split_line(first, separator))
        repeats = {line for _, line in titles}
        rows = [row for row in block if not (row[1] in repeats or _COMMENT.match(row[1]))]
        if is_cut and rows and len(split_line(rows[-1][1], separator)) < width:
            log.warning("%s is cut off: line %d is left out", path, rows.pop()[0])
        lines = [line for _, line in rows]
        if '"' in first:
            lines = ["\t".join(split_line(line, separator)) for line in lines]
            separator = "\t"
        elif any('"' in line for line in lines):
            lines = [line.replace('"', "") for line in lines]
        if lines:
            above = [line for _, line in titles[-_MAX_TITLE_LINES:]]
            yield Table(path, above, separator, lines, [number for number, _ in rows])
    words = [title for title in titles if not _COMMENT.match(title[1])]
    is_header = len(words) == 1 and not re.search(r"(?<![\w^-])\d", words[0][1])
    if first is None and words and not is_header:
        raise _no_row(path, words[-1], what)


def _line_blocks(path: Path) -> Iterator[tuple[list[tuple[int, str]], bool]]:
    """Numbered lines that are not blank, and whether the last of them lacks its line end."""
    with open_text(path) as stream:
        count = 0
        while text := stream.read(_BLOCK_CHARACTERS):
            lines = plain(text + stream.readline(MAX_LINE_CHARACTERS + 1)).split("\n")
            if max(map(len, lines)) > MAX_LINE_CHARACTERS:
                raise line_too_long(path)
            filled = [(i, line) for i, line in enumerate(lines, count + 1) if line.strip(_FILLING)]
            yield filled, bool(lines[-1].strip(_FILLING))
            count += len(lines) - 1


def _first_row(
    path: Path, block: list[tuple[int, str]], numbers: int, what: str, titles: list[tuple[int, str]]
) -> int | None:
    """Where the data begins. The lines before it are added to `titles`."""
    for index, (number, line) in enumerate(block):
        if not _COMMENT.match(line):
            if _is_row(line, numbers):
                return index
            cells = split_line(line, separator_of(line))
            is_short = len(cells) > 1 and all(map(_NUMBER.fullmatch, cells))
            if is_short or sum(not _COMMENT.match(t) for _, t in titles) >= _MAX_TITLE_LINES:
                raise _no_row(path, (number, line), what)
        titles.append((number, line))
    return None


def _is_row(line: str, numbers: int) -> bool:
    """A damaged row counts too, so that it is refused like any other and not taken for a title."""
    separator = separator_of(line)
    cells = split_line(line, separator)
    numeric = sum(bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell)) for cell in cells)
    if numbers > 1:
        is_blank_row = numeric == sum(map(bool, cells)) and len(line.split(separator)) >= numbers
        return (
            is_blank_row
            or numeric >= numbers
            or (len(cells) >= numbers and numeric > len(cells) / 2)
        )
    # One number could be a title's year. The rest of such a row names a file.
    has_file = len(cells) > 1 and any(map(_FILE.search, cells))
    return numeric == len(cells) > 0 or (has_file and (numeric > 0 or separator is not None))


def _no_row(path: Path, line: tuple[int, str], what: str) -> InputError:
    return InputError(f"{path}, line {line[0]}: expected {what}, found {quoted(line[1])}")


def separator_of(line: str) -> str | None:
    bare = re.sub(r'"[^"]*"', "0", line).strip()
    for separator in ";|":
        if separator in bare:
            return separator
    has_decimal_commas = re.match(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?\s+[^\s,]", bare)
    if "," in bare and not has_decimal_commas:
        return ","
    return "\t" if "\t" in bare and "\t\t" not in bare and not re.search(r"\d \S", bare) else None


def split_line(line: str, separator: str | None) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    if '"' in line:
        line = line.replace("\0", "") if separator else " ".join(line.replace("\0", "").split())
        cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
