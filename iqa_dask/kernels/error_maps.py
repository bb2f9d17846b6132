"""The three error maps of SSIMULACRA 2, blurred, compared and summed in one pass over a band of rows.

The authors blur p, q, pp, qq and pq, and in float32 the difference of those drowns small errors. With e = p - q, their

    structure = 1 - (1 - (u - v)^2) (2 cov + C) / (var p + var q + C)

equals m^2 + (1 - m^2) var e / (var p + var q + C), where m is the blurred e. That takes four blurs, and is exactly 0
where the images agree.
"""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import inlined, kernel
from iqa_dask.kernels.simd import absolute, fill, floats, maximum, store, total
from iqa_dask.kernels.xyb import LANES

RADIUS = 4
_TAPS = (0.00941437, 0.03601111, 0.10933537, 0.21292859, 0.26462111, 0.21292859, 0.10933537, 0.03601111, 0.00941437)
_C = 0.0009


@kernel
def error_sums(reference: Array, copy: Array, is_inside: Array, weights: Array, loss: Array) -> Array:
    """For each row and channel, the sums of the maps and of their fourth powers: (rows, 3, 2, 3).

    The bands have `RADIUS` more rows at each end. A channel's structure is skipped where its `weights` are 0. Unless it
    is empty, `loss` gains the weighted maps.
    """
    sums = np.zeros((len(reference) - 2 * RADIUS, 3, 2, 3))
    blurred = np.zeros((4, reference.shape[2] + 2 * LANES), np.float32)  # with zeros to the left and the right
    for channel in range(3):
        weight = weights[channel, 0] + weights[channel, 1]
        for y in range(len(sums) if weight.any() else 0):
            _blur_down(reference, copy, y, channel, weight[0] > 0, blurred)
            _compare_row(reference, copy, y, channel, blurred, is_inside, weight, sums[y, channel], loss)
    return sums


@inlined
def _blur_down(reference: Array, copy: Array, top: int, channel: int, with_structure: bool, blurred: Array) -> None:
    """The rows of `blurred` are p, e, ee and pp + qq."""
    for x in range(0, reference.shape[2], LANES):
        of_p = of_e = of_ee = of_squares = fill(floats(reference, (top, channel, x), LANES), 0.0)
        for row in range(len(_TAPS)):
            p, q = floats(reference, (top + row, channel, x), LANES), floats(copy, (top + row, channel, x), LANES)
            e, tap = p - q, _TAPS[row]
            of_p, of_e = of_p + p * tap, of_e + e * tap
            if with_structure:
                of_ee, of_squares = of_ee + e * e * tap, of_squares + (p * p + q * q) * tap
        store(blurred, (0, LANES + x), of_p)
        store(blurred, (1, LANES + x), of_e)
        store(blurred, (2, LANES + x), of_ee)
        store(blurred, (3, LANES + x), of_squares)


@inlined
def _blur_across(blurred: Array, row: int, x: int) -> Array:
    result = floats(blurred, (row, LANES + x), LANES) * _TAPS[RADIUS]
    for step in range(1, RADIUS + 1):
        pair = floats(blurred, (row, LANES + x - step), LANES) + floats(blurred, (row, LANES + x + step), LANES)
        result = result + pair * _TAPS[RADIUS + step]
    return result  # type: ignore[no-any-return]


@inlined
def _compare_row(
    reference: Array,
    copy: Array,
    y: int,
    channel: int,
    blurred: Array,
    is_inside: Array,
    weight: Array,
    sums: Array,
    loss: Array,
) -> None:
    zero = fill(floats(is_inside, (0,), LANES), 0.0)
    structure_1 = artefact_1 = lost_1 = structure_4 = artefact_4 = lost_4 = structure = zero
    for x in range(0, reference.shape[2], LANES):
        p, q = floats(reference, (y + RADIUS, channel, x), LANES), floats(copy, (y + RADIUS, channel, x), LANES)
        u, m, kept = _blur_across(blurred, 0, x), _blur_across(blurred, 1, x), floats(is_inside, (x,), LANES)
        v = u - m
        if weight[0] > 0:
            variance_of_e = _blur_across(blurred, 2, x) - m * m
            variances = _blur_across(blurred, 3, x) - u * u - v * v
            structure = maximum(m * m + (1.0 - m * m) * variance_of_e / (variances + _C), 0.0) * kept
        edge = absolute(p - u)
        gain = (absolute(q - v) - edge) / (edge + 1.0) * kept
        artefact, lost = maximum(gain, 0.0), maximum(0.0 - gain, 0.0)
        structure_1, artefact_1, lost_1 = structure_1 + structure, artefact_1 + artefact, lost_1 + lost
        structure_4, artefact_4 = structure_4 + _fourth(structure), artefact_4 + _fourth(artefact)
        lost_4 = lost_4 + _fourth(lost)
        if len(loss):
            weighted = structure * weight[0] + artefact * weight[1] + lost * weight[2]
            store(loss, (y, x), floats(loss, (y, x), LANES) + weighted)
    sums[0, 0], sums[0, 1], sums[0, 2] = total(structure_1), total(artefact_1), total(lost_1)
    sums[1, 0], sums[1, 1], sums[1, 2] = total(structure_4), total(artefact_4), total(lost_4)


@inlined
def _fourth(value: Array) -> Array:
    square: Array = value * value
    return square * square
