"""DINOv2-small as an ONNX graph, built from its published tensors.

Oquab et al., "DINOv2: learning robust visual features without supervision", 2023. It is a vision transformer: each
patch of 14 x 14 pixels becomes a token, and blocks of attention and perceptrons refine the tokens in turn.

The blocks' matrices are rounded to integers. Without VNNI, x86 processors add two products of a byte and a weight in 16
bits, which saturates on weights of 8 bits. Ours have 7, so every processor computes the same integers.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from iqa_dask.arrays import Array

WIDTH, HEADS, GRID = 384, 6, 37  # GRID is the side of the published position embeddings
LARGEST_WEIGHT = 64  # 2 x 255 x 64 is under 2 ** 15
_OWN_DOMAIN = "com.microsoft"  # ONNX Runtime's fused operators


def build_graph(tensors: Mapping[str, Array], taps: Sequence[int], is_quantised: bool = True) -> bytes:
    """Build the network as an ONNX graph.

    Its inputs are `patches`, and the matrices `down` and `across` that interpolate the positions onto their grid.

    Its outputs are the tokens after each of the blocks `taps`, counted from 1, each token with mean 0 and variance 1;
    and then the scale and the bias that the network applies to the last of those.
    """
    graph = _Graph(tensors, is_quantised)
    tokens, outputs = graph.embedded(), []
    for number in range(1, max(taps) + 1):
        tokens = graph.block(tokens, f"encoder.layer.{number - 1}")
        if number in taps:
            outputs.append(graph.node("LayerNormalization", tokens, np.ones(WIDTH, np.float32), epsilon=1e-6))
    last_layer = graph.node("Identity", np.stack([tensors["layernorm.weight"], tensors["layernorm.bias"]]))
    return graph.serialised(["patches", "down", "across"], [*outputs, last_layer])


class _Graph:
    """Each method adds nodes, and returns the name of their result."""

    def __init__(self, tensors: Mapping[str, Array], is_quantised: bool) -> None:
        self._tensors, self._is_quantised = tensors, is_quantised
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def embedded(self) -> str:
        """Make the class token and then those of the patches, each with its position added: (1, tokens, WIDTH)."""
        positions = self._tensors["embeddings.position_embeddings"][0]
        of_rows = self.node("MatMul", "down", positions[1:].reshape(GRID, GRID * WIDTH))
        of_grid = self.node("MatMul", "across", self.node("Reshape", of_rows, np.array([-1, GRID, WIDTH])))
        matrix, bias = self._layer("embeddings.patch_embeddings.projection")
        patches = self.node("Add", self.node("MatMul", "patches", matrix), bias)
        placed = self.node("Add", patches, self.node("Reshape", of_grid, np.array([1, -1, WIDTH])))
        return self.node("Concat", self._tensors["embeddings.cls_token"] + positions[0], placed, axis=1)

    def block(self, tokens: str, name: str) -> str:
        normalised = self._normalised(tokens, f"{name}.norm1")
        layers = [self._layer(f"{name}.attention.attention.{part}") for part in ("query", "key", "value")]
        together = self._linear(normalised, *(np.concatenate(parts, axis=-1) for parts in zip(*layers, strict=True)))
        parts = [f"{together}_{part}" for part in ("query", "key", "value")]
        self._nodes.append(helper.make_node("Split", [together], parts, axis=2, num_outputs=3))
        attended = self.node("MultiHeadAttention", *parts, num_heads=HEADS, domain=_OWN_DOMAIN)
        tokens = self._residual(tokens, attended, f"{name}.attention.output.dense", f"{name}.layer_scale1")

        widened = self._linear(self._normalised(tokens, f"{name}.norm2"), *self._layer(f"{name}.mlp.fc1"))
        activated = self.node("Gelu", widened, domain=_OWN_DOMAIN)
        return self._residual(tokens, activated, f"{name}.mlp.fc2", f"{name}.layer_scale2")

    def node(self, operator: str, *inputs: str | Array, **attributes: Any) -> str:
        result = f"{operator}_{len(self._nodes)}"
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        self._nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def serialised(self, inputs: Sequence[str], outputs: Sequence[str]) -> bytes:
        def described(names: Sequence[str]) -> list[Any]:
            return [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in names]

        graph = helper.make_graph(self._nodes, "dinov2-small", described(inputs), described(outputs), self._constants)
        versions = [helper.make_opsetid("", 18), helper.make_opsetid(_OWN_DOMAIN, 1)]
        return bytes(helper.make_model(graph, opset_imports=versions, ir_version=8).SerializeToString())

    def _constant(self, value: Array) -> str:
        self._constants.append(numpy_helper.from_array(value, f"constant_{len(self._constants)}"))
        return str(self._constants[-1].name)

    def _layer(self, name: str) -> tuple[Array, Array]:
        """Return a layer's matrix, with a row for each input, and its bias."""
        weight = self._tensors[f"{name}.weight"]
        return weight.reshape(len(weight), -1).T, self._tensors[f"{name}.bias"]

    def _normalised(self, tokens: str, name: str) -> str:
        scale, bias = self._tensors[f"{name}.weight"], self._tensors[f"{name}.bias"]
        return self.node("LayerNormalization", tokens, scale, bias, epsilon=1e-6)

    def _residual(self, tokens: str, branch: str, layer: str, scaling: str) -> str:
        """Add a branch to the tokens. Its last layer and its scaling are one matrix."""
        (matrix, bias), scale = self._layer(layer), self._tensors[f"{scaling}.lambda1"]
        return self.node("Add", tokens, self._linear(branch, matrix * scale, bias * scale))

    def _linear(self, tokens: str, matrix: Array, bias: Array) -> str:
        if not self._is_quantised:
            return self.node("Add", self.node("MatMul", tokens, matrix), bias)
        steps = np.maximum(np.abs(matrix).max(axis=0) / LARGEST_WEIGHT, np.float32(1e-20))
        integers = np.rint(matrix / steps).astype(np.int8)
        return self.node("DynamicQuantizeMatMul", tokens, integers, steps, "", bias, domain=_OWN_DOMAIN)
