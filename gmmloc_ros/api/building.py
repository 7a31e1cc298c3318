"""Building and extending a map. Whatever can be refused quickly is refused before the long work."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from gmmloc_ros.api import AnyPath, optional_path
from gmmloc_ros.api.held_out import HeldOutImages
from gmmloc_ros.api.maps import MapInfo, map_info
from gmmloc_ros.api.transforms import read_transform
from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import InputError, MapError, OutputError
from gmmloc_ros.features.load import describer_for, make_describer
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import Recording
from gmmloc_ros.io.trajectories.files import poses_of, read_trajectory
from gmmloc_ros.io.trajectories.pose_text import parse_pose
from gmmloc_ros.mapping.extension import extend_structure, first_structure
from gmmloc_ros.mapping.posed import PosedFrame
from gmmloc_ros.mapping.poses.offset import PoseOffset
from gmmloc_ros.mapping.recorded import PosedRecording
from gmmloc_ros.mapping.registration.placement import register
from gmmloc_ros.mapping.scan.fitting import mixture_from_file
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.mapping.visual import build_structure
from gmmloc_ros.mapping.work.workshop import work_folder
from gmmloc_ros.maps.hybrid import Map
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.storage import check_destination, load_map, save_map
from gmmloc_ros.maps.structure import VisualStructure
from gmmloc_ros.progress import Progress, silent
from gmmloc_ros.report.map_page import write_map_report
from gmmloc_ros.threads import limited_threads

_log = logging.getLogger(__name__)


def build_map(
    recording: AnyPath | None,
    out: AnyPath,
    *,
    poses: AnyPath | None = None,
    calibration: AnyPath | None = None,
    scan: AnyPath | None = None,
    colmap: AnyPath | None = None,
    images: AnyPath | None = None,
    initial_transform: AnyPath | ArrayLike | None = None,
    settings: Settings | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> MapInfo:
    """Build a map from a recording, or else from a `colmap` model and its `images`.

    With neither, the map holds the `scan` alone.
    A recording's poses are `poses`, else its ground truth, else found by structure from motion.
    Given poses are taken to be in the frame of the `scan`; others are registered to it.
    A build that was interrupted goes on where it stopped when it is called again.
    """
    settings = settings or Settings()
    if recording is not None and colmap is not None:
        raise InputError("a map is built from either a recording or --colmap; give one of them")
    if recording is None and colmap is None:
        if scan is None:
            raise InputError("a map is built from either a recording or --colmap, or from --scan")
        if any(option is not None for option in (poses, calibration, initial_transform)):
            raise InputError("--poses, --calib and --initial-transform need a recording")
    if (colmap is None) != (images is None):
        raise InputError("--colmap and --images go together")
    if colmap is not None and (poses is not None or calibration is not None):
        raise InputError("a COLMAP model has its own poses and cameras; drop --poses and --calib")
    if initial_transform is not None and scan is None:
        raise InputError("--initial-transform places the map in a scan, so it needs --scan")
    if scan is not None and not Path(scan).is_file():
        raise InputError(f"the scan {scan} is not a file")
    check_destination(Path(out), force)
    initial = None if initial_transform is None else read_transform(initial_transform)
    if colmap is not None:
        settings = _with_every_image(settings)
    # Mapping spreads its work over `settings.threads` itself.
    with limited_threads(1), work_folder(Path(out)) as folder:
        builder = _Builder(optional_path(scan), initial, settings, progress, folder)
        if recording is not None:
            source = open_recording(Path(recording), optional_path(calibration), settings.input)
            given = poses_of(source.path, Path(poses)) if poses else source.truth_path
            built = builder.from_poses(source, given) if given else builder.from_motion(source)
        elif colmap is not None and images is not None:
            built = builder.from_colmap(Path(colmap), Path(images))
        else:
            built = builder.from_scan()
        return _saved(built, Path(out), settings, force)


def extend_map(
    map: AnyPath,
    recording: AnyPath,
    out: AnyPath,
    *,
    start: str | None = None,
    calibration: AnyPath | None = None,
    settings: Settings | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> MapInfo:
    """Localize another flight in a map, and write a new map that has learnt from it.

    `start` is a hint of the first pose, as for `localize`.
    """
    from gmmloc_ros.api.localized_frames import localized_frames

    settings = settings or Settings()
    hint = None if start is None else parse_pose(start)
    if Path(out).resolve() == Path(map).resolve():
        raise OutputError(f"{map} is never changed by extending it; give another --out")
    check_destination(Path(out), force)
    with limited_threads(1), work_folder(Path(out)) as folder:
        old = load_map(Path(map))
        source = open_recording(
            Path(recording), optional_path(calibration), settings.input, fallback_rig=old.rig
        )
        describer = describer_for(old.features, settings.features, 1)
        held_out = HeldOutImages(settings)
        frames = held_out.watch(localized_frames(source, old, hint, settings, progress))
        if old.mixture is not None and old.structure.is_empty:
            structure = first_structure(old.mixture, frames, describer, settings, progress, folder)
        else:
            structure = extend_structure(
                old.structure, frames, describer, settings, progress, folder
            )
        new = replace(old, structure=structure, rig=old.rig or source.rig)
        trial = held_out.localize(new, is_metric=True, progress=progress)
        return _saved(replace(new, held_out=trial), Path(out), settings, force)


def _saved(map: Map, out: Path, settings: Settings, force: bool) -> MapInfo:
    """Write the map, and its report beside its files."""
    save_map(map, out, force)
    info = map_info(out, settings=settings)
    summary = [[cell.strip() for cell in line.split(":", 1)] for line in info.lines()]
    try:
        write_map_report(map, out, summary, settings.scan)
    except OutputError as error:
        _log.warning("the map is whole, but has no report: %s", error)
    return info


class _Builder:
    """The ways to a map, which differ in what they know of its frame."""

    def __init__(
        self,
        scan: Path | None,
        initial: Array | None,
        settings: Settings,
        progress: Progress,
        folder: Path,
    ) -> None:
        self._scan, self._initial, self._folder = scan, initial, folder
        self._settings, self._progress = settings, progress
        self._describer = make_describer(settings.features, 1)
        self._held_out = HeldOutImages(settings)

    def from_poses(self, recording: Recording, path: Path) -> Map:
        poses = read_trajectory(path)
        posed, offset = PosedRecording(recording, poses), PoseOffset(poses, self._settings.mapping)
        frames = posed.frames()
        first = next(frames)  # poses of another flight are refused here
        mixture = self._fit_scan()
        scan = Surface(mixture) if mixture is not None and self._initial is None else None
        structure = self._build(chain([first], frames), offset=offset, scan=scan)
        if self._initial is not None:
            structure = self._registered(structure, mixture, has_scale=True, has_gravity=False)
        built = Map(self._describer.spec, structure, mixture, rig=recording.rig)
        if self._initial is None:
            built = replace(built, up=posed.up(offset.given_from_body))
        return self._tried(built, is_metric=True)

    def from_motion(self, recording: Recording) -> Map:
        from gmmloc_ros.mapping.sfm.reconstruction import reconstruct
        from gmmloc_ros.mapping.sfm.scale import refit_to_imu

        if len(recording.rig.cameras) < 2 and not recording.has_imu and self._scan is None:
            raise MapError(
                f"{recording.path} has no poses, and one camera with no IMU gives neither scale "
                "nor gravity: add --poses or --scan, or record a second camera or an IMU"
            )
        mixture = self._fit_scan()
        found = reconstruct(recording, self._describer, self._settings, self._progress)
        if not found.has_scale and self._scan is None:
            raise MapError(
                f"the sensors of {recording.path} gave no scale: add --poses or --scan, or record "
                "a livelier flight or a second camera"
            )
        if not found.has_gravity and self._scan is None:
            _log.warning("nothing says which way is up: localize with --set imu.enabled=false")
        structure = self._build(found.frames, is_first_guess=True)
        if mixture is None:
            structure = refit_to_imu(structure, found, recording.rig, self._settings)
        structure = self._registered(structure, mixture, found.has_scale, found.has_gravity)
        built = Map(self._describer.spec, structure, mixture, rig=recording.rig)
        return self._tried(built, is_metric=False)

    def from_colmap(self, model: Path, images: Path) -> Map:
        from gmmloc_ros.mapping.colmap.posed_frames import read_colmap

        frames = read_colmap(model, images)
        if self._scan is None:
            _log.warning("with no --scan, the COLMAP model is taken to be in metres with z up")
        mixture = self._fit_scan()
        structure = self._registered(
            self._build(frames), mixture, has_scale=False, has_gravity=False
        )
        return self._tried(Map(self._describer.spec, structure, mixture), is_metric=False)

    def from_scan(self) -> Map:
        return Map(self._describer.spec, VisualStructure.empty(), self._fit_scan())

    def _fit_scan(self) -> Mixture | None:
        if self._scan is None:
            return None
        return mixture_from_file(self._scan, self._settings, self._progress, self._folder)

    def _build(self, frames: Iterable[PosedFrame], **options: Any) -> VisualStructure:
        watched = self._held_out.watch(frames)
        return build_structure(
            watched, self._describer, self._settings, self._progress, folder=self._folder, **options
        )

    def _registered(
        self,
        structure: VisualStructure,
        mixture: Mixture | None,
        has_scale: bool,
        has_gravity: bool,
    ) -> VisualStructure:
        if mixture is None:
            return structure
        return register(
            structure,
            mixture,
            has_scale=has_scale,
            has_gravity=has_gravity,
            initial=self._initial,
            settings=self._settings,
            progress=self._progress,
        )

    def _tried(self, built: Map, is_metric: bool) -> Map:
        return replace(built, held_out=self._held_out.localize(built, is_metric, self._progress))


def _with_every_image(settings: Settings) -> Settings:
    """A COLMAP model may have any unit, so a distance picks its keyframes only on request."""
    if "keyframe_distance_m" in settings.mapping.model_fields_set:
        return settings
    mapping = settings.mapping.model_copy(update={"keyframe_distance_m": 0.0})
    return settings.model_copy(update={"mapping": mapping})
