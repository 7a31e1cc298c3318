"""The mixture files of the paper's authors: a count, then length-prefixed protobuf messages."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.limits import MAX_GMM_BYTES
from gmmloc_ros.io.text.encodings import open_binary

_MEAN, _COVARIANCE = 3, 4
_VARINT, _FIXED_64, _SIZED, _FIXED_32 = 0, 1, 2, 5
_SMALLEST_COMPONENT_BYTES = 12 * 8


def read_gmm(path: Path) -> tuple[Array, Array]:
    """Means (N, 3) and covariances (N, 3, 3). The format has no weights."""
    path = Path(path)
    with open_binary(path) as stream:
        if path.stat().st_size > MAX_GMM_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_GMM_BYTES:,} bytes for a mixture")
        content = stream.read()
    try:
        values = np.frombuffer(b"".join(_components(content)), "<f8").reshape(-1, 12)
    except ValueError as error:
        raise InputError(f"{path} is not a whole .gmm file: {error}") from error
    if not len(values):
        raise InputError(f"{path} has no components")
    if not (np.abs(values) < 1e12).all():
        raise InputError(f"{path} has a component that is not finite")
    means, covariances = values[:, :3].copy(), values[:, 3:].reshape(-1, 3, 3).copy()
    is_skewed = np.abs(covariances - covariances.transpose(0, 2, 1)).max(axis=(1, 2)) > 1e-6
    if len(wrong := np.flatnonzero(is_skewed | (np.linalg.eigvalsh(covariances)[:, 0] < -1e-9))):
        raise InputError(f"{path}: the matrix of component {wrong[0]} is not a covariance")
    return means, covariances


def _components(content: bytes) -> Iterator[bytes]:
    count, at = _varint(content, 0)
    if count * _SMALLEST_COMPONENT_BYTES > len(content):
        raise ValueError(f"it is too short for {count} components")
    for index in range(count):
        size, at = _varint(content, at)
        fields = _fields(_take(content, at, size))
        at += size
        mean, covariance = fields.get(_MEAN, b""), fields.get(_COVARIANCE, b"")
        if (len(mean), len(covariance)) != (3 * 8, 9 * 8):
            raise ValueError(f"component {index} lacks its mean or covariance")
        yield mean + covariance


def _fields(message: bytes) -> dict[int, bytes]:
    """The bytes of each field but the integers, joined if it is repeated."""
    fields: dict[int, bytes] = {}
    at = 0
    while at < len(message):
        key, at = _varint(message, at)
        number, kind = key >> 3, key & 7
        if kind in (_VARINT, _SIZED):
            value, at = _varint(message, at)
            size = value if kind == _SIZED else 0
        elif kind in (_FIXED_64, _FIXED_32):
            size = 8 if kind == _FIXED_64 else 4
        else:
            raise ValueError("it has a field of an unknown kind")
        fields[number] = fields.get(number, b"") + _take(message, at, size)
        at += size
    return fields


def _take(content: bytes, at: int, size: int) -> bytes:
    if at + size > len(content):
        raise ValueError("it is cut off")
    return content[at : at + size]


def _varint(content: bytes, at: int) -> tuple[int, int]:
    value = 0
    for place, byte in enumerate(content[at : at + 10]):
        value |= (byte & 0x7F) << (7 * place)
        if byte < 0x80:
            return value, at + place + 1
    raise ValueError("it is cut off")
