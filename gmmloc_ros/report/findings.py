"""What a run says of its map: what has changed, and whether it needs another mapping flight."""

import numpy as np

from gmmloc_ros.report.timeline import Timeline, weakly_posed
from gmmloc_ros.runs.files import Run
from gmmloc_ros.runs.report_data import ReportData

_DUE_CHANGED = 0.25
_DUE_UNSUPPORTED = 0.1
_LEAST_PLACES = 20  # fewer say little of a whole map


def findings(run: Run, timeline: Timeline, saved: ReportData | None) -> list[str]:
    """A sentence each. There are none for a run that had no landmarks to look for."""
    posed = np.isfinite(timeline.positions[:, 0])
    if saved is None or not len(saved.landmarks) or not len(posed):
        return []
    if not posed.any():
        return ["No image was localized, so this run cannot say what has changed."]
    unsupported = float(np.mean(~posed | weakly_posed(run, timeline)))
    sentences = [f"{unsupported:.0%} of the images had no pose, or little support from the map."]
    due = unsupported >= _DUE_UNSUPPORTED
    if len(saved.places) >= _LEAST_PLACES:
        changed = float(np.mean(saved.changed))
        sentences.append(
            f"{changed:.0%} of the {len(saved.places)} mapped places that were looked at were "
            "not found."
        )
        due = due or changed >= _DUE_CHANGED
    verdict = "A new mapping flight is due: fly the marked places, and run gmmloc map extend."
    return [verdict if due else "No new mapping flight is due for this route.", *sentences]
