"""The benchmark's folder: a subfolder for each measurement, which is made only once."""

import json
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from gmmloc_ros.benchmark.process import CommandError
from gmmloc_ros.errors import OutputError

TABLES_FILE = "benchmark.md"
_MARKER, _RESULT = "benchmark.json", "result.json"
_GROUPS = ("maps", "accuracy", "partial", "seeding", "scale", "soak", "lost", "single", "nodes")

Result = TypeVar("Result")
logger = logging.getLogger(__name__)


class Workspace:
    """`subject` says what is measured. Results of another subject are never mixed in."""

    def __init__(
        self, folder: Path, subject: dict[str, str], force: bool, announce: Callable[[str], None]
    ) -> None:
        self.folder, self._announce = folder.resolve(), announce
        self.failures: dict[str, str] = {}
        try:
            self.subject = self._claim(subject, force)
        except (OSError, ValueError) as error:
            raise OutputError(f"cannot use {folder} for the benchmark: {error}") from error

    def once(
        self, key: str, kind: type[Result], measure: Callable[[Path], Result]
    ) -> Result | None:
        """The stored result, or else a new one, measured in an empty folder. None if that fails."""
        folder = self.folder / key
        if (result := self.load(key, kind)) is not None or key in self.failures:
            return result
        self._announce(key)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        try:
            result = measure(folder)
        except CommandError as error:
            self.failures[key] = str(error)
            logger.warning("%s failed: %s", key, error)
            return None
        (folder / _RESULT).write_bytes(TypeAdapter(kind).dump_json(result, indent=1))
        return result

    def load(self, key: str, kind: type[Result]) -> Result | None:
        """None if it is not measured yet, or was cut off."""
        try:
            return TypeAdapter(kind).validate_json((self.folder / key / _RESULT).read_bytes())
        except (OSError, ValidationError):
            return None

    def _claim(self, subject: dict[str, str], force: bool) -> dict[str, str]:
        marker = self.folder / _MARKER
        ours = [self.folder / name for name in (*_GROUPS, TABLES_FILE)]
        earlier = json.loads(marker.read_text()) if marker.exists() and not force else {}
        if not marker.exists() and (taken := [path for path in ours if path.exists()]):
            raise OutputError(f"{taken[0]} exists and is not a benchmark's; choose another --out")
        if changed := [key for key in subject if earlier.get(key, subject[key]) != subject[key]]:
            raise OutputError(
                f"{self.folder} holds results for other {changed[0]}; use --force to discard them"
            )
        for path in ours if force else ():
            if path.is_dir():
                shutil.rmtree(path)
            path.unlink(missing_ok=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        marker.write_text(json.dumps(earlier | subject, indent=1) + "\n")
        return earlier | subject
