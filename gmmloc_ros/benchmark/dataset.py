"""A folder of Vicon-room flights, as EuRoC offers them or rendered."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from gmmloc_ros.config.inputs import InputSettings
from gmmloc_ros.errors import InputError
from gmmloc_ros.io.recordings.layouts import find_truth
from gmmloc_ros.io.recordings.open import open_recording
from gmmloc_ros.io.recordings.recording import StoredFrame

ROOMS = ("V1", "V2")
QUERIES = ("V1_01", "V1_03", "V2_01", "V2_03")


@dataclass(frozen=True)
class Dataset:
    """EuRoC keeps scan and truth within each flight.

    A rendered set has `V1_scan.ply` and `truth/V1_01.csv` beside them instead. A file in `truth`
    wins in either case.
    """

    folder: Path

    @property
    def is_rendered(self) -> bool:
        return any((self.folder / f"{room}_scan.ply").is_file() for room in ROOMS)

    def queries(self) -> list[str]:
        """The query flights that are there."""
        if not (present := [name for name in QUERIES if self._find(name)]):
            names = ", ".join(QUERIES)
            raise InputError(f"{self.folder} holds none of {names}; for one recording, give --map")
        return present

    def require(self, name: str) -> None:
        """Raise InputError unless this query flight has all that the benchmark needs."""
        for flight in (name, f"{name[:2]}_02"):
            self.flight(flight)
            self.truth(flight)
        self.scan(name[:2])

    def flight(self, name: str) -> Path:
        if not (found := self._find(name)):
            raise InputError(f"{self.folder} has no flight {name}: a folder {name}*/mav0")
        return found

    def mapping(self, room: str) -> Path:
        return self.flight(f"{room}_02")

    def scan(self, room: str) -> Path:
        beside, within = self.folder / f"{room}_scan.ply", "mav0/pointcloud0/data.ply"
        for path in (beside, self.mapping(room) / within):
            if path.is_file():
                return path
        raise InputError(f"{room} has no scan: neither {beside} nor its mapping flight's {within}")

    def truth(self, name: str) -> Path:
        beside = self.folder / "truth" / f"{name}.csv"
        if path := beside if beside.is_file() else find_truth(self.flight(name) / "mav0"):
            return path
        raise InputError(f"{name} has no ground truth: neither {beside} nor its own")

    def camera(self, name: str) -> int:
        """The real V2_03 lacks many left images, so the paper runs it on the right ones."""
        return int(name == "V2_03" and not self.is_rendered)

    def is_stereo(self, name: str) -> bool:
        return (self.flight(name) / "mav0/cam1").is_dir()

    def _find(self, name: str) -> Path | None:
        patterns = (f"{parents}{name}*/mav0" for parents in ("", "*/"))
        return next((p.parent for each in patterns for p in sorted(self.folder.glob(each))), None)


def excerpt(recording: Path, keep: Callable[[int, int], bool], target: Path) -> Path:
    """A EuRoC folder of links, whose indexes list the images kept by their number and stamp."""
    for sensor in (recording / "mav0").resolve().iterdir():
        copy = target / "mav0" / sensor.name
        copy.parent.mkdir(parents=True, exist_ok=True)
        if not sensor.match("cam[0-9]"):
            copy.symlink_to(sensor)
            continue
        copy.mkdir()
        for name in ("data", "sensor.yaml"):
            (copy / name).symlink_to(sensor / name)
        alone = InputSettings(camera=int(sensor.name[-1]), stereo=False)
        events = open_recording(recording, settings=alone).events()
        frames = (event for event in events if isinstance(event, StoredFrame))
        kept = [
            f"{frame.stamp_ns},{frame.names[0].partition('/data/')[2]}\n"
            for number, frame in enumerate(frames)
            if keep(number, frame.stamp_ns)
        ]
        (copy / "data.csv").write_text("".join(["#timestamp [ns],filename\n", *kept]))
    return target
