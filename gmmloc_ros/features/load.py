"""Choosing and loading the networks of a map."""

from gmmloc_ros.config.features import FeatureSettings
from gmmloc_ros.errors import MapError
from gmmloc_ros.features.base import Describer, Extractor, FeatureSpec, Retrieval
from gmmloc_ros.features.hloc import NetVlad, SuperPoint
from gmmloc_ros.features.hloc_check import require_hloc
from gmmloc_ros.features.orb import Orb
from gmmloc_ros.features.vlad import Vlad
from gmmloc_ros.features.xfeat import XFeat

_EXTRACTORS = {"xfeat": XFeat.name, "hloc": SuperPoint.name, "orb": Orb.name}


def make_describer(settings: FeatureSettings, threads: int) -> Describer:
    """The networks that the settings choose for a new map."""
    extractor = _EXTRACTORS[settings.extractor]
    usual = NetVlad.name if extractor == SuperPoint.name else Vlad.name
    retrieval = usual if settings.retrieval == "auto" else settings.retrieval
    return _load(extractor, retrieval, settings, threads)


def describer_for(spec: FeatureSpec, settings: FeatureSettings, threads: int) -> Describer:
    """The networks that described a map, whatever the settings would choose for a new one."""
    describer = _load(spec.extractor, spec.retrieval, settings, threads)
    for name, wanted, installed in (
        (spec.extractor, spec.extractor_hash, describer.extractor.weights_hash),
        (spec.retrieval, spec.retrieval_hash, describer.retrieval.weights_hash),
    ):
        if wanted != installed:
            raise MapError(
                f"the map was made with other {name} weights ({wanted[:12]}) than the installed "
                f"ones ({installed[:12]}); install those or build the map again"
            )
    return describer


def _load(extractor: str, retrieval: str, settings: FeatureSettings, threads: int) -> Describer:
    if extractor not in _EXTRACTORS.values() or retrieval not in (Vlad.name, NetVlad.name):
        raise MapError(f"the map's features, '{extractor}' with '{retrieval}', are unknown")
    superpoint, netvlad = extractor == SuperPoint.name, retrieval == NetVlad.name
    if superpoint or netvlad:
        require_hloc(superpoint, netvlad)
    local: Extractor
    if superpoint:
        local = SuperPoint(settings.max_keypoints, settings.device, threads)
    elif extractor == Orb.name:
        local = Orb(settings.max_keypoints)
    else:
        local = XFeat(settings.max_keypoints, settings.provider, threads)
    whole: Retrieval = NetVlad(settings.device, threads) if netvlad else Vlad()
    return Describer(local, whole)
