import numpy as np
import pytest

from gmmloc_ros.config.features import FeatureSettings
from gmmloc_ros.features.base import Features
from gmmloc_ros.features.load import make_describer
from gmmloc_ros.features.vlad import Vlad
from gmmloc_ros.simulation.recording import SimulatedRecording


def test_each_view_retrieves_the_one_taken_a_moment_before(room):
    recording = SimulatedRecording(room, duration_s=12, rate_hz=0.75)
    extractor, vlad = make_describer(FeatureSettings(), 1).extractor, Vlad()
    stamps = recording.stamps_ns.tolist()
    images = [recording.frame(s + late).images[0] for late in (0, 2 * 10**8) for s in stamps]
    features = [extractor.extract(image) for image in images]
    samples = np.concatenate([each.descriptors for each in features[: len(stamps)]])
    vocabulary = vlad.fit_vocabulary(samples)
    np.testing.assert_array_equal(vocabulary, vlad.fit_vocabulary(samples))
    wholes = np.array([vlad.describe(*v, vocabulary) for v in zip(images, features, strict=True)])
    np.testing.assert_allclose(np.linalg.norm(wholes, axis=1), 1, atol=1e-5)
    stored, queries = np.split(wholes, 2)
    assert (queries @ stored.T).argmax(axis=1).tolist() == list(range(len(stamps)))


@pytest.mark.parametrize("samples", [0, 3])
def test_an_image_without_features_is_zero_even_in_a_tiny_vocabulary(samples):
    descriptors = np.eye(8, dtype=np.float32)
    nothing = Features(np.empty((0, 2), np.float32), descriptors[:0])
    whole = Vlad().describe(None, nothing, Vlad().fit_vocabulary(descriptors[:samples]))
    assert len(whole) > 0
    assert not whole.any()
