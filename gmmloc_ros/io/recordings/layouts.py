"""Where a folder keeps its images, their stamps and its IMU: EuRoC, Kalibr, TUM, KITTI or plain."""

from dataclasses import dataclass
from itertools import islice
from pathlib import Path

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".tif", ".tiff"}

_CAMERA_FOLDERS = (
    tuple(f"cam{index}" for index in range(10)),
    ("image_0", "image_1"),
    ("image_00", "image_01"),
    ("image_2", "image_3"),
    ("image_02", "image_03"),
    ("left", "right"),
    ("rgb",),
    ("images",),
)
_INDEXES = ("data.csv", "times.txt", "timestamps.txt", "timestamps.csv", "index.csv", "images.txt")
_IMU_FILES = ("imu0/data.csv", "imu0.csv", "imu.csv", "imu.txt", "imu/data.csv")
_TRUTH_FILES = ("state_groundtruth_estimate0/data.csv", "mocap0/data.csv")
_CAMERA_TRUTH_FILES = ("groundtruth.txt", "poses.txt")


@dataclass(frozen=True)
class Layout:
    """`root` holds the folders of the `cameras`, by index, or is the only one."""

    root: Path
    cameras: dict[int, Path]

    @property
    def imu_file(self) -> Path | None:
        return _first_file(self.root, _IMU_FILES)

    @property
    def camera_truth(self) -> Path | None:
        """The ground truth of TUM RGB-D and KITTI, which is of the camera and not of an IMU."""
        return _first_file(self.root, _CAMERA_TRUTH_FILES)

    def index_of(self, camera: Path) -> Path | None:
        """The table of one camera's stamps, if there is one."""
        own = _first_file(camera, _INDEXES)
        return own or _first_file(
            self.root, (f"{camera.name}.txt", f"{camera.name}.csv", *_INDEXES)
        )


def find_layout(path: Path) -> Layout | None:
    for root in path / "mav0", path:
        for names in _CAMERA_FOLDERS:
            cameras = {i: root / name for i, name in enumerate(names) if (root / name).is_dir()}
            if any(_has_images(each) or any(each.glob("data*")) for each in cameras.values()):
                return Layout(root, cameras)
    return Layout(path, {0: path}) if _has_images(path) and image_folder(path) == path else None


def find_truth(sensors: Path) -> Path | None:
    return _first_file(sensors, _TRUTH_FILES)


def image_folder(camera: Path) -> Path:
    inside = (camera / name for name in ("data", "images"))
    return next((folder for folder in inside if folder.is_dir()), camera)


def is_image(name: str) -> bool:
    return not name.startswith(".") and name[name.rfind(".") :].lower() in IMAGE_SUFFIXES


def _has_images(camera: Path) -> bool:
    """Two at least: a folder of other files may have a picture in it."""
    images = (file for file in image_folder(camera).glob("*") if is_image(file.name))
    return len(list(islice(images, 2))) == 2


def _first_file(folder: Path, names: tuple[str, ...]) -> Path | None:
    return next((folder / name for name in names if (folder / name).is_file()), None)
