"""Running the backbone. A process has one graph: the driver builds it, and hands it to the workers."""

import os
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UnfinishedError
from iqa_dask.models.backbone.graph_cache import cached_graph
from iqa_dask.models.backbone.weights import verified_bytes

PATCH, WIDTH = 14, 384
TAPS = range(1, 13)  # all its blocks
GRID = 37  # the side of the published position embeddings
_MEAN, _DEVIATION = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)  # ImageNet's


class Backbone:
    """Nothing is built or loaded until it is needed, so a job with nothing to score pays nothing."""

    def __init__(self) -> None:
        self._weights: Path | None = None
        self._graph: bytes | None = None
        self._session: Any = None
        self._last_layer: Any = None
        self._lock = threading.RLock()

    def use_weights(self, file: Path) -> None:
        self._weights = file

    def use_graph(self, graph: bytes) -> None:
        self._graph = graph

    def graph(self) -> bytes:
        with self._lock:
            if self._graph is None:
                if self._weights is None:
                    raise UnfinishedError("A worker was not sent the network of photo; run the same command again.")
                self._graph = cached_graph(TAPS, partial(_built, self._weights))
            return self._graph

    def tokens(self, pixels: Array) -> list[Array]:
        """Compute the tokens after each block of `TAPS`: (1 + patches, WIDTH), the class token first.

        `pixels` is RGB, with sides that are multiples of `PATCH`. Activations are scaled by their whole input, so
        images are never batched: one would change another's tokens.
        """
        rows, columns = pixels.shape[0] // PATCH, pixels.shape[1] // PATCH
        by_patch = pixels.reshape(rows, PATCH, columns, PATCH, 3).transpose(0, 2, 4, 1, 3).reshape(-1, 3, PATCH**2)
        patches = (by_patch / np.float32(255) - _MEAN[:, None]) / _DEVIATION[:, None]
        inputs = {"patches": patches.reshape(1, rows * columns, -1), "down": _cubic(rows), "across": _cubic(columns)}
        *tokens, self._last_layer = self._started().run(None, inputs)
        return [of_block[0] for of_block in tokens]

    def output_of(self, token: Array) -> Array:
        """Apply the network's last scale and bias to one of the last block's `tokens`."""
        scale, bias = self._last_layer
        return np.asarray(token * scale + bias)

    def _started(self) -> Any:
        with self._lock:
            if self._session is None:
                os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # which it reads as it is imported
                import onnxruntime

                options = onnxruntime.SessionOptions()
                options.intra_op_num_threads = options.inter_op_num_threads = 1  # Dask fills the cores
                options.log_severity_level = 3
                self._session = onnxruntime.InferenceSession(self.graph(), options, ["CPUExecutionProvider"])
            return self._session


BACKBONE = Backbone()


def _built(weights: Path) -> bytes:
    import safetensors.numpy

    from iqa_dask.models.backbone.graph import build_graph

    return build_graph(safetensors.numpy.load(verified_bytes(weights)), TAPS)


def _cubic(size: int) -> Array:
    """Build the matrix that resizes a side of the published positions to `size`, as PyTorch's bicubic does."""
    centres = (np.arange(size) + 0.5) * GRID / size - 0.5
    neighbours = np.floor(centres)[:, None] + (-1, 0, 1, 2)
    d = np.abs(neighbours - centres[:, None])
    weights = np.where(d <= 1, (1.25 * d - 2.25) * d * d + 1, -0.75 * (((d - 5) * d + 8) * d - 4))  # Keys, a = -0.75
    matrix = np.zeros((size, GRID), np.float32)
    np.add.at(matrix, (np.arange(size)[:, None], neighbours.clip(0, GRID - 1).astype(int)), weights)
    return matrix
