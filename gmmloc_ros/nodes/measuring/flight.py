"""Accuracy, latency and continuity of a flight, from the messages that were heard."""

from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gmmloc_ros.arrays import Array, Pose
from gmmloc_ros.evaluation.score import Accuracy, score
from gmmloc_ros.geometry.trajectory import Trajectory


class Sent(NamedTuple):
    """A message's own stamp, and the wall's time at its publication."""

    stamp_ns: int
    sent_ns: int


@dataclass
class Heard:
    """`tracker` is its latest diagnostics. `shed` is all that they named, in that order."""

    images: list[Sent] = field(default_factory=list)
    odometry: list[Sent] = field(default_factory=list)
    poses: list[tuple[Sent, Pose]] = field(default_factory=list)
    tracker: dict[str, str] = field(default_factory=dict)
    shed: list[str] = field(default_factory=list)

    def add_diagnostics(self, values: dict[str, str]) -> None:
        self.tracker = values
        named = values["shed"].split(", ") if values["shed"] else []
        self.shed += [name for name in named if name not in self.shed]


def flight_figures(heard: Heard, truth: Trajectory) -> dict[str, Any]:
    """A looped recording is scored pass by pass. Its last pass is cut short."""
    stamps_ns, sent_ns = np.array(heard.images).T
    passes = np.split(np.arange(len(stamps_ns)), np.flatnonzero(np.diff(stamps_ns) < 0) + 1)
    flown, latencies_ms = _poses_by_pass(heard, passes)
    accuracies = [
        _accuracy(poses, truth, stamps_ns[rows]) for poses, rows in zip(flown, passes, strict=True)
    ]
    first, period_ms = passes[0], float(np.median(np.diff(stamps_ns))) / 1e6
    percentiles = (50, 99, 100) if latencies_ms else ()
    timely = sum(latency_ms < period_ms for latency_ms in latencies_ms)
    gaps_ms = [_longest_gap_ms(heard.odometry, sent_ns[rows]) for rows in passes]
    return {
        "images": len(stamps_ns),
        "tracked_images": int(heard.tracker.get("images", 0)),
        "dropped_images": int(heard.tracker.get("dropped images", 0)),
        "shed": heard.shed,
        "rate": round(float(np.ptp(stamps_ns[first]) / np.ptp(sent_ns[first])), 3),
        "images_per_s": round(1e9 * (len(sent_ns) - 1) / np.ptp(sent_ns), 2),
        "first_pass": asdict(accuracies[0]),
        "passes": len(passes),
        "least_recall_percent": min(each.recall_percent for each in accuracies[:-1] or accuracies),
        "wrong_poses": sum(each.wrong for each in accuracies),
        "latency_ms": {f"p{p}": round(np.percentile(latencies_ms, p), 1) for p in percentiles},
        "within_frame_period_percent": round(100 * timely / max(len(latencies_ms), 1), 2),
        "odometry_hz": round(1e9 * len(heard.odometry) / np.ptp(sent_ns), 1),
        "longest_odometry_gap_ms": round(max(gaps_ms), 1),
    }


def _poses_by_pass(heard: Heard, passes: list[Array]) -> tuple[list[dict[int, Pose]], list[float]]:
    """Also each pose's latency in ms, from its image's publication to its own."""
    published: dict[int, list[tuple[int, int]]] = {}
    for number, rows in enumerate(passes):
        for row in rows:
            image = heard.images[row]
            published.setdefault(image.stamp_ns, []).append((image.sent_ns, number))
    flown: list[dict[int, Pose]] = [{} for _ in passes]
    latencies_ms = []
    for (stamp_ns, sent_ns), pose in heard.poses:
        if before := [each for each in published.get(stamp_ns, []) if each[0] < sent_ns]:
            image_sent_ns, number = before[-1]
            latencies_ms.append((sent_ns - image_sent_ns) / 1e6)
            flown[number][stamp_ns] = pose
    return flown, latencies_ms


def _accuracy(poses: dict[int, Pose], truth: Trajectory, stamps_ns: Array) -> Accuracy:
    matrices = np.array(list(poses.values())).reshape(-1, 4, 4)
    return score(Trajectory(np.array(list(poses), np.int64), matrices), truth, stamps_ns).unaligned


def _longest_gap_ms(odometry: list[Sent], images_sent_ns: Array) -> float:
    """By the wall's clock, from a pass's first odometry to its last image. All of it, if none."""
    start_ns, end_ns = images_sent_ns[[0, -1]]
    messages = np.array(odometry, np.int64).reshape(-1, 2)
    stamps_ns, sent_ns = messages[(start_ns <= messages[:, 1]) & (messages[:, 1] <= end_ns)].T
    if len(jumps := np.flatnonzero(np.diff(stamps_ns) < 0)):  # the last pass's came late
        sent_ns = sent_ns[jumps[0] + 1 :]
    times_ns = [*sent_ns, end_ns] if len(sent_ns) else [start_ns, end_ns]
    return float(np.diff(times_ns).max() / 1e6)
