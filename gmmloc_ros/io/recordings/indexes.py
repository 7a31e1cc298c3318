"""A camera's images and their stamps: from an index, from their names, or from a stated rate."""

import logging
import os
import re
from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_TABLE_ROWS
from gmmloc_ros.io.recordings.frames import StoredImage
from gmmloc_ros.io.recordings.images import read_image
from gmmloc_ros.io.recordings.layouts import Layout, image_folder, is_image
from gmmloc_ros.io.text.columns import Header
from gmmloc_ros.io.text.encodings import filled_lines, open_text, quoted
from gmmloc_ros.io.text.stamps import read_stamps
from gmmloc_ros.io.text.tables import Table, read_table

log = logging.getLogger(__name__)

_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,9})?")
_Listing = list[tuple[int, str]]


class NoImagesError(InputError):
    """A camera's folder is there, but none of its images."""


def list_images(layout: Layout, camera: Path, settings: InputSettings) -> list[StoredImage]:
    """The images that exist, in time order. Names are paths from the folder that holds `mav0`."""
    folder = image_folder(camera)
    index = layout.index_of(camera)
    try:
        present = sorted((entry.name for entry in folder.iterdir()), key=_natural)
    except OSError as error:
        raise NoImagesError(f"cannot read {folder}: {error.strerror}") from error
    files = [name for name in present if is_image(name)]
    if index:
        listing = _indexed(index, folder, present, files)
    elif files:
        listing = list(zip(_stamps_of(files, folder, settings), files, strict=True))
    else:
        raise NoImagesError(f"{folder} has no images")
    above = Path("mav0" if layout.root.absolute().name == "mav0" else "")
    prefix = above / folder.relative_to(layout.root)
    images: dict[int, StoredImage] = {}
    for stamp_ns, name in listing:
        image = StoredImage(
            stamp_ns, (prefix / name).as_posix(), partial(read_image, folder / name)
        )
        images.setdefault(stamp_ns, image)
    if repeats := len(listing) - len(images):
        log.warning("%s: left out %d rows with a repeated stamp", index or folder, repeats)
    return [images[stamp_ns] for stamp_ns in sorted(images)]


def counted_stamps_ns(counts: Sequence[float], settings: InputSettings) -> list[int]:
    """The stamps of frames by their numbers from the first, at `input.rate_hz`."""
    if max(counts, default=0) / settings.rate_hz > 1e8:
        raise InputError(f"input.rate_hz={settings.rate_hz:g} spreads these images over years")
    start_ns = round(settings.start_s * 1e6) * 1000
    return [start_ns + round(count * 1e9 / settings.rate_hz) for count in counts]


def _natural(name: str) -> str:
    return re.sub(r"(?<![\d.])\d+", lambda number: number[0].zfill(20), name)


def _stamps_of(files: list[str], folder: Path, settings: InputSettings) -> list[int]:
    """Names hold a stamp, or a frame's number, in which a gap is a frame that was dropped."""
    stems = (re.sub(r"(?<!\d)(\d{10})[_-](\d{9}|\d{6})$", r"\1.\2", Path(f).stem) for f in files)
    cells = [
        max(re.findall(r"[0-9]+(?:\.[0-9]+)?", stem)[::-1], key=len, default="") for stem in stems
    ]
    are_distinct = all(cells) and len(set(cells)) == len(cells)
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    are_counts = are_distinct and len(numbers) == len(cells) and max(numbers) < 10**7
    if settings.rate_hz:
        numbers = numbers if are_counts else list(range(len(files)))
        first = min(numbers)
        step = min(np.diff(sorted(numbers)).tolist(), default=1)
        return counted_stamps_ns([(number - first) / step for number in numbers], settings)
    refusal = (
        f"{folder} has no index, and names such as {quoted(files[0])} are not stamps; put a "
        "times.txt there, or give the rate with --set input.rate_hz=HZ"
    )
    if are_counts or not are_distinct:
        raise InputError(refusal)
    try:
        return read_stamps(Table(folder, [], None, cells, [0] * len(cells)))[0].tolist()
    except InputError as error:
        raise InputError(refusal) from error


def _indexed(index: Path, folder: Path, present: list[str], files: list[str]) -> _Listing:
    if dates := _dates_ns(index):
        return _in_order(dates, files, index)
    table = read_table(index, 1, "a stamp and a file name")
    if not len(table):
        raise NoImagesError(f"{index} lists no images")
    known = {name.rpartition(".")[0]: name for name in files} | {name: name for name in present}
    header = Header(table)
    column = _file_column(table, header, known)
    if header and not header.stamp():
        raise header.refusal("stamp", "name its column 'timestamp'")
    if not header and table.width > 1 and _is_label(table, column):
        header = Header(table, ["name", "t"])
    stamps_ns = read_stamps(table, header)[0].tolist()
    if column is None:
        return _in_order(stamps_ns, files, index)
    inside = f"{folder.relative_to(index.parent).as_posix()}/"
    listing, missing = [], []
    for row, (stamp_ns, name) in enumerate(zip(stamps_ns, table.texts(column), strict=True)):
        name = name.replace("\\", "/")
        if name.startswith("/") or ".." in name.split("/") or name[1:3] == ":/":
            raise table.fault(row, f"the image path {quoted(name)} leaves the recording")
        name = name.removeprefix("./").removeprefix(inside)
        if name in known or ("/" in name and os.path.isfile(folder / name)):  # noqa: PTH113
            listing.append((stamp_ns, known.get(name, name)))
        else:
            missing.append(name)
    if not listing:
        raise NoImagesError(
            f"no image that {index} lists is in {folder}, such as {quoted(missing[0])}"
        )
    if missing:
        log.warning(
            "%s lists %d images that are not there, such as %s",
            index,
            len(missing),
            quoted(missing[0]),
        )
    return listing


def _file_column(table: Table, header: Header, known: dict[str, str]) -> int | None:
    """The column of the images' names, with their endings or without."""
    if named := header.named(r"file_?(name)?|image(_?name)?|name|path"):
        return named.index
    columns = [table.texts(column) for column in range(min(table.width, 4))]
    for column, cells in enumerate(columns):
        if is_image(cells[0].rpartition("/")[2]):
            return column
    found = (
        i for i, cells in enumerate(columns) if 2 * sum(map(known.__contains__, cells)) > len(cells)
    )
    return max(found, default=None)


def _is_label(table: Table, file_column: int | None) -> bool:
    """Whether the first column names or counts the images, and leaves the stamp to the second."""
    cells = table.texts(0)
    is_counter = all(cell.isdecimal() and len(cell) < 8 for cell in cells)
    return is_image(cells[0].rpartition("/")[2]) or (is_counter and file_column != 1)


def _in_order(stamps_ns: list[int], files: list[str], index: Path) -> _Listing:
    if not files:
        raise NoImagesError(f"no image that {index} lists is there")
    if len(stamps_ns) != len(files):
        raise InputError(
            f"{index} has {len(stamps_ns)} stamps for {len(files)} images, and names none of them"
        )
    return list(zip(stamps_ns, files, strict=True))


def _dates_ns(index: Path) -> list[int]:
    """KITTI's raw recordings have a date and a time on each line. They are taken as UTC."""
    with open_text(index) as stream:
        dates = []
        for line in map(str.strip, islice(filled_lines(stream, index), MAX_TABLE_ROWS)):
            if not _DATE.fullmatch(line):
                return []
            dates.append(line)
    try:
        return np.array(dates, "datetime64[ns]").astype(np.int64).tolist()
    except ValueError as error:
        raise InputError(f"{index} has a date that is not valid") from error
