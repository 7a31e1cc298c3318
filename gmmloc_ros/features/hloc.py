"""SuperPoint and NetVLAD, through the extractor classes of the user's installed hloc."""

import contextlib
import hashlib
import io
from typing import Any

import cv2
import numpy as np

from gmmloc_ros.arrays import Array, Image
from gmmloc_ros.errors import DependencyError, InputError
from gmmloc_ros.features.base import Features

_SUPERPOINT_SIDE_PX = 1600
_NETVLAD_SIDE_PX = 1024
_LEAST_SIDE_PX = 16  # the stride of NetVLAD's backbone
_NETVLAD_DIMENSIONS = 4096
_SUPERPOINT_DIMENSIONS = 256


class SuperPoint:
    name = "superpoint"
    min_similarity = 0.6

    def __init__(self, max_keypoints: int, device: str, threads: int) -> None:
        from hloc.extractors.superpoint import SuperPoint as Model

        options = {"max_keypoints": max_keypoints, "nms_radius": 3, "fix_sampling": True}
        self._network = _Network(Model, options, device, threads)
        self.weights_hash = self._network.weights_hash

    def extract(self, image: Image) -> Features:
        if _is_empty(image):
            nothing = np.empty((0, _SUPERPOINT_DIMENSIONS), np.float32)
            return Features(np.empty((0, 2), np.float32), nothing)
        small = _shrink(image, _SUPERPOINT_SIDE_PX)
        found = self._network.run(small[None])
        order = np.argsort(-found["scores"], kind="stable")  # unsorted when none were dropped
        scales = np.array(image.shape[::-1]) / small.shape[::-1]
        pixels = (found["keypoints"][order] + 0.5) * scales - 0.5
        descriptors = np.ascontiguousarray(found["descriptors"].T[order])  # hloc's are (D, N)
        return Features(pixels.astype(np.float32), descriptors)


class NetVlad:
    name = "netvlad"

    def __init__(self, device: str, threads: int) -> None:
        from hloc.extractors.netvlad import NetVLAD as Model

        self._network = _Network(Model, {}, device, threads)
        self.weights_hash = self._network.weights_hash

    def fit_vocabulary(self, descriptors: Array) -> Array:
        return np.empty((0, 0), np.float32)

    def describe(self, image: Image, features: Features, vocabulary: Array) -> Array:
        if _is_empty(image):
            return np.zeros(_NETVLAD_DIMENSIONS, np.float32)
        colour = np.repeat(_shrink(image, _NETVLAD_SIDE_PX)[None], 3, axis=0)
        return self._network.run(colour)["global_descriptor"]


class _Network:
    """One of hloc's models on a device. The hash is of its tensors, however they were stored."""

    def __init__(self, model: Any, options: dict[str, Any], device: str, threads: int) -> None:
        import torch

        self._device = _choose_device(device)
        self._threads = max(threads, 1)
        try:
            with contextlib.redirect_stdout(io.StringIO()):  # SuperPoint announces itself
                loaded = model(options).eval()
        except Exception as error:  # torch and SciPy each have several for a damaged file
            cause = str(error).partition("\n")[0] or type(error).__name__
            raise DependencyError(
                f"hloc cannot load {model.__name__}'s weights ({cause}); fetch them again"
            ) from error
        digest = hashlib.sha256()
        for _, tensor in sorted(loaded.state_dict().items()):
            digest.update(tensor.to(torch.float32).contiguous().numpy().data)
        self.weights_hash = digest.hexdigest()
        # With channels last, a CPU's convolutions need not reorder their input at every layer.
        self._model = loaded.to(self._device, memory_format=torch.channels_last)

    def run(self, channels: Array) -> dict[str, Array]:
        """The outputs for one image (C, H, W) with values from 0 to 1."""
        import torch

        torch.set_num_threads(self._threads)  # OpenMP keeps this for each calling thread
        with torch.inference_mode():
            outputs = self._model({"image": torch.from_numpy(channels)[None].to(self._device)})
        return {name: batch[0].cpu().numpy() for name, batch in outputs.items()}


def _choose_device(name: str) -> Any:
    import torch

    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"torch cannot use the device '{name}': {cause}") from error
    return torch.device(name)


def _is_empty(image: Image) -> bool:
    return min(image.shape) < _LEAST_SIDE_PX or image.min() == image.max()


def _shrink(image: Image, longest_px: int) -> Array:
    """The image from 0 to 1, reduced by area as hloc does if it is larger."""
    unit = image.astype(np.float32) / 255
    scale = longest_px / max(image.shape)
    if scale >= 1:
        return unit
    size = [max(round(side * scale), _LEAST_SIDE_PX) for side in image.shape[::-1]]
    return cv2.resize(unit, size, interpolation=cv2.INTER_AREA).clip(0, 1)
