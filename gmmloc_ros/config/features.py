"""Settings of feature extraction."""

from typing import Literal

from pydantic import Field

from gmmloc_ros.config.section import Section


class FeatureSettings(Section):
    extractor: Literal["xfeat", "hloc", "orb"] = "xfeat"
    """Local features of a new map: corners with XFeat descriptors, hloc's SuperPoint, or ORB."""
    retrieval: Literal["auto", "vlad", "netvlad"] = "auto"
    """Global descriptor of a new map. `auto` is NetVLAD with hloc and VLAD otherwise."""
    device: str = "auto"
    """Torch device for hloc's networks, such as `cpu` or `cuda:0`. `auto` prefers CUDA."""
    provider: str = "CPUExecutionProvider"
    """ONNX Runtime's execution provider for XFeat, such as `CUDAExecutionProvider`."""
    max_keypoints: int = Field(1000, ge=50)
    """Most features described in one image."""
