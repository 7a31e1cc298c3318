"""What seeding and fitting a scan cost, for the benchmark."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.geometry.camera import Camera
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.maps.voxels import hash_mixture
from gmmloc_ros.seeder.seeder import associate

RAYS = 100
_VIEWS = 200
_REPEATS = 5
_ROOMS = 10


@dataclass(frozen=True)
class SeedingTimes:
    """CPU time to find the Gaussians of `RAYS` features; `large_` in ten such rooms."""

    components: int
    casting_ms: float
    projection_ms: float
    large_casting_ms: float

    @property
    def speedup(self) -> float:
        return self.projection_ms / self.casting_ms

    @property
    def slowdown(self) -> float:
        return self.large_casting_ms / self.casting_ms


@dataclass(frozen=True)
class FittingCost:
    """`seconds` by the clock, and the peak of the resident memory of all its processes."""

    components: int
    seconds: float
    cpu_seconds: float
    peak_mb: float


def time_seeding(
    mixture: Mixture, camera: Camera, map_from_cameras: Array, settings: Settings
) -> SeedingTimes:
    """Time both methods on the same random pixels, from some of the poses (N, 4, 4)."""
    rng = np.random.default_rng(0)
    large, shifts = side_by_side(mixture, _ROOMS)
    poses = map_from_cameras[np.linspace(0, len(map_from_cameras) - 1, _VIEWS).astype(int)]
    spread = poses.copy()
    spread[:, :3, 3] += shifts[np.arange(_VIEWS) * _ROOMS // _VIEWS]
    pixels = rng.uniform(0, (camera.width - 1, camera.height - 1), (_VIEWS, RAYS, 2))

    def calls(where: Mixture, views: Array, method: str) -> list[Callable[[], Array]]:
        config = settings.seeder.model_copy(update={"method": method})
        return [
            partial(
                associate, where, camera, pose, uv, camera.unproject(uv) @ pose[:3, :3].T, config
            )
            for pose, uv in zip(views, pixels, strict=True)
        ]

    cases = [calls(mixture, poses, method) for method in ("ray_casting", "projection")]
    cases.append(calls(large, spread, "ray_casting"))
    times = np.median([[_mean_ms(case) for case in cases] for _ in range(_REPEATS)], axis=0)
    return SeedingTimes(len(mixture), *times.tolist())


def side_by_side(mixture: Mixture, copies: int) -> tuple[Mixture, Array]:
    """Copies of a mixture in two rows, and the shift (copies, 3) of each."""
    pitch = np.ptp(mixture.means, axis=0) + 1.0
    shifts = np.array([[copy // 2, copy % 2, 0] for copy in range(copies)]) * pitch
    means = (mixture.means + shifts[:, None]).reshape(-1, 3)
    axes = mixture.whitening * mixture.sigmas_m[:, :, None]
    sigmas, axes, outlines = (
        np.concatenate([column] * copies) for column in (mixture.sigmas_m, axes, mixture.outlines)
    )
    return hash_mixture(means, sigmas, axes, mixture.voxel_m, outlines), shifts


def measure_fitting(scan: Path, settings: Settings) -> FittingCost:
    """Fit a scan in a fresh process, watching it and its workers."""
    import psutil

    peak, cpu = 0, {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fitter = psutil.Process(pool.submit(_own_id).result())
        started, result = time.perf_counter(), pool.submit(_count_components, scan, settings)
        while wait([result], timeout=0.1).not_done:
            with suppress(psutil.NoSuchProcess):
                family = [fitter, *fitter.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                cpu.update({member.pid: sum(member.cpu_times()[:2]) for member in family})
        seconds = time.perf_counter() - started
    return FittingCost(result.result(), seconds, sum(cpu.values()), peak / 1e6)


def _own_id() -> int | None:
    return multiprocessing.current_process().pid


def _count_components(scan: Path, settings: Settings) -> int:
    from gmmloc_ros.mapping.scan.fitting import mixture_from_file

    return len(mixture_from_file(scan, settings))


def _mean_ms(calls: list[Callable[[], Array]]) -> float:
    calls[0]()
    started = time.thread_time()
    for call in calls:
        call()
    return (time.thread_time() - started) / len(calls) * 1e3
