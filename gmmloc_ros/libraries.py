"""Libraries that may be missing, and those of a distribution that cannot be loaded."""

import sys
from importlib.util import find_spec
from typing import Any

from gmmloc_ros.errors import DependencyError

_FIRST_PANDAS_FOR_NUMPY_2 = (2, 2, 2)


def require_colmap(purpose: str) -> None:
    if find_spec("pycolmap") is None:
        raise DependencyError(
            f"{purpose} needs pycolmap, which has no wheel for Linux on aarch64: "
            "do it on an x86-64 computer, or pip install pycolmap"
        )


def hide_stale_pandas(numpy_version: str) -> None:
    """Make a pandas that was built for NumPy 1 look absent beside NumPy 2.

    An environment that sees ROS also sees Ubuntu's pandas. Importing that raises ValueError, and
    scikit-learn, which tries to, allows only for ImportError.
    """
    if numpy_version.startswith("1.") or "pandas" in sys.modules or find_spec("pandas") is None:
        return
    from importlib import metadata

    try:
        numbers = metadata.version("pandas").split(".")[:3]
        is_stale = tuple(map(int, numbers)) < _FIRST_PANDAS_FOR_NUMPY_2
    except (metadata.PackageNotFoundError, ValueError):
        return
    if is_stale:
        sys.meta_path.insert(0, _NoPandas())


class _NoPandas:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the installed pandas was built for NumPy 1", name=name)
