"""The meshes of OBJ, GLB and STL files. Materials, textures and other files are never opened."""

import json
import struct
from array import array
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from gmmloc_ros.errors import DependencyError, InputError
from gmmloc_ros.geometry.poses import transform
from gmmloc_ros.io.limits import MAX_LINE_CHARACTERS, MAX_MESH_FACES, line_too_long
from gmmloc_ros.io.scans.meshes import Mesh, by_size, check_mesh_size, mesh_of
from gmmloc_ros.io.text.encodings import filled_lines, open_binary, open_text, quoted

_COMPRESSIONS = ("KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_mesh_quantization")
_MAX_GLTF_NODES = 100_000


def read_obj(path: Path) -> Mesh:
    vertices = array("d")
    faces = []
    with open_text(path) as stream:
        check_mesh_size(path)
        held = ""
        for line in filled_lines(stream, path):
            line = held + line.partition("#")[0].rstrip()
            held = ""
            if line.endswith("\\") and len(line) < MAX_LINE_CHARACTERS:
                held = line[:-1] + " "
                continue
            if line.endswith("\\"):
                raise line_too_long(path)
            kind, *words = line.split() or [""]
            try:
                if kind == "v":
                    x, y, z = (float(word.replace(",", ".")) for word in words[:3])
                    vertices.extend((x, y, z))
                elif kind == "f":
                    count = len(vertices) // 3
                    corners = (int(word.partition("/")[0]) for word in words)
                    faces.append(array("q", (i - 1 if i >= 0 else count + i for i in corners)))
            except (ValueError, OverflowError) as error:
                raise InputError(f"{path} has a damaged line: {quoted(line)}") from error
            if len(faces) > MAX_MESH_FACES:
                check_mesh_size(path, len(faces))
    return mesh_of(np.array(vertices).reshape(-1, 3), by_size(faces), path)


def read_model(path: Path, form: str) -> Mesh:
    """A GLB's meshes and clouds, each where its node puts it, or an STL's triangles."""
    try:
        import trimesh
    except ImportError as error:
        raise DependencyError(f"reading {form} needs trimesh: pip install trimesh") from error
    with open_binary(path) as stream:
        check_mesh_size(path)
        content = stream.read()
    try:
        if form == "GLB":
            _check_glb(content, path)
        scene = trimesh.load_scene(
            BytesIO(content), form.lower(), process=False, skip_materials=True
        )
        placed = [scene.graph[node] for node in scene.graph.nodes_geometry]
        parts: list[tuple[Any, Any]] = [(pose, scene.geometry[name]) for pose, name in placed]
    except InputError:
        raise
    except Exception as error:  # trimesh has no error of its own
        raise InputError(f"{path} is cut off or damaged: {quoted(error)}") from error
    parts = [part for part in parts if isinstance(part[1], trimesh.Trimesh | trimesh.PointCloud)]
    sizes = (max(len(part.vertices) // 3, len(getattr(part, "faces", ()))) for _, part in parts)
    check_mesh_size(path, sum(sizes))
    vertices = [np.empty((0, 3))]
    faces = []
    count = 0
    for scene_from_part, part in parts:
        vertices.append(transform(scene_from_part, np.asarray(part.vertices, float)))
        faces.append(np.asarray(getattr(part, "faces", np.empty((0, 3))), np.int64) + count)
        count += len(part.vertices)
    return mesh_of(np.concatenate(vertices), faces, path)


def _check_glb(content: bytes, path: Path) -> None:
    """trimesh gives zeros for what it cannot decode, and takes the memory that a file asks for."""
    (size,) = struct.unpack_from("<I", content, 12)
    header = json.loads(content[20 : 20 + size])
    if used := [name for name in _COMPRESSIONS if name in header.get("extensionsRequired", ())]:
        raise InputError(f"{path} is compressed with {used[0]}; export it without compression")
    if any("uri" in each and not each["uri"].startswith("data:") for each in header["buffers"]):
        raise InputError(f"{path} keeps its data in other files; export one whole GLB")
    if len(header.get("nodes", ())) > _MAX_GLTF_NODES:
        raise InputError(f"{path} is over the limit of {_MAX_GLTF_NODES:,} nodes")
    viewed = sum(abs(view["byteLength"]) for view in header.get("bufferViews", ()))
    counts = [abs(accessor["count"]) for accessor in header.get("accessors", ())]
    primitives = (each for mesh in header.get("meshes", ()) for each in mesh["primitives"])
    in_use = sum(counts[each["attributes"]["POSITION"]] for each in primitives)
    if max(viewed, sum(counts)) > 4 * len(content) or in_use > 3 * MAX_MESH_FACES:
        raise InputError(f"{path} is damaged: it declares more values than it holds")
