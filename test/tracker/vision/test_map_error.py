from dataclasses import replace

import pytest

from gmmloc_ros.tracker.vision.map_error import MapError


@pytest.mark.parametrize(
    ("readout_s", "skew_sigma", "noise", "factor"),
    [(0.025, 0.01, 4.0, 9), (0.0, 0.01, 4.0, 1), (0.025, 1e-4, 4.0, 1), (0.025, 0.01, 1.0, 1)],
    ids=["loose under a doubtful skew", "global shutter", "a gyroscope's skew", "a close fit"],
)
def test_few_loose_matches_of_a_rolling_shutter_count_for_less(
    fly, events, room_map, readout_s, skew_sigma, noise, factor
):
    usual = fly(events[:30]).pipeline.tracker._estimator.track.outcome.prior
    matches = replace(
        usual,
        solution=replace(usual.solution, noise=noise),
        missed=usual.first.rows.repeat(2),
        view=replace(usual.view, readout_s=readout_s, skew_sigma=skew_sigma),
    )
    before, after = (MapError(room_map.structure).measurement(m, 0) for m in (usual, matches))
    assert after.covariance == pytest.approx(factor * before.covariance)
