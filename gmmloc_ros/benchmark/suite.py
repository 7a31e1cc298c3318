"""Choosing the experiments, running those that are not done yet, and writing the tables."""

import hashlib
import platform
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from gmmloc_ros.benchmark import lost, paper, ros, simulated
from gmmloc_ros.benchmark.bench import SINGLE_IMAGES, Bench
from gmmloc_ros.benchmark.dataset import QUERIES, Dataset
from gmmloc_ros.benchmark.tables import render
from gmmloc_ros.benchmark.workspace import TABLES_FILE, Workspace
from gmmloc_ros.config.variants import DEFAULT_VARIANT, VARIANTS
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.settings import load_settings
from gmmloc_ros.threads import usable_cores

_ON_THE_DATASET = ("accuracy", "partial", "seeding")
_SIMULATED = ("scale", "soak")
_NODES = "nodes"  # only when it is named, since it needs ROS and a quiet machine
_LOST = "lost"  # only when it is named, since it needs both rooms of a dataset
_DOWNLOADED = "in the layout of EuRoC's download; V2_03 is run on its right camera"
_RENDERED = "rendered, with recorded motion and IMU; not comparable with the paper's figures"


@dataclass(frozen=True)
class Plan:
    """An empty choice means all. With `map` and `truth`, `dataset` is a single recording.

    With neither a dataset nor an experiment, one flight is simulated.
    """

    dataset: Path | None
    experiments: Sequence[str]
    variants: Sequence[str]
    flights: Sequence[str]
    map: Path | None
    truth: Path | None
    every: int
    rooms: int
    minutes: float
    config: Path | None
    overrides: Sequence[str]


def run_benchmark(
    plan: Plan, out: Path, force: bool, announce: Callable[[str], None]
) -> tuple[str, list[str]]:
    """The tables of all that `out` now holds, and the measurements that failed."""
    settings = load_settings(plan.config, plan.overrides)
    subject, steps = _steps(plan)
    options = [word for override in plan.overrides for word in ("--set", override)]
    described = " ".join(plan.overrides)
    if plan.config:
        options += ["--config", str(plan.config)]
        digest = hashlib.sha256(plan.config.read_bytes()).hexdigest()[:8]
        described += f" {plan.config.name} ({digest})"
    subject |= {"settings": described.strip() or "the defaults", "hardware": _hardware()}
    workspace = Workspace(out, subject, force, announce)
    bench = Bench(workspace, settings, options)
    try:
        for step in steps:
            step(bench)
    finally:
        text = render(workspace)
        (out / TABLES_FILE).write_text(text, "utf-8")
    return text, list(workspace.failures)


Steps = tuple[dict[str, str], list[Callable[[Bench], None]]]


def _steps(plan: Plan) -> Steps:
    if plan.map or plan.truth:
        return _single(plan)
    if plan.dataset or plan.experiments or plan.flights:
        return _experiments(plan)
    wanted = plan.variants or [DEFAULT_VARIANT, SINGLE_IMAGES]
    variants = _chosen("variant", wanted, (*VARIANTS, SINGLE_IMAGES))
    subject = {"data": "a simulated room", "HLoc sampling": f"one image in {plan.every}"}
    return subject, [lambda bench: simulated.one_flight(bench, variants, plan.every)]


def _single(plan: Plan) -> Steps:
    recording, map, truth = plan.dataset, plan.map, plan.truth
    if not (recording and map and truth) or {*plan.experiments} - {_NODES} or plan.flights:
        raise InputError(
            "one recording takes --map and --truth, no --flight, and no --experiment but nodes"
        )
    for path in (recording, map, truth):
        if not path.exists():
            raise InputError(f"{path} does not exist")
    variants = _chosen("variant", plan.variants or [DEFAULT_VARIANT], (*VARIANTS, SINGLE_IMAGES))

    def fly(bench: Bench) -> None:
        for variant in variants:
            bench.fly(f"single/{variant}", recording, map, truth, variant)

    sources = {"data": recording, "map": map, "truth": truth}
    subject = {name: str(path.resolve()) for name, path in sources.items()}
    if plan.experiments:
        subject["nodes' recording"] = recording.name
        return subject, [_nodes(ros.Flight(recording, map, truth))]
    return subject, [fly]


def _nodes(flight: ros.Flight | None) -> Callable[[Bench], None]:
    ros.require_ros()
    return lambda bench: ros.nodes(bench, flight)


def _experiments(plan: Plan) -> Steps:
    """Everything that they need is looked for now, before any long work."""
    possible = (*_ON_THE_DATASET, *_SIMULATED)
    chosen = _chosen("experiment", plan.experiments or possible, (*possible, _LOST, _NODES))
    rows = _chosen("variant", plan.variants, paper.ROWS)
    subject: dict[str, str] = {}
    steps: list[Callable[[Bench], None]] = []
    if needy := [name for name in chosen if name in _ON_THE_DATASET]:
        if plan.dataset is None:
            raise InputError(f"the experiment '{needy[0]}' needs a DATASET")
        data = Dataset(plan.dataset)
        flights = _chosen("flight", plan.flights or data.queries(), QUERIES)
        has_partial = paper.PARTIAL_FLIGHT in flights or "partial" in plan.experiments
        for name in (*flights, *([paper.PARTIAL_FLIGHT] if has_partial else [])):
            data.require(name)
        subject["data"] = str(plan.dataset.resolve())
        subject["images"] = _RENDERED if data.is_rendered else _DOWNLOADED
        if "accuracy" in chosen:
            if SINGLE_IMAGES in rows:
                subject["HLoc sampling"] = f"one image in {plan.every}"
            steps.append(lambda bench: paper.accuracy(bench, data, flights, rows, plan.every))
        if "partial" in chosen and has_partial:
            steps.append(lambda bench: paper.partial_map(bench, data))
        if "seeding" in chosen:
            rooms = sorted({name[:2] for name in flights})
            steps.append(lambda bench: paper.seeding(bench, data, rooms))
    if _LOST in chosen:
        steps.append(_lost(plan, subject))
    if "scale" in chosen:
        subject["simulated rooms"] = str(plan.rooms)
        steps.append(lambda bench: simulated.scale(bench, plan.rooms))
    if "soak" in chosen:
        subject["soak minutes"] = f"{plan.minutes:g}"
        steps.append(lambda bench: simulated.soak(bench, plan.minutes))
    if _NODES in chosen:
        subject["nodes' recording"] = "simulated"
        steps.append(_nodes(None))
    return subject, steps


def _lost(plan: Plan, subject: dict[str, str]) -> Callable[[Bench], None]:
    if plan.dataset is None:
        return lost.in_simulation
    data, subject["data"] = Dataset(plan.dataset), str(plan.dataset.resolve())
    flights = _chosen("flight", plan.flights or data.queries(), QUERIES)
    for name in flights:
        data.require(name)
        data.require(f"{lost.other_room(name)}_02")

    def fly(bench: Bench) -> None:
        for name in flights:
            lost.in_dataset(bench, data, name)

    return fly


def _chosen(kind: str, names: Sequence[str], possible: Sequence[str]) -> Sequence[str]:
    for name in names:
        if name not in possible:
            raise InputError(f"there is no {kind} '{name}'; choose from {', '.join(possible)}")
    return names or possible


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{model[1] if model else platform.machine()}, {usable_cores()} cores"
