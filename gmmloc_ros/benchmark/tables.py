"""Everything that a benchmark's folder holds so far, as Markdown."""

from collections.abc import Iterator, Sequence
from statistics import fmean

import numpy as np

from gmmloc_ros.benchmark import lost
from gmmloc_ros.benchmark.bench import Build, Flown
from gmmloc_ros.benchmark.dataset import QUERIES, ROOMS
from gmmloc_ros.benchmark.paper import PARTIAL_ANGLE_DEG, PARTIAL_FLIGHT, PARTIAL_ROWS, ROWS
from gmmloc_ros.benchmark.ros import RUNS, NodeRun
from gmmloc_ros.benchmark.seeding import RAYS, FittingCost, SeedingTimes
from gmmloc_ros.benchmark.workspace import Workspace
from gmmloc_ros.config.variants import DEFAULT_VARIANT
from gmmloc_ros.evaluation.score import Accuracy
from gmmloc_ros.pipeline import STAGES

Row = Sequence[str]
Runs = dict[tuple[str, str], Flown]
_CELL = "Mean error in cm (recall in %)"
_RATIO = (
    "In brackets: over the reference XFeat call, timed just before each run. "
    "That needs the extra `benchmark`."
)


def render(workspace: Workspace) -> str:
    runs = {
        (flight, row): flown
        for flight in QUERIES
        for row in ROWS
        if (flown := workspace.load(f"accuracy/{flight}/{row}", Flown))
    }
    singles = {
        ("recording", row): flown
        for row in ROWS
        if (flown := workspace.load(f"single/{row}", Flown))
    }
    facts = [f"- {name}: {value}" for name, value in workspace.subject.items()]
    facts += [f"- **{key} failed**: {cause}" for key, cause in workspace.failures.items()]
    parts = ["# Benchmark", "\n".join(facts)]
    for group in filter(None, (runs, singles)):
        parts += [*_accuracy(group), _modules(group), _speed(group), _window(group)]
    others = _partial, _lost, _maps, _seeding, _scale, _soak, _nodes
    parts += [table(workspace) for table in others]
    return "\n\n".join(filter(None, parts)) + "\n"


def _table(title: str, note: str, header: Row, rows: Sequence[Row]) -> str:
    if not rows:
        return ""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    body = "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
    return f"## {title}\n\n{note}\n\n{body}"


def _cell(accuracy: Accuracy) -> str:
    mean = "no pose" if accuracy.mean_cm is None else f"{accuracy.mean_cm:.2f}"
    wrong = f", {accuracy.wrong} WRONG" if accuracy.wrong else ""
    return f"{mean} ({accuracy.recall_percent:.1f}){wrong}"


def _accuracy(runs: Runs) -> Iterator[str]:
    flights = list(dict.fromkeys(flight for flight, _ in runs))
    for name, title in (("unaligned", "unaligned"), ("se3_aligned", "SE(3)-aligned")):
        rows = []
        for row in (row for row in ROWS if any((flight, row) in runs for flight in flights)):
            found = [
                getattr(runs[f, row].score, name) if (f, row) in runs else None for f in flights
            ]
            means = [each and each.mean_cm for each in found]
            average = "" if None in means else f"{fmean(filter(None, means)):.2f}"
            rows.append([row, *(_cell(each) if each else "" for each in found), average])
        note = f"{_CELL}. Wrong poses are named where there are any."
        yield _table(f"Accuracy, {title}", note, ["Variant", *flights, "Average"], rows)
    rows = [
        [*key, f"{h.inside_3_sigma_percent:.1f}", f"{h.median_sigma_over_rms:.2f}", flown.truth]
        for key, flown in runs.items()
        if (h := flown.score.covariance)
    ]
    header = ["Flight", "Variant", "Inside 3 sigma, %", "Median sigma / RMS", "Truth"]
    yield _table("Covariance", "Of the unaligned positions.", header, rows)


def _modules(runs: Runs) -> str:
    rows = []
    for key, flown in runs.items():
        stages = [flown.stages.get(name) for name in STAGES]
        cells = [f"{s.mean:.2f} ± {s.deviation:.2f} ({s.calls})" if s else "" for s in stages]
        total = sum(stage.mean * stage.calls for stage in flown.stages.values()) / flown.images
        rows.append([*key, *cells, f"{total:.2f}"])
    note = "CPU ms for each call, with the number of calls; and all stages over all images."
    return _table("Time per module", note, ["Flight", "Variant", *STAGES, "Per image"], rows)


def _with_ratio(ms: float, reference_ms: float | None) -> str:
    return f"{ms:.1f} ({ms / reference_ms:.3f})" if reference_ms else f"{ms:.1f}"


