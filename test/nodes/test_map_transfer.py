import json
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="there is no ROS 2, nor its wheels")

from gmmloc_ros.errors import InputError, MapError
from gmmloc_ros.maps.storage import load_map
from gmmloc_ros.nodes.transport.map_transfer import Download, Offer


@pytest.fixture
def offer(simulated_map, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return Offer.from_text(Offer.of(simulated_map).to_text(), 1e9)


def downloaded(offer, spoil=lambda chunk: chunk):
    download = Download(offer)
    while not download.complete:
        chunk = spoil(offer.read_chunk(download.wanted))
        assert download.add(chunk)
        assert not download.add(chunk)
    return download.finish()


def test_a_copy_is_the_same_map_and_is_kept(offer, simulated_map):
    original = load_map(simulated_map).structure.patch_images
    np.testing.assert_array_equal(downloaded(offer).structure.patch_images, original)
    np.testing.assert_array_equal(offer.open(offer.copy_path()).structure.patch_images, original)


def test_a_copy_with_one_wrong_byte_is_refused_and_not_kept(offer):
    def flipped(chunk):
        chunk.data[-1] ^= chunk.index == 2
        return chunk

    with pytest.raises(MapError, match="checksum"):
        downloaded(offer, flipped)
    assert not list(offer.copy_path().parent.iterdir())


def test_old_copies_are_cleared(offer):
    for number in range(20):
        offer.copy_path().with_name(f"{number:032x}").mkdir(parents=True)
    downloaded(offer)
    assert offer.copy_path().exists()
    assert len(list(offer.copy_path().parent.iterdir())) <= 5


def test_another_map_at_the_same_path_is_not_taken_for_it(offer, simulated_map):
    with pytest.raises(MapError, match="another map"):
        replace(offer, checksum="0" * 32).open(simulated_map)


@pytest.mark.parametrize(
    "change",
    [
        {"files": {"../gmmloc_map.json": 10}},
        {"files": {"gmmloc_map.json": -1}},
        {"files": {"gmmloc_map.json": 10**13}},
        {"files": {}},
        {"files": ["gmmloc_map.json"]},
        {"checksum": "../elsewhere"},
        {"path": 3},
        {"unknown": 1},
    ],
)
def test_an_offer_that_leads_out_of_its_folder_or_is_too_large_is_refused(offer, change):
    with pytest.raises(InputError):
        Offer.from_text(json.dumps(json.loads(offer.to_text()) | change), 1e9)


@pytest.mark.parametrize("index", [-1, 10**6])
def test_only_the_maps_own_chunks_are_served(offer, index):
    with pytest.raises(InputError, match="no chunk"):
        offer.read_chunk(index)
