from dataclasses import replace

import numpy as np
import pytest

from gmmloc_ros.config import Settings
from gmmloc_ros.tracker.search.confirmation import Trial


@pytest.mark.parametrize(
    ("noise", "agreeing", "fails"), [(4.0, 0.74, True), (4.0, 0.88, False), (1.0, 0.74, False)]
)
def test_a_loose_fit_that_a_quarter_of_its_finds_contradict_fails(
    fly, events, noise, agreeing, fails
):
    usual = fly(events[:30]).pipeline.tracker._estimator.track.outcome.prior
    found = round(usual.count / agreeing)
    matches = replace(usual, solution=replace(usual.solution, noise=noise), found=found)
    trial = Trial(np.eye(4), 0, Settings().tracker)
    trial.add(matches, matches.solution.map_from_body, None)
    assert trial.has_failed is fails