def _speed(runs: Runs) -> str:
    rows = []
    for key, flown in runs.items():
        tracker, relocalizer = flown.stages.get("tracker"), flown.stages.get("relocalizer")
        times = flown.cpu_ms, tracker and tracker.percentile_99, relocalizer and relocalizer.median
        cells = [_with_ratio(ms, flown.reference_ms) if ms else "" for ms in times]
        first = "" if flown.first_pose_s is None else f"{flown.first_pose_s:.2f}"
        cold = "" if flown.cost.warm else " (had to compile)"
        sizes = str(flown.images), f"{flown.reference_ms:.1f}" if flown.reference_ms else ""
        rows.append([*key, *sizes, *cells, first + cold, f"{flown.cost.peak_mb:.0f}"])
    header = ["Flight", "Variant", "Images", "Reference", "Process per image", "Tracker, 99%"]
    header += ["Re-localization, median", "First pose, s", "Peak MB"]
    note = f"CPU ms. The process includes start-up, decoding and the report. {_RATIO}"
    return _table("Speed", note, header, rows)


def _window(runs: Runs) -> str:
    rows = []
    for flight in dict.fromkeys(flight for flight, _ in runs):
        pair = [runs.get((flight, row)) for row in ("V+I", DEFAULT_VARIANT)]
        times = [run.stages["smoother"].mean for run in pair if run and "smoother" in run.stages]
        if len(times) == 2:
            rows.append([flight, *(f"{ms:.2f}" for ms in times), f"{times[0] / times[1]:.1f}"])
    header = ["Flight", "Visual factors (V+I)", f"Pose priors ({DEFAULT_VARIANT})", "Speed-up"]
    return _table("The window", "Mean CPU ms of the smoother for each keyframe.", header, rows)


def _partial(workspace: Workspace) -> str:
    rows = [
        [variant, kind.replace("_", " "), _cell(score.unaligned), _cell(score.se3_aligned)]
        for kind, variant in PARTIAL_ROWS
        if (flown := workspace.load(f"partial/{kind}/{variant}", Flown)) and (score := flown.score)
    ]
    note = f"Mapped within {PARTIAL_ANGLE_DEG:.0f}° of {PARTIAL_FLIGHT}'s first heading. {_CELL}."
    return _table("Partial map", note, ["Variant", "Map", "Unaligned", "SE(3)-aligned"], rows)


def _lost(workspace: Workspace) -> str:
    rows = []
    for flight in (*QUERIES, lost.SIMULATED):
        own, other = (workspace.load(f"lost/{flight}/{map}", Flown) for map in lost.MAPS)
        if own and other:
            costs = [_with_ratio(run.cpu_ms, run.reference_ms) for run in (own, other)]
            results = [_cell(run.score.unaligned) for run in (own, other)]
            rows.append([flight, *costs, f"{other.cpu_ms / own.cpu_ms:.2f}", *results])
    header = ["Flight", "Tracked", "Never found", "Ratio", "In its map", "In another room's"]
    return _table("Never found", f"The whole process's CPU ms per image. {_RATIO}", header, rows)


def _maps(workspace: Workspace) -> str:
    keys = [f"maps/{name}" for name in (*ROOMS, "partial_scan", "partial_no_scan")]
    rows = []
    for key in (*keys, "single/map", "scale/small/map", "scale/large/map", "soak/map"):
        if built := workspace.load(key, Build):
            figures = built.keyframes, built.landmarks, built.components, built.size_mb
            costs = built.cost.wall_s, built.cost.cpu_s, built.cost.peak_mb
            rows.append([key, *(f"{figure:.0f}" for figure in (*figures, *costs))])
    header = ["Map", "Keyframes", "Landmarks", "Gaussians", "MB", "Clock s", "CPU s", "Peak MB"]
    return _table("Building maps", "The whole `map build` command, scan included.", header, rows)


def _seeding(workspace: Workspace) -> str:
    rays, fits = [], []
    for room in ROOMS:
        if t := workspace.load(f"seeding/{room}/rays", SeedingTimes):
            times = [f"{ms:.3f}" for ms in (t.casting_ms, t.projection_ms, t.large_casting_ms)]
            rays.append([room, str(t.components), *times, f"{t.speedup:.1f}", f"{t.slowdown:.2f}"])
        if fit := workspace.load(f"seeding/{room}/fit", FittingCost):
            figures = fit.components, fit.seconds, fit.cpu_seconds, fit.peak_mb
            fits.append([room, *(f"{figure:.0f}" for figure in figures)])
    header = ["Room", "Gaussians", "Casting", "Projection", "Casting in 10 rooms"]
    header += ["Projection / casting", "10 rooms / 1"]
    costs = ["Room", "Gaussians", "Clock s", "CPU s", "Peak MB"]
    tables = (
        _table("Seeding", f"CPU ms for {RAYS} features.", header, rays),
        _table("Fitting the scan", "Reading included, on all cores.", costs, fits),
    )
    return "\n\n".join(filter(None, tables))


