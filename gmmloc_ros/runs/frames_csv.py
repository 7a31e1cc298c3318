"""The columns of `frames.csv`, which has a row for each image of a run."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from gmmloc_ros.geometry.poses import covariance_in_parent
from gmmloc_ros.messages import State
from gmmloc_ros.pipeline import STAGES, FrameResult

_AXES = ("x", "y", "z", "rx", "ry", "rz")
_UPPER = np.triu_indices(6)
_TIMES = [f"{stage}_ms" for stage in STAGES]
_COVARIANCE = [f"cov_{_AXES[row]}_{_AXES[column]}" for row, column in zip(*_UPPER, strict=True)]
_LEADING = ["stamp_ns", "state", "inertial", "prior_matches", "temporal_matches"]
_NUMBERED = [*_LEADING, *_TIMES, *_COVARIANCE]
_WORDS = ["reason", "odometry"]  # the first release's runs lack these
_COVARIANCE_FORMAT = ",".join(["%.6g"] * len(_COVARIANCE))

HEADER_LINE = ",".join([*_NUMBERED, *_WORDS]) + "\n"


def frame_line(result: FrameResult) -> str:
    estimate = result.estimate
    motion = result.estimate.motion
    times = result.times_ms
    covariance = "," * (len(_COVARIANCE) - 1)
    if motion is not None:
        upper = covariance_in_parent(motion.map_from_body, motion.covariance)[_UPPER]
        covariance = _COVARIANCE_FORMAT % tuple(upper.tolist())
    spent = ",".join(f"{times[stage]:.3f}" if stage in times else "" for stage in STAGES)
    return (
        f"{estimate.stamp_ns},{estimate.state.value},{estimate.inertial:d},"
        f"{len(estimate.prior_pixels)},{len(estimate.temporal_pixels)},{spent},{covariance},"
        f"{'' if estimate.reason is None else estimate.reason.value},{estimate.health.value}\n"
    )


def read_frames(path: Path) -> dict[str, Any]:
    """The columns, under the names of `Run`'s fields."""
    stamps, states, numbers = [], [], []
    with path.open(encoding="utf-8-sig") as file:
        rows = csv.reader(line for line in file if line.strip())
        header = next(rows, [])
        if header not in (_NUMBERED, [*_NUMBERED, *_WORDS]):
            raise ValueError("its header differs")
        for row in rows:
            if len(row) < len(header) and next(rows, None) is None:
                break  # the disk filled up within the last row
            stamps.append(int(row[0]))
            states.append(State(row[1]).value)
            numbers.append(np.array([float(cell or "nan") for cell in row[2 : len(_NUMBERED)]]))
    table = np.array(numbers).reshape(len(stamps), len(_NUMBERED) - 2)
    covariances = np.empty((len(table), 6, 6))
    covariances[:, _UPPER[0], _UPPER[1]] = table[:, -len(_COVARIANCE) :]
    covariances[:, _UPPER[1], _UPPER[0]] = table[:, -len(_COVARIANCE) :]
    return {
        "stamps_ns": np.array(stamps, np.int64),
        "states": np.array(states, str),
        "inertial": table[:, 0] > 0,
        "prior_matches": table[:, 1].astype(np.int64),
        "temporal_matches": table[:, 2].astype(np.int64),
        "times_ms": {stage: table[:, 3 + index] for index, stage in enumerate(STAGES)},
        "covariances": covariances,
    }
