import json

import numpy as np
import onnx
import pytest
import safetensors.numpy
from pytest import approx

from iqa_dask.models.backbone.graph import build_graph
from iqa_dask.models.backbone.network import BACKBONE, TAPS, Backbone
from tests.metrics.transformers_tokens import RECORD, SHAPES, pixels_of, sample_of


@pytest.fixture(scope="module")
def in_floats(weights):
    backbone = Backbone()
    backbone.use_graph(build_graph(safetensors.numpy.load_file(weights), TAPS, is_quantised=False))
    return backbone


@pytest.mark.parametrize("number", range(len(SHAPES)))
@pytest.mark.slow
def test_the_graph_gives_what_transformers_gives(number, in_floats):
    recorded, pixels = np.array(json.loads(RECORD.read_text())["tokens"][number]), pixels_of(SHAPES[number])
    exact = np.array(in_floats.tokens(pixels))
    assert np.array(list(map(sample_of, exact))) == approx(recorded, abs=1e-3)
    rounded = np.array(BACKBONE.tokens(pixels))
    assert np.abs(rounded.mean(axis=1) - exact.mean(axis=1)).mean() < 0.03  # of values whose deviation is 1


def test_no_sum_of_two_products_can_saturate_16_bits(weights):
    constants = map(onnx.numpy_helper.to_array, onnx.load_from_string(BACKBONE.graph()).graph.initializer)
    largest = [np.abs(matrix.astype(int)).max() for matrix in constants if matrix.dtype == np.int8]
    assert len(largest) == 4 * max(TAPS)
    assert 2 * 255 * max(largest) < 2**15