def _scale(workspace: Workspace) -> str:
    columns, scores = [], []
    for size in ("small", "large"):
        built, figures = workspace.load(f"scale/{size}/map", Build), {}
        if built:
            figures["Build, CPU s"], figures["Build, peak MB"] = (
                built.cost.cpu_s,
                built.cost.peak_mb,
            )
        for name, label, stage in (
            ("flight", "a flight in the first room", "tracker"),
            ("images", "its single images", "relocalizer"),
            ("tour", "a flight that jumps through all rooms", None),
            ("tour_images", "single images of all rooms", None),
        ):
            if flown := workspace.load(f"scale/{size}/{name}", Flown):
                scores.append([size, label, str(flown.images), _cell(flown.score.unaligned)])
                if stage:
                    figures[f"{stage.title()}, median CPU ms"] = flown.stages[stage].median
                if stage == "tracker":
                    figures["Tracker, mean CPU ms"] = flown.stages[stage].mean
                    figures["Localize, peak MB"] = flown.cost.peak_mb
                if stage == "tracker" and flown.first_pose_s is not None:
                    figures["From the start to the first pose, s"] = flown.first_pose_s
        columns.append(figures)
    small, large = columns
    rows = [
        [name, f"{small[name]:.2f}", f"{large[name]:.2f}", f"{large[name] / small[name]:.2f}"]
        for name in small
        if name in large
    ]
    note = f"One simulated room against {workspace.load('scale/input', int)} different ones."
    rule = f"{_CELL}, unaligned. The small map must give no pose in the other rooms."
    tables = (
        _table("Scale", note, ["", "Small", "Large", "Ratio"], rows),
        _table("Accuracy at scale", rule, ["Map", "Query", "Images", "Result"], scores),
    )
    return "\n\n".join(filter(None, tables))


def _soak(workspace: Workspace) -> str:
    flown, minutes = workspace.load("soak/flight", Flown), workspace.load("soak/input", float)
    if not flown or not minutes:
        return ""
    images, cpu_s, resident_mb = np.array(flown.trace).T
    spans = np.array([[2, 3], [29, 30]]) / 30
    edges = np.minimum(spans * flown.images, images[images < flown.images].max())
    times = 1e3 * np.diff(np.interp(edges, images, cpu_s))[:, 0] / np.diff(edges)[:, 0]
    memory = np.interp(edges[:, 1], images, resident_mb)
    rows = [
        [name, f"{early:.2f}", f"{late:.2f}", f"{late / early:.3f}"]
        for name, (early, late) in (("Process CPU ms per image", times), ("Resident MB", memory))
    ]
    header = ["", *(f"{start:.3g} to {end:.3g} min" for start, end in spans * minutes), "Ratio"]
    note = f"Laps of a partly mapped simulated room. {_CELL}: {_cell(flown.score.unaligned)}."
    return _table("Soak", note, header, rows)


def _nodes(workspace: Workspace) -> str:
    costs, flights = [], []
    for name, way in RUNS:
        run = workspace.load(f"nodes/{name}/{way}", NodeRun)
        if not (run and (offline := workspace.load(f"nodes/{name}/offline", Flown))):
            continue
        cpu_ms = run.cpu_ms_per_image["all"]
        memory_mb = (run.peak_mb if way == "composed" else run.pss_mb)["all"]
        times = f"{cpu_ms:.1f}", f"{offline.cpu_ms:.1f}", f"{cpu_ms / offline.cpu_ms:.2f}"
        core_percent = cpu_ms * run.images_per_s / 10
        costs.append([name, way, *times, f"{core_percent:.0f}", f"{memory_mb:.0f}"])
        latency = " / ".join(f"{ms:.0f}" for ms in run.latency_ms.values())
        images, gap = f"{run.tracked_images} of {run.images}", f"{run.longest_odometry_gap_ms:.0f}"
        figures = f"{run.rate:.2f}", images, _cell(run.first_pass), latency, gap
        flights.append([name, way, *figures, ", ".join(run.shed)])
    header = ["Flight", "Nodes", "CPU ms per image", "Offline", "Ratio", "% of a core", "MB"]
    note = (
        "All five, from the first image on; offline is the whole process. Memory is the sum of "
        "their PSS, or the composed process's peak. `realsense` is simulated: 848x480 in stereo at "
        "30 Hz, with a 400 Hz IMU. `loaded` has one busy loop on each core, and `overloaded` 3."
    )
    columns = ["Flight", "Nodes", "Rate", "Tracked", "Result", "Latency", "Odometry gap", "Shed"]
    legend = (
        f"{_CELL}. Latency is the median, 99% and all; it and the longest gap are in ms. "
        "A rate below 1 means that the player fell behind."
    )
    tables = (
        _table("Cost as nodes", note, header, costs),
        _table("Flights as nodes", legend, columns, flights),
    )
    return "\n\n".join(filter(None, tables))
