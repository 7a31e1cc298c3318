"""The units of a LAS file, from its coordinate system as WKT or as GeoTIFF keys."""

import logging
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError

log = logging.getLogger(__name__)

_WKT_RECORD = b"LASF_Projection", 2112
_MAX_RECORDS = 100
_MAX_WKT_BYTES = 2**16
_MODEL_KEY = 1024
_GEOGRAPHIC_KEY = 2048
_PROJECTED_KEY = 3072
_UNIT_KEY = 3076
_VERTICAL_UNIT_KEY = 4099
_EPSG_UNITS_M = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}
_UTM_HUNDREDS = (258, 326, 327)
_UNIT = re.compile(r'(?:LENGTH|\b)UNIT\s*\[\s*"[^"]*"\s*,\s*([0-9]+(?:\.[0-9]*)?(?:E-?[0-9])?)')


def metres_per_unit(header: Any, stream: BinaryIO, path: Path) -> Array:
    """Of x, y and z. Heights are in the unit of the plan unless they have their own."""
    texts = [each.string for each in header.vlrs if hasattr(each, "string")]
    if wkt := "".join(texts[:1]).strip("\0 ") or _extended_wkt(header, stream):
        plan, height = _from_wkt(wkt.upper(), path)
    else:
        keys = [key for each in header.vlrs for key in getattr(each, "geo_keys", ())]
        plan, height = _from_keys({key.id: key.value_offset for key in keys}, path)
    factors = np.array([plan, plan, height or plan])
    if (factors != 1).any():
        name = "feet" if abs(factors - 0.3048).min() < 1e-3 else "another unit"
        log.warning("%s is in %s: x, y and z are multiplied by %g, %g and %g", path, name, *factors)
    return factors


def _in_degrees(path: Path) -> InputError:
    return InputError(
        f"{path}: x and y are degrees of longitude and latitude; project it to metres, such as UTM"
    )


def _from_wkt(wkt: str, path: Path) -> tuple[float, float | None]:
    horizontal, *vertical = re.split(r"VERT_?CR?S\s*\[", wkt, maxsplit=1)
    if re.search(r"GEOGCR?S|ELLIPSOIDAL", horizontal) and not re.search("PROJCR?S", horizontal):
        raise _in_degrees(path)
    horizontal = re.split(r"PROJECTION\s*\[", horizontal)[-1]  # past the datum's angles
    plan, height = (_UNIT.findall(text) for text in (horizontal, "".join(vertical)))
    plan_m = float(plan[-1]) if plan else 0.0
    height_m = float(height[-1]) if height else None
    return plan_m or 1.0, height_m


def _from_keys(keys: dict[int, int], path: Path) -> tuple[float, float | None]:
    is_only_geographic = _GEOGRAPHIC_KEY in keys and not {_MODEL_KEY, _PROJECTED_KEY} & set(keys)
    if keys.get(_MODEL_KEY) == 2 or is_only_geographic:
        raise _in_degrees(path)
    code = keys.get(_PROJECTED_KEY)
    plan = _EPSG_UNITS_M.get(keys.get(_UNIT_KEY, 0))
    if plan is None and code and code // 100 not in _UTM_HUNDREDS:
        log.warning(
            "%s names EPSG:%d but no unit, and is taken as metres; if it is in feet, give "
            "--set input.scan_scale=0.3048",
            path,
            code,
        )
    return plan or 1.0, _EPSG_UNITS_M.get(keys.get(_VERTICAL_UNIT_KEY, 0))


def _extended_wkt(header: Any, stream: BinaryIO) -> str:
    """From the records after the points. laspy would read each whole, whatever size it claims."""
    at = header.start_of_first_evlr
    end = stream.seek(0, 2)
    for _ in range(min(header.number_of_evlrs, _MAX_RECORDS)):
        if at + 60 > end:
            break
        stream.seek(at)
        owner, kind, size = struct.unpack("<2x16sHQ32x", stream.read(60))
        if (owner.rstrip(b"\0"), kind) == _WKT_RECORD:
            return stream.read(min(size, _MAX_WKT_BYTES)).decode(errors="replace")
        at += 60 + size
    return ""
