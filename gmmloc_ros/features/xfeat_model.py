"""XFeat's descriptor branch (Potje et al., CVPR 2024) as an ONNX model, made from its weights."""

from pathlib import Path

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.features.onnx_graph import Graph
from gmmloc_ros.features.weights import checked_weights, read_tensors

WEIGHTS_HASH = "0f5187fd7bedd26c7fe6acc9685444493a165a35ecc087b33c2db3627f3ea10b"
_BATCH_NORM_EPSILON = np.float32(1e-5)


def xfeat_weights() -> Path:
    return checked_weights("xfeat.pt", WEIGHTS_HASH)


def descriptor_model() -> bytes:
    """A standardized `image` (1, 1, H, W) to `descriptors` (1, H / 8, W / 8, 64)."""
    graph = Graph()
    layers = _Layers(graph, read_tensors(xfeat_weights()))
    image = graph.input("image", (1, 1, "height", "width"))
    pooled = graph.apply("AveragePool", image, kernel_shape=(4, 4), strides=(4, 4))
    quarter = layers.block("block1", layers.stem("block1", image), strides=(1, 2), first=2)
    quarter = graph.apply("Add", quarter, layers.linear("skip1.1", pooled))
    quarter = layers.block("block2", quarter, strides=(1, 1))
    fine = layers.block("block3", quarter, strides=(2, 1, 1))
    middle = layers.block("block4", fine, strides=(2, 1, 1))
    coarse = layers.block("block5", middle, strides=(2, 1, 1, 1))
    merged = graph.apply("Add", fine, layers.enlarged(middle, 2))
    merged = graph.apply("Add", merged, layers.enlarged(coarse, 4))
    fused = layers.linear("block_fusion.2", layers.block("block_fusion", merged, strides=(1, 1)))
    channels_last = graph.apply("Transpose", fused, perm=(0, 2, 3, 1))
    graph.output("descriptors", channels_last, (1, "rows", "columns", 64))
    return graph.serialized()


class _Layers:
    def __init__(self, graph: Graph, tensors: dict[str, Array]) -> None:
        self._graph, self._tensors = graph, tensors

    def block(self, name: str, value: str, strides: tuple[int, ...], first: int = 0) -> str:
        """For each stride: a convolution with its batch norm folded in, and a ReLU."""
        for index, stride in enumerate(strides, first):
            kernel, bias = self._folded(f"{name}.{index}.layer")
            value = self._graph.apply("Relu", self._convolved(value, kernel, bias, stride))
        return value

    def stem(self, name: str, image: str) -> str:
        """A block's first two layers, of strides 1 and 2, without a full-size value between them.

        The four pixels of each 2x2 square become channels. The result is the same, in a quarter of
        the memory, since ONNX Runtime would pad the four channels of a full-size value to sixteen.
        """
        first, first_bias = self._folded(f"{name}.0.layer")
        second, second_bias = self._folded(f"{name}.1.layer")
        margins = [((0, 0), (0, 0), (y, 1 - y), (x, 1 - x)) for y in (0, 1) for x in (0, 1)]
        spread = np.concatenate([np.pad(first, margin) for margin in margins])
        padded = np.pad(second, ((0, 0), (0, 0), (1, 0), (1, 0)))
        gathered = np.concatenate([padded[..., y::2, x::2] for y in (0, 1) for x in (0, 1)], axis=1)
        squares = self._convolved(image, spread, np.tile(first_bias, 4), 2, pads=(1, 1, 1, 1))
        squares = self._graph.apply("Relu", squares)
        halved = self._convolved(squares, gathered, second_bias, 1, pads=(1, 1, 0, 0))
        return self._graph.apply("Relu", halved)

    def linear(self, name: str, value: str) -> str:
        kernel, bias = self._tensors[f"{name}.weight"], self._tensors[f"{name}.bias"]
        return self._convolved(value, kernel, bias, stride=1)

    def enlarged(self, value: str, factor: float) -> str:
        scales = self._graph.constant(np.array([1.0, 1.0, factor, factor]))
        return self._graph.apply("Resize", value, "", scales, mode="linear")

    def _folded(self, layer: str) -> tuple[Array, Array]:
        """A convolution's kernel and bias, with its batch norm."""
        deviation = np.sqrt(self._tensors[f"{layer}.1.running_var"] + _BATCH_NORM_EPSILON)
        kernel = self._tensors[f"{layer}.0.weight"] * (1 / deviation)[:, None, None, None]
        return kernel, -self._tensors[f"{layer}.1.running_mean"] / deviation

    def _convolved(
        self, value: str, kernel: Array, bias: Array, stride: int, pads: tuple[int, ...] = ()
    ) -> str:
        constants = self._graph.constant(kernel), self._graph.constant(bias)
        pads = pads or (kernel.shape[-1] // 2,) * 4
        return self._graph.apply("Conv", value, *constants, strides=(stride, stride), pads=pads)
