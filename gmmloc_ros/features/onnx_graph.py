"""Writing a small ONNX model. The `onnx` package would stay in a flying process, at 13 MB.

The numbers are those of the fields in onnx.proto.
"""

from collections.abc import Sequence

import numpy as np

from gmmloc_ros.arrays import Array

_IR_VERSION, _OPSET = 8, 17
_FLOAT, _INT64 = 1, 7  # TensorProto.DataType
_INT, _STRING, _INTS = 2, 3, 7  # AttributeProto.AttributeType

Attribute = int | str | Sequence[int]


class Graph:
    """Values are known by their names. Each method returns the name of the one that it adds."""

    def __init__(self) -> None:
        self._fields: list[bytes] = []

    def input(self, name: str, shape: Sequence[int | str]) -> str:
        """A float32 input. A side given by a name may have any length."""
        self._fields.append(_field(11, _value_info(name, shape)))
        return name

    def constant(self, values: Array) -> str:
        """Stored as int64 if they are integers, and otherwise as float32."""
        name = self._new_name()
        kind, dtype = (_INT64, "<i8") if values.dtype.kind == "i" else (_FLOAT, "<f4")
        sides = b"".join(_field(1, side) for side in values.shape)
        data = np.asarray(values, dtype).tobytes()
        self._fields.append(_field(5, sides + _field(2, kind) + _field(8, name) + _field(9, data)))
        return name

    def apply(self, operator: str, *inputs: str, **attributes: Attribute) -> str:
        """An operator with one output. An optional input that is left out is named ''."""
        return self._node(operator, inputs, self._new_name(), attributes)

    def output(self, name: str, value: str, shape: Sequence[int | str]) -> None:
        self._node("Identity", [value], name, {})
        self._fields.append(_field(12, _value_info(name, shape)))

    def serialized(self) -> bytes:
        graph = b"".join([_field(2, "gmmloc"), *self._fields])
        return _field(1, _IR_VERSION) + _field(8, _field(2, _OPSET)) + _field(7, graph)

    def _new_name(self) -> str:
        return f"value{len(self._fields)}"

    def _node(
        self, operator: str, inputs: Sequence[str], output: str, attributes: dict[str, Attribute]
    ) -> str:
        parts = [_field(1, name) for name in inputs] + [_field(2, output), _field(4, operator)]
        parts += [_field(5, _attribute(name, value)) for name, value in attributes.items()]
        self._fields.append(_field(1, b"".join(parts)))
        return output


def _attribute(name: str, value: Attribute) -> bytes:
    if isinstance(value, int):
        return _field(1, name) + _field(3, value) + _field(20, _INT)
    if isinstance(value, str):
        return _field(1, name) + _field(4, value) + _field(20, _STRING)
    return _field(1, name) + b"".join(_field(8, each) for each in value) + _field(20, _INTS)


def _value_info(name: str, shape: Sequence[int | str]) -> bytes:
    sides = b"".join(_field(1, _field(1 if isinstance(side, int) else 2, side)) for side in shape)
    tensor_type = _field(1, _FLOAT) + _field(2, sides)
    return _field(1, name) + _field(2, _field(1, tensor_type))


def _field(number: int, value: int | str | bytes) -> bytes:
    """A protobuf field: an integer, or else text or a message after its length."""
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value % 2**64)
    data = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(data)) + data


def _varint(number: int) -> bytes:
    octets = bytearray()
    while number > 0x7F:
        octets.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*octets, number])
