"""Visual-inertial localization in a map of landmarks and Gaussians.

The names below are the public API. Each is loaded on first use, so that importing the package is
quick and an entry point can still set up the thread pools before NumPy loads.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gmmloc_ros.api.building import build_map as build_map
    from gmmloc_ros.api.building import extend_map as extend_map
    from gmmloc_ros.api.maps import MapInfo as MapInfo
    from gmmloc_ros.api.maps import export_map as export_map
    from gmmloc_ros.api.maps import map_info as map_info
    from gmmloc_ros.api.runs import evaluate as evaluate
    from gmmloc_ros.api.runs import localize as localize
    from gmmloc_ros.api.runs import relocalize as relocalize
    from gmmloc_ros.api.streaming import Localization as Localization
    from gmmloc_ros.api.streaming import Localizer as Localizer
    from gmmloc_ros.config import Settings as Settings
    from gmmloc_ros.errors import GmmlocError as GmmlocError
    from gmmloc_ros.evaluation.score import Score as Score
    from gmmloc_ros.io.settings import load_settings as load_settings
    from gmmloc_ros.messages import Odometry as Odometry
    from gmmloc_ros.runs.files import RunSummary as RunSummary

_MODULES = {
    "build_map": "api.building",
    "extend_map": "api.building",
    "MapInfo": "api.maps",
    "export_map": "api.maps",
    "map_info": "api.maps",
    "evaluate": "api.runs",
    "localize": "api.runs",
    "relocalize": "api.runs",
    "Localization": "api.streaming",
    "Localizer": "api.streaming",
    "Odometry": "messages",
    "Settings": "config",
    "GmmlocError": "errors",
    "RunSummary": "runs.files",
    "Score": "evaluation.score",
    "load_settings": "io.settings",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
