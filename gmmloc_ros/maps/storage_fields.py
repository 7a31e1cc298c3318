"""A map's dataclasses as JSON and back. Types come from the annotations, never from the file."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from types import NoneType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from gmmloc_ros.arrays import Array


def encode(value: Any, write: Callable[[str, Array], Any], name: str = "") -> Any:
    """`write` stores an array under its dotted field name, and returns what stands in its place."""
    if isinstance(value, np.ndarray):
        return write(name, value)
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if is_dataclass(value):
        prefix = name and f"{name}."
        return {
            field: encode(getattr(value, field), write, prefix + field) for field in _stored(value)
        }
    if isinstance(value, tuple):
        return [encode(item, write, f"{name}.{index}") for index, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def decode(kind: Any, stored: Any, read: Callable[[Any], Array]) -> Any:
    """The inverse of `encode`. A field that was not stored takes its default."""
    if kind == Array:
        return stored if isinstance(stored, np.ndarray) else read(stored)
    if NoneType in get_args(kind):
        (present,) = (option for option in get_args(kind) if option is not NoneType)
        return None if stored is None else decode(present, stored, read)
    if get_origin(kind) is tuple:
        kinds = get_args(kind)
        kinds = kinds[:1] * len(stored) if kinds[-1] is Ellipsis else kinds
        return tuple(decode(*pair, read) for pair in zip(kinds, stored, strict=True))
    if hasattr(kind, "from_dict"):
        return kind.from_dict(stored)
    if hasattr(kind, "__dataclass_fields__"):
        hints = get_type_hints(kind)
        if unknown := sorted(set(stored) - set(_stored(kind))):
            raise ValueError(f"it has an unknown field {unknown[0]!r}")
        return kind(**{name: decode(hints[name], item, read) for name, item in stored.items()})
    return kind(stored)


def _stored(record: Any) -> list[str]:
    return [field.name for field in fields(record) if field.metadata.get("stored", True)]
