"""A map on disk: a folder of columns, and a manifest that names them.

Columns are named after their content and the manifest is replaced last, in one step. So whenever
a build stops, the manifest describes a whole map: the old one or the new one.
"""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from gmmloc_ros.arrays import Array
from gmmloc_ros.errors import GmmlocError, MapError, OutputError
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.maps.storage_columns import (
    PARTIAL,
    ColumnFolder,
    is_column_name,
    regular_size,
    release_pages,
    replacing,
)
from gmmloc_ros.maps.storage_fields import decode, encode
from gmmloc_ros.maps.storage_layout import check_layout

FORMAT_VERSION = 2
MANIFEST = "gmmloc_map.json"
WORK_FOLDER = ".gmmloc-work"
_MAX_MANIFEST_BYTES = 64 << 20
_LAZY_COLUMNS = "patch_images", "feature_descriptors", "observation_pixels"
_LEAST_LAZY_BYTES = 128 << 20  # less is checked in a moment
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def is_map(path: Path) -> bool:
    """Whether the folder claims to be a map. Only `load_map` says whether it is whole."""
    return os.path.lexists(Path(path) / MANIFEST)


def check_destination(path: Path, force: bool = False) -> None:
    """Raise OutputError unless `save_map` may write there. Call it before a long build."""
    path = Path(path)
    if is_map(path):
        if not force:
            raise OutputError(f"{path} already holds a map; use --force to replace it")
    elif os.path.lexists(path) and not (path.is_dir() and all(map(_is_ours, path.iterdir()))):
        raise OutputError(f"{path} exists and is not a map, so not even --force replaces it")
    nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise OutputError(f"cannot write the map {path}: {nearest} is not a writable folder")


def save_map(map: Map, path: Path, force: bool = False) -> None:
    """Write the map. With `force` it replaces another map, and never anything else."""
    path = Path(path)
    check_destination(path, force)
    try:
        check_layout(map)
    except ValueError as error:
        raise MapError(f"the map is inconsistent and was not saved: {error}") from error
    was_there, columns = path.exists(), ColumnFolder(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
        _write(map, columns)
    except OSError as error:
        if not was_there:
            with contextlib.suppress(OSError):
                path.rmdir()
        raise OutputError(f"cannot write the map {path}: {error.strerror or error}") from error
    for file in path.iterdir():
        if _is_ours(file) and file.name not in (*columns.names, WORK_FOLDER):
            file.unlink()


def load_map(path: Path, lazily: bool = False) -> Map:
    """Check a map and open it. Its arrays are read-only views of the files.

    `lazily` is for the stages alone: they check a large map's patches and descriptors as they come
    to them, and raise MapError then.
    """
    path = Path(path)
    manifest = read_manifest(path)
    try:
        loaded = _opened(manifest, ColumnFolder(path), lazily)
        check_layout(loaded)
    except OSError as error:
        raise MapError(f"cannot read the map {path}: {error.strerror or error}") from error
    except (GmmlocError, *_MALFORMED) as error:
        raise MapError(f"the map {path} is damaged: {error}") from error
    return loaded


def read_manifest(path: Path) -> dict[str, Any]:
    """The checked manifest. Its `checksum` covers the columns too, and so identifies the map."""
    if not is_map(path):
        reason = f"it has no {MANIFEST}" if path.exists() else "there is no such folder"
        raise MapError(f"{path} is not a map: {reason}")
    try:
        if regular_size(path / MANIFEST) > _MAX_MANIFEST_BYTES:
            raise ValueError(f"it is larger than {_MAX_MANIFEST_BYTES >> 20} MB")
        manifest: dict[str, Any] = json.loads((path / MANIFEST).read_bytes())
        version = int(manifest["format_version"])
        if not 1 <= version <= FORMAT_VERSION:
            raise MapError(
                f"the map {path} has format version {version}, and this gmmloc reads version "
                f"{FORMAT_VERSION} and older"
                + ("; install a newer one" if version > FORMAT_VERSION else "")
            )
        if manifest["checksum"] != _checksum(manifest["map"]):
            raise ValueError("its checksum does not match")
    except OSError as error:
        raise MapError(f"cannot read the map {path}: {error.strerror or error}") from error
    except _MALFORMED as error:
        raise MapError(
            f"the map {path} is damaged: {MANIFEST} was truncated or altered ({error})"
        ) from error
    return manifest


def map_files(path: Path) -> list[Path]:
    """The files that a copy of the map needs, the manifest last."""
    names = sorted(set(_column_names(read_manifest(path)["map"])))
    return [path / name for name in (*names, MANIFEST)]


def _opened(manifest: dict[str, Any], columns: ColumnFolder, lazily: bool) -> Map:
    content = _migrated(manifest, columns.read)
    structure, checks = dict(content["structure"]), {}
    if lazily and sum(structure[name]["bytes"] for name in _LAZY_COLUMNS) >= _LEAST_LAZY_BYTES:
        for name in _LAZY_COLUMNS:
            if "blocks" in structure[name]:
                structure[name], checks[name] = columns.read_lazily(structure[name])
    opened: Map = decode(Map, content | {"structure": structure}, columns.read)
    for table in () if opened.mixture is None else opened.mixture.tables:
        release_pages(table)
    return replace(opened, structure=replace(opened.structure, lazy_checks=checks))


def _migrated(manifest: dict[str, Any], read: Callable[[Any], Array]) -> dict[str, Any]:
    """The manifest's map as the current format has it. Format 1 did not count misses."""
    content: dict[str, Any] = manifest["map"]
    if int(manifest["format_version"]) > 1:
        return content
    structure = content["structure"]
    misses = np.zeros(len(read(structure["patch_keyframes"])), np.uint8)
    misses.flags.writeable = False
    return content | {"structure": structure | {"landmark_misses": misses}}


def _column_names(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and is_column_name(str(node.get("file"))):
        yield node["file"]
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _column_names(child)


def _write(map: Map, columns: ColumnFolder) -> None:
    before = set(columns.path.iterdir())
    try:
        content = encode(map, columns.write)
        manifest = {
            "format_version": FORMAT_VERSION,
            "checksum": _checksum(content),
            "map": content,
        }
        with replacing(columns.path / MANIFEST) as file:
            file.write(json.dumps(manifest, indent=1).encode() + b"\n")
    except OSError:
        for added in set(columns.path.iterdir()) - before:
            added.unlink()
        raise


def _checksum(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return xxhash.xxh3_128_hexdigest(text.encode())


def _is_ours(file: Path) -> bool:
    """A column, or what an interrupted build left."""
    return is_column_name(file.name) or file.name in (PARTIAL, WORK_FOLDER)
