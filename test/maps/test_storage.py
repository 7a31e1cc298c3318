import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmloc_ros.errors import MapError, OutputError
from gmmloc_ros.estimation.visibility import NOTHING_SEEN, visible_landmarks
from gmmloc_ros.geometry.poses import invert, transform
from gmmloc_ros.mapping.scan.fitting import measure_fit
from gmmloc_ros.maps import storage, storage_columns
from gmmloc_ros.maps.storage import FORMAT_VERSION, MANIFEST, load_map, save_map
from gmmloc_ros.maps.storage_columns import ColumnFolder
from gmmloc_ros.maps.storage_layout import COLUMNS

DATA = Path(__file__).parents[1] / "data"
FIXTURE = DATA / f"map_format_{FORMAT_VERSION}"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FIXTURE, tmp_path / "map"))


@pytest.fixture(scope="module")
def original():
    return load_map(FIXTURE)


@pytest.fixture
def moved(original):
    points = original.structure.landmark_points + 1
    return replace(original, structure=replace(original.structure, landmark_points=points))


def arrays(table):
    values = {field.name: getattr(table, field.name) for field in fields(table)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def column(folder, name):
    (file,) = folder.glob(f"structure.{name}-*")
    return file


def rewrite(folder, change):
    """Edit the manifest as another program would, with a right checksum."""
    manifest = json.loads((folder / MANIFEST).read_text())
    change(manifest["map"])
    text = json.dumps(manifest["map"], sort_keys=True, separators=(",", ":"))
    manifest["checksum"] = xxhash.xxh3_128_hexdigest(text.encode())
    (folder / MANIFEST).write_text(json.dumps(manifest))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_the_map_of_every_format_version_opens_whole(version):
    opened = load_map(DATA / f"map_format_{version}")
    structure = opened.structure
    assert opened.features.extractor == "xfeat" and len(opened.rig.cameras) == 2
    assert measure_fit(structure, opened.mixture).on_surface > 0.6
    assert structure.patch_images.std(axis=(1, 2)).min() > 1
    for row, pose in enumerate(structure.keyframe_poses):
        seen = slice(*structure.keyframe_starts[row : row + 2])
        points = structure.landmark_points[structure.observation_landmarks[seen]]
        camera = structure.cameras[structure.keyframe_cameras[row]]
        pixels = camera.project(transform(invert(pose), points))
        assert abs(pixels - structure.observation_pixels[seen]).max() < 2


def test_a_saved_map_comes_back_equal_read_only_and_memory_mapped(moved, tmp_path):
    save_map(replace(moved, up=(0.0, -1.0, 0.0)), tmp_path / "é map")
    loaded = load_map(tmp_path / "é map")
    assert (loaded.features, loaded.up) == (moved.features, (0, -1, 0))
    assert loaded.rig.to_dict() == moved.rig.to_dict()
    for before, after in ((moved.structure, loaded.structure), (moved.mixture, loaded.mixture)):
        for name, array in arrays(after).items():
            np.testing.assert_array_equal(array, getattr(before, name), strict=True)
            assert type(array) is np.ndarray and isinstance(array.base, np.memmap)
            assert not array.flags.writeable


def test_a_map_needs_no_scan_rig_or_vocabulary(original, tmp_path):
    structure = replace(original.structure, vocabulary=np.empty((0, 0), np.float32))
    save_map(replace(original, structure=structure, mixture=None, rig=None), tmp_path)
    loaded = load_map(tmp_path)
    assert (loaded.mixture, loaded.rig, loaded.structure.vocabulary.shape) == (None, None, (0, 0))


def test_every_column_has_a_checked_and_documented_layout(original):
    assert set(arrays(original.structure)) == set(COLUMNS)
    manual = (DATA.parents[1] / "docs/map-format.md").read_text("utf-8")
    assert [n for n in (*COLUMNS, *arrays(original.mixture)) if f"`{n}`" not in manual] == []


def test_a_map_is_replaced_only_by_force_and_only_its_own_files_go(folder, original, moved):
    (folder / "notes.txt").write_text("mine")
    before, in_use = contents(folder), load_map(folder)
    with pytest.raises(OutputError, match="--force"):
        save_map(moved, folder)
    assert contents(folder) == before
    save_map(moved, folder, force=True)
    assert (load_map(folder).structure.landmark_points == moved.structure.landmark_points).all()
    assert (in_use.structure.landmark_points == original.structure.landmark_points).all()
    assert len(contents(folder)) == len(before) and contents(folder)["notes.txt"] == b"mine"


@pytest.mark.parametrize("target", [".", "photo.jpg", "photo.jpg/map"])
def test_force_replaces_nothing_but_a_map(target, original, tmp_path):
    (tmp_path / "photo.jpg").write_text("mine")
    with pytest.raises(OutputError, match=r"not a map|not a writable folder"):
        save_map(original, tmp_path / target, force=True)
    assert contents(tmp_path) == {"photo.jpg": b"mine"}


def test_a_full_disk_at_any_file_leaves_the_old_map_as_it_was(folder, moved, monkeypatch):
    before = contents(folder)
    for room in range(len(before)):
        writes = iter(range(room))

        def fsync(descriptor, writes=writes):
            if next(writes, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr(os, "fsync", fsync)
        for target in (folder, folder.parent / "new"):
            with pytest.raises(OutputError, match="No space left"):
                save_map(moved, target, force=True)
        assert contents(folder) == before and not (folder.parent / "new").exists()


KILLED_WHILE_SAVING = """
import dataclasses, os, pathlib, sys
from gmmloc_ros.maps.storage import load_map, save_map
old, writes = load_map(sys.argv[1]), iter(range(20))
os.fsync = lambda _: next(writes, None) is None and os.kill(os.getpid(), 9)
structure = dataclasses.replace(old.structure, landmark_points=old.structure.landmark_points + 2)
save_map(dataclasses.replace(old, structure=structure), pathlib.Path(sys.argv[1]), force=True)
"""


def test_a_killed_build_leaves_the_old_map_whole_and_the_next_tidies_up(folder, original):
    before = contents(folder)
    assert subprocess.call([sys.executable, "-c", KILLED_WHILE_SAVING, folder]) == -9
    assert len(contents(folder)) > len(before)
    assert (load_map(folder).structure.landmark_points == original.structure.landmark_points).all()
    assert {file.name for file in storage.map_files(folder)} == set(before)
    (folder / MANIFEST).unlink()  # as a first build that was killed leaves it
    save_map(original, folder)
    assert contents(folder).keys() == before.keys()


def test_any_truncated_altered_or_missing_file_is_refused_by_name(folder):
    for name, whole in contents(folder).items():
        middle = len(whole) // 2
        altered = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
        for damaged, word in ((whole[:middle], "truncated"), (altered, "altered")):
            (folder / name).write_bytes(damaged)
            with pytest.raises(MapError, match=f"{name} was .*{word}"):
                load_map(folder)
        (folder / name).unlink()
        with pytest.raises(MapError, match=name):
            load_map(folder)
        (folder / name).write_bytes(whole)


@pytest.fixture
def large(original, tmp_path, monkeypatch):
    """A map that counts as large, and whose columns have many blocks."""
    monkeypatch.setattr(storage, "_LEAST_LAZY_BYTES", 0)
    monkeypatch.setattr(storage_columns, "BLOCK_BYTES", 2048)
    save_map(original, tmp_path / "large")
    return tmp_path / "large"


def flip_bit(file, at):
    content = bytearray(file.read_bytes())
    content[at] ^= 1
    file.write_bytes(content)


def test_a_lazy_map_finds_damage_when_a_row_of_it_is_first_wanted(large, original):
    for name in ("patch_images", "feature_descriptors"):
        flip_bit(column(large, name), -1)
    with pytest.raises(MapError, match="was altered"):
        load_map(large)
    lazy, first = load_map(large, lazily=True).structure, np.arange(2)
    lazy.check_patches(first)
    assert (lazy.descriptors_of(first) == original.structure.descriptors_of(first)).all()
    with pytest.raises(MapError, match=r"damaged.*feature_descriptors"):
        lazy.descriptors_of(np.array([len(lazy.feature_landmarks) - 1]))
    anchor = lazy.patch_keyframes[-1]
    camera, pose = lazy.cameras[lazy.keyframe_cameras[anchor]], lazy.keyframe_poses[anchor]
    for _ in range(2):
        with pytest.raises(MapError, match=r"damaged.*patch_images"):
            visible_landmarks(lazy, camera, pose, 20, NOTHING_SEEN)


def test_a_lazy_map_checks_both_blocks_that_a_row_lies_in(large):
    flip_bit(column(large, "patch_images"), 2048)  # the header and two patches reach past this
    lazy = load_map(large, lazily=True).structure
    lazy.check_patches(np.array([0]))
    with pytest.raises(MapError, match="patch_images"):
        lazy.check_patches(np.array([1]))


@pytest.mark.parametrize(("name", "at"), [("patch_images", 30), ("landmark_points", -1)])
def test_a_lazy_map_checks_headers_and_all_other_columns_at_once(name, at, large):
    flip_bit(column(large, name), at)
    with pytest.raises(MapError, match=f"{name}.* was altered"):
        load_map(large, lazily=True)


def test_a_lazy_map_outlasts_its_files(large, original):
    lazy = load_map(large, lazily=True).structure
    shutil.rmtree(large)
    every = np.arange(len(lazy.feature_landmarks))
    assert (lazy.descriptors_of(every) == original.structure.descriptors_of(every)).all()


def test_a_map_with_no_checksums_of_blocks_is_checked_at_once(folder, monkeypatch):
    monkeypatch.setattr(storage, "_LEAST_LAZY_BYTES", 0)
    assert not load_map(folder, lazily=True).structure.lazy_checks
    flip_bit(column(folder, "patch_images"), -1)
    with pytest.raises(MapError, match="was altered"):
        load_map(folder, lazily=True)


def test_a_newer_format_is_refused_by_its_version(folder):
    (folder / MANIFEST).write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(MapError, match=f"format version {FORMAT_VERSION + 1}.*install a newer"):
        load_map(folder)


@pytest.mark.parametrize("how", ["relative", "absolute", "link"])
def test_no_column_is_read_from_outside_the_folder(how, folder):
    inside = column(folder, "landmark_points")
    outside = inside.rename(folder.parent / inside.name)
    if how == "link":
        inside.symlink_to(outside)
    else:
        name = f"../{inside.name}" if how == "relative" else str(outside)
        rewrite(folder, lambda map: map["structure"]["landmark_points"].update(file=name))
    with pytest.raises(MapError, match=r"within the map's folder|is a link"):
        load_map(folder)


def test_a_pickled_column_is_refused_unread(folder, monkeypatch):
    file = column(folder, "keyframe_names")
    np.save(file, np.array([{}], object), allow_pickle=True)
    entry = {"bytes": file.stat().st_size, "xxh3_128": xxhash.xxh3_128_hexdigest(file.read_bytes())}
    rewrite(folder, lambda map: map["structure"]["keyframe_names"].update(entry))
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(MapError, match="objects"):
        load_map(folder)


@pytest.mark.parametrize(
    ("table", "name", "change"),
    [
        ("structure", "observation_landmarks", lambda a: a + 10**6),
        ("structure", "feature_landmarks", lambda a: a - 10**6),
        ("structure", "keyframe_cameras", lambda a: a + 2),
        ("structure", "patch_keyframes", lambda a: a.astype(np.int64)),
        ("structure", "patch_images", lambda a: a[:, :16]),
        ("structure", "patch_centres", lambda a: a[:-1]),
        ("structure", "landmark_normals", lambda a: a.ravel()),
        ("structure", "landmark_points", lambda a: a * np.nan),
        ("structure", "keyframe_starts", lambda a: a + 1),
        ("structure", "feature_starts", lambda a: a[[0, 2, 1, *range(3, len(a))]]),
        ("mixture", "entry_components", lambda a: a + 10**6),
    ],
)
def test_a_column_that_would_index_out_of_bounds_is_refused(table, name, change, folder, original):
    array = change(getattr(getattr(original, table), name))
    entry = ColumnFolder(folder).write(name, array)
    rewrite(folder, lambda map: map[table].update({name: entry}))
    with pytest.raises(MapError, match=f"damaged.*{name}"):
        load_map(folder)


def test_a_map_that_would_not_open_is_not_saved(original, tmp_path):
    with pytest.raises(MapError, match="up is not a unit vector"):
        save_map(replace(original, up=(0.0, 0.0, 9.8)), tmp_path / "map")
    assert not (tmp_path / "map").exists()


def places(node, path=()):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield (*path, key)
            yield from places(node[key], (*path, key))


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


def test_any_value_in_a_manifest_opens_or_is_refused(folder):
    whole, outcomes = (folder / MANIFEST).read_text(), set()

    @settings(max_examples=80, derandomize=True, deadline=None, database=None)
    @given(st.sampled_from(list(places(json.loads(whole)["map"]))), JUNK)
    def check(place, junk):
        def change(node):
            for key in place[:-1]:
                node = node[key]
            node[place[-1]] = junk

        (folder / MANIFEST).write_text(whole)
        rewrite(folder, change)
        try:
            load_map(folder)
        except MapError as error:
            assert "\n" not in str(error)
            outcomes.add("refused")

    check()
    assert outcomes == {"refused"}
