"""Where a build's steps run, on all cores, and where their results wait."""

import fcntl
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import cv2

import gmmloc_ros
from gmmloc_ros.config import Settings
from gmmloc_ros.errors import GmmlocError, OutputError
from gmmloc_ros.mapping.work.spool import Spool, Stored, digest
from gmmloc_ros.maps.storage import WORK_FOLDER
from gmmloc_ros.progress import Progress
from gmmloc_ros.threads import usable_cores

T = TypeVar("T")
_log = logging.getLogger(__name__)
_LIBRARIES = "numpy", "scipy", "numba", "scikit-learn", "onnxruntime", "torch"


class Workshop:
    """Runs steps, whose results go to `folder`, or with none to a temporary one.

    Steps are pure and their results keep their order, so any number of workers gives the same map.
    """

    key = ""  # as a step's argument, it has no bearing on the result

    def __init__(self, settings: Settings, progress: Progress, folder: Path | None) -> None:
        self.progress, self.workers = progress, settings.threads or usable_cores()
        self._cleanup = ExitStack()
        folder = folder or Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
        self.spool = Spool(folder, digest(_program(), settings))
        self.pool = ThreadPoolExecutor(self.workers)
        self._cleanup.callback(self.pool.shutdown, cancel_futures=True)

    def __enter__(self) -> "Workshop":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def each(
        self, task: str, step: Callable[..., T], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Stored[T]]:
        """One result for each tuple of arguments, made in threads."""
        results = self.pool.map(lambda given: self.spool.keep(step, *given), arguments)
        return self.collect(task, results, len(arguments))

    def each_in_processes(
        self, task: str, step: Callable[..., T], arguments: Iterable[tuple[Any, ...]], count: int
    ) -> list[Stored[T]]:
        """The same for `count` steps that spend their time in Python. Arguments are made lazily."""
        from joblib import Parallel, delayed, parallel_config

        workers = max(min(self.workers, count), 1)
        with parallel_config("loky", inner_max_num_threads=1):
            run = Parallel(
                workers, return_as="generator", batch_size=1, max_nbytes=None, idle_worker_timeout=2
            )
            results = run(delayed(self.spool.keep)(step, *given) for given in arguments)
            return self.collect(task, results, count)

    def collect(self, task: str, results: Iterable[T], count: int) -> list[T]:
        """Wait for `count` results, and report the progress."""
        collected = []
        for result in results:
            collected.append(result)
            self.progress(task, len(collected), count)
        return collected


@contextmanager
def work_folder(out: Path) -> Iterator[Path]:
    """A folder within that of the map to be. It goes once the map is built or refused.

    After an interruption or on a full disk it stays, for the same command to go on from.
    """
    folder, absent = out / WORK_FOLDER, [path for path in (out, *out.parents) if not path.exists()]
    if folder.is_dir():
        _log.info(f"going on from the work in {folder}, as far as its inputs are the same")
    with _claimed(folder):
        is_wanted = False
        try:
            yield folder
        except BaseException as error:
            is_refusal = isinstance(error, GmmlocError) and not isinstance(error, OutputError)
            is_wanted = not is_refusal and any(folder.glob("*"))
            raise
        finally:
            if not is_wanted:
                _remove(folder, absent)


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise OutputError(f"cannot write the map {folder.parent}: {error.strerror}") from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise OutputError(f"another build is writing {folder.parent}") from error
        except OSError:
            _log.info(f"{folder} cannot be locked, so run one build at a time there")
        yield
    finally:
        os.close(descriptor)


def _remove(folder: Path, made_for_it: list[Path]) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):  # they hold the map
        for parent in made_for_it:
            parent.rmdir()


@cache
def _program() -> str:
    """A digest of this package's source and of its libraries' versions."""
    sources = sorted(Path(gmmloc_ros.__file__).parent.rglob("*.py"))
    versions = [cv2.__version__]
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    return digest([source.read_text("utf-8") for source in sources], versions)
