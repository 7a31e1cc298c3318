"""Exchanging maps with COLMAP and hloc."""

from gmmloc_ros.mapping.colmap_export import write_colmap, write_ply
from gmmloc_ros.mapping.colmap_import import read_colmap

__all__ = ["read_colmap", "write_colmap", "write_ply"]
