"""Any dataclass of integers, floats and arrays as a PointCloud2 of one point, and back.

Each field of the dataclass is a named field of that point, and an array has `<name>.shape` beside
it. PointField has no 64-bit integer, so one travels as two UINT32, the low half first.
The header's `frame_id` holds the sender's context, which says what its numbers refer to.
"""

import math
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.nodes.transport.conversions import octets

Message = TypeVar("Message")

_DTYPES: dict[int, np.dtype[Any]] = {
    PointField.UINT8: np.dtype("u1"),
    PointField.INT32: np.dtype("<i4"),
    PointField.UINT32: np.dtype("<i8"),
    PointField.FLOAT32: np.dtype("<f4"),
    PointField.FLOAT64: np.dtype("<f8"),
}
_DATATYPES = {dtype: datatype for datatype, dtype in _DTYPES.items()}
_SCALARS = {int: np.dtype("<i8"), float: np.dtype("<f8")}
_MAX_DIMENSIONS = 4
_MAX_SIDE = 1 << 24


def encode(message: Any, context: str) -> PointCloud2:
    columns = {}
    for name, kind in _kinds(type(message)).items():
        columns[name] = np.asarray(getattr(message, name), _SCALARS.get(kind))
        if kind not in _SCALARS:
            columns[f"{name}.shape"] = np.array(columns[name].shape, "<i4")
    layout, data = [], octets(b"")
    for name, values in columns.items():
        datatype = _DATATYPES[values.dtype]
        count = values.size * _words(datatype)
        layout.append(PointField(name=name, offset=len(data), datatype=datatype, count=count))
        data.frombytes(values.tobytes())
    size = len(data)
    cloud = PointCloud2(height=1, width=1, fields=layout, point_step=size, row_step=size, data=data)
    cloud.header.frame_id = context
    return cloud


def decode(kind: type[Message], cloud: PointCloud2) -> Message:
    """Raise InputError unless the cloud holds each field of `kind`, within its own data."""
    if cloud.is_bigendian:
        raise InputError("it is big-endian")
    layout = {field.name: field for field in cloud.fields}
    values: dict[str, Any] = {}
    for name, field_kind in _kinds(kind).items():
        flat = _column(cloud, layout, name)
        if field_kind in _SCALARS:
            if flat.size != 1 or flat.dtype != _SCALARS[field_kind]:
                raise InputError(f"'{name}' is not one {field_kind.__name__}")
            values[name] = flat.item()
        else:
            values[name] = _shaped(name, flat, _column(cloud, layout, f"{name}.shape"))
    return kind(**values)


def _kinds(kind: Any) -> dict[str, Any]:
    return {field.name: field.type for field in fields(kind)}


def _words(datatype: int) -> int:
    return 2 if datatype == PointField.UINT32 else 1


def _column(cloud: PointCloud2, layout: dict[str, PointField], name: str) -> Array:
    """A writable, aligned copy."""
    if name not in layout:
        raise InputError(f"it has no field '{name}'")
    field = layout[name]
    if field.datatype not in _DTYPES:
        raise InputError(f"'{name}' has the unknown datatype {field.datatype}")
    dtype, count = _DTYPES[field.datatype], field.count // _words(field.datatype)
    if field.offset + count * dtype.itemsize > len(cloud.data):
        raise InputError(f"'{name}' reaches past the end of the data")
    return np.frombuffer(cloud.data, dtype, count, field.offset).copy()


def _shaped(name: str, flat: Array, shape: Array) -> Array:
    sides = shape[: _MAX_DIMENSIONS + 1].tolist()
    if (
        shape.dtype.kind != "i"
        or len(sides) > _MAX_DIMENSIONS
        or min(sides, default=0) < 0
        or math.prod(max(side, 1) for side in sides) > max(flat.size, _MAX_SIDE)
        or math.prod(sides) != flat.size
    ):
        raise InputError(f"'{name}' does not have the shape that it claims")
    return flat.reshape(sides)
