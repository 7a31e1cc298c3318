"""The most that a file may ask for. Each is far above real use, and is checked before reading."""

from pathlib import Path

from gmmloc_ros.errors import InputError

MAX_IMAGE_PIXELS = 2**26
MAX_IMAGE_BYTES = 2**29
MAX_CHUNK_BYTES = 2**28
MAX_UNPACKED_RATIO = 1000
MAX_VIDEO_FRAMES = 1_000_000
MAX_MESH_BYTES = 2**30
MAX_MESH_FACES = 20_000_000
MAX_MESH_POINTS = 10_000_000
MAX_POINTS = 500_000_000
MAX_GMM_BYTES = 2**30
MAX_TABLE_ROWS = 20_000_000
MAX_LINE_CHARACTERS = 2**16
MAX_YAML_BYTES = 2**20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 20_000


def line_too_long(path: Path) -> InputError:
    return InputError(f"{path} has a line over the limit of {MAX_LINE_CHARACTERS} characters")


def check_point_count(count: int, path: Path) -> None:
    if count <= 0:
        raise InputError(f"{path} has no points")
    if count > MAX_POINTS:
        raise InputError(f"{path} has {count:,} points, over the limit of {MAX_POINTS:,}; thin it")
