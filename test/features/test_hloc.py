"""Against the real hloc, where it is installed. What it says when it is not is tested apart."""

import cv2
import numpy as np
import pytest

from gmmloc_ros.config.features import FeatureSettings
from gmmloc_ros.errors import DependencyError, InputError
from gmmloc_ros.features import hloc as adapters
from gmmloc_ros.features.hloc_check import require_hloc
from gmmloc_ros.features.load import make_describer
from gmmloc_ros.features.matching import match_mutual
from gmmloc_ros.simulation.recording import START_NS, SimulatedRecording


def describer_or_skip(extractor, retrieval, **settings):
    try:
        require_hloc(extractor == "hloc", retrieval == "netvlad")
    except DependencyError as error:
        pytest.skip(str(error))
    settings = FeatureSettings(extractor=extractor, retrieval=retrieval, **settings)
    return make_describer(settings, 1)


@pytest.fixture(scope="module")
def superpoint():
    return describer_or_skip("hloc", "vlad").extractor


@pytest.fixture(scope="module")
def image(room):
    return SimulatedRecording(room).frame(START_NS).images[0]


def test_superpoint_gives_unit_rows_that_match_a_crop_in_the_right_place(superpoint, image):
    whole, crop = superpoint.extract(image), superpoint.extract(image[13:300, 21:450].copy())
    assert whole.descriptors.shape == (len(whole.pixels), 256)
    np.testing.assert_allclose(np.linalg.norm(whole.descriptors, axis=1), 1, atol=1e-4)
    a, b = match_mutual(whole.descriptors, crop.descriptors, superpoint.min_similarity)
    errors = np.linalg.norm(whole.pixels[a] - crop.pixels[b] - [21, 13], axis=1)
    assert np.sum(errors < 1.5) > 0.5 * len(crop.pixels) > 50


def test_superpoint_keeps_pixel_centres_through_resizing(superpoint, image, monkeypatch):
    small = image[:160, :240].copy()
    expected = superpoint.extract(small).pixels[:20] * 2 + 0.5
    monkeypatch.setattr(adapters, "_SUPERPOINT_SIDE_PX", 240)
    doubled = cv2.resize(small, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    np.testing.assert_allclose(superpoint.extract(doubled).pixels[:20], expected)


def test_superpoint_finds_nothing_in_a_black_image(superpoint):
    assert superpoint.extract(np.zeros((64, 64), np.uint8)).descriptors.shape == (0, 256)


def test_an_unusable_device_is_refused_by_name():
    with pytest.raises(InputError, match="device 'cuda:99'"):
        describer_or_skip("hloc", "vlad", device="cuda:99")


def test_netvlad_gives_what_hloc_gives_for_a_colour_image_from_0_to_1(image):
    netvlad = describer_or_skip("xfeat", "netvlad", device="cpu").retrieval
    import torch
    from hloc.extractors.netvlad import NetVLAD

    small = image[:96, :128].copy()
    colour = torch.tensor(cv2.cvtColor(small, cv2.COLOR_GRAY2RGB)).permute(2, 0, 1) / 255
    with torch.no_grad():
        expected = NetVLAD({}).eval()({"image": colour[None]})["global_descriptor"][0].numpy()
    vocabulary = netvlad.fit_vocabulary(np.ones((9, 64)))
    np.testing.assert_allclose(netvlad.describe(small, None, vocabulary), expected, atol=1e-5)
    assert netvlad.describe(small * 0, None, vocabulary).tolist() == [0] * len(expected)
