"""The exposure time, learnt from how much motion blur the patches need to fit."""

from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.estimation.measuring import Landmarks, Search

_PROBE_S, _PROBE_LANDMARKS = 0.003, 24
_LEAST_SPEED_PX = 150.0  # per second; slower than this, no exposure blurs
_EAGER_PROBES = 15


class Exposure:
    def __init__(self, longest_s: float) -> None:
        self.seconds = min(_PROBE_S, longest_s)
        self._longest_s, self._probes = longest_s, 0

    @property
    def settled(self) -> bool:
        return self._probes >= _EAGER_PROBES

    def probe(self, search: Search, twist: Array, landmarks: Landmarks, rows: Array) -> None:
        """Step towards a longer or shorter exposure, whichever suits these landmarks better."""
        speed_px = search.camera.focal_px * np.linalg.norm(twist[:3])
        if speed_px < _LEAST_SPEED_PX or len(rows) < 8 or not self._longest_s:
            return
        rows = rows[:: max(len(rows) // _PROBE_LANDMARKS, 1)]
        scores = []
        for seconds in (max(self.seconds - _PROBE_S, 0), self.seconds + _PROBE_S):
            finds = replace(search, smear=twist * seconds).find(landmarks, rows)
            scores.append((finds.correlations - search.settings.min_correlation).sum())
        step = np.sign(scores[1] - scores[0]) * _PROBE_S / (3 if self.settled else 1.5)
        self.seconds = float(np.clip(self.seconds + step, 0, self._longest_s))
        self._probes += 1
