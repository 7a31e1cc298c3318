"""Finding all that hloc lacks, so that one message can say what to install."""

import importlib
from pathlib import Path

from gmmloc_ros.errors import DependencyError

_SUBMODULE = "third_party/SuperGluePretrainedNetwork"
_INSTALL = (
    "git clone --recursive https://github.com/cvg/Hierarchical-Localization && "
    "pip install -e Hierarchical-Localization"
)


def require_hloc(superpoint: bool, netvlad: bool) -> None:
    """Raise unless these networks can be loaded. Nothing is downloaded."""
    if cause := _import_failure("hloc.extractors"):
        raise DependencyError(f"SuperPoint and NetVLAD need hloc ({cause}): {_INSTALL}")
    missing = (_superpoint_needs() if superpoint else []) + (_netvlad_needs() if netvlad else [])
    if missing:
        raise DependencyError("; ".join(missing))


def _superpoint_needs() -> list[str]:
    root = Path(importlib.import_module("hloc").__path__[0]).parent
    if cause := _import_failure("hloc.extractors.superpoint"):
        return [
            f"hloc lacks its SuperPoint submodule ({cause}): in a clone of hloc, run "
            f"`git submodule update --init {_SUBMODULE}` and `pip install -e .`"
        ]
    network = importlib.import_module("hloc.extractors.superpoint").superpoint
    weights = Path(network.__file__).resolve().parent / "weights/superpoint_v1.pth"
    if not weights.is_file():
        return [
            f"SuperPoint's weights {weights} are missing: in {root}, run "
            f"`git submodule update --init --force {_SUBMODULE}`"
        ]
    return []


def _netvlad_needs() -> list[str]:
    instead = "or build the map with --retrieval vlad"
    if cause := _import_failure("hloc.extractors.netvlad"):
        return [
            f"NetVLAD needs the torchvision that matches the installed torch ({cause}): "
            f"pip install torchvision, {instead}"
        ]
    import torch
    from hloc.extractors.netvlad import NetVLAD

    name = NetVLAD.default_conf["model_name"]
    weights = Path(torch.hub.get_dir()) / "netvlad" / f"{name}.mat"
    if not weights.is_file():
        url = NetVLAD.checkpoint_urls[name]
        return [f"NetVLAD's weights are missing: save {url} (500 MB) as {weights}, {instead}"]
    return []


def _import_failure(module: str) -> str:
    """Why a module cannot be imported, or nothing if it can."""
    try:
        importlib.import_module(module)
    except (ImportError, OSError, RuntimeError) as error:  # the last from a mismatched torchvision
        return str(error).partition("\n")[0] or type(error).__name__
    return ""
