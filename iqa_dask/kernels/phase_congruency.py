"""Kovesi's phase congruency, in single precision.

A two-dimensional transform is done in panels (see `fourier`): *column panels* hold 16 columns of the image, and *row
panels* 16 rows. Each filter is multiplied in as a row panel is loaded, and energies are summed while a column panel
is still in the cache, so no response is ever stored whole.
"""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.fourier import LANES, Plan, plan_for, read, transform, turn, work_shape, write
from iqa_dask.kernels.jit import kernel
from iqa_dask.kernels.log_gabor import SCALES, filter_bank
from iqa_dask.kernels.median import median
from iqa_dask.kernels.scratch import scratch
from iqa_dask.kernels.simd import absolute, fill, floats, root, store


def phase_congruency(plane: Array) -> Array:
    height, width = plane.shape
    padded_height, padded_width = height + -height % LANES, width + -width % LANES
    bank, down, across = filter_bank(height, width), plan_for(height), plan_for(width)
    work, panel, spectrum, responses, (centred, energy, power, amplitude) = scratch(
        work_shape(down, across),
        (max(padded_height, padded_width), 2 * LANES),
        (padded_height // LANES, width, 2 * LANES),
        (SCALES, padded_width // LANES, height, 2 * LANES),
        (4, height, padded_width),
    )
    # Padding goes through the transforms in lanes that nothing reads, where denormal leftovers would be slow.
    panel[:], centred[:, width:], amplitude[:] = 0, 0, 0

    # The filters pass no DC; removing it first is what keeps single precision accurate.
    np.subtract(plane, np.float32(plane.mean(dtype=np.float64)), out=centred[:, :width])
    _spectrum(centred, down, across, spectrum, panel, work)

    excess = np.zeros((height, width), np.float32)
    for angular, noise in zip(bank.angular, bank.noise, strict=True):
        _filter_rows(spectrum, bank.radial, angular, down, across, responses, panel, work)
        _local_energy(responses, down, energy, amplitude, power, work)
        _add_excess(excess, energy, np.float32(noise * np.sqrt(median(power[:, :width]))))
    return _share_of(excess, amplitude)


@kernel
def _spectrum(plane: Array, down: Plan, across: Plan, spectrum: Array, panel: Array, work: Array) -> None:
    """Into row panels, and already divided by the number of pixels, as the inverse transforms need."""
    height, width = len(down.slots), len(across.slots)
    for block in range(plane.shape[1] // LANES):
        for y in range(height):
            real = floats(plane, (y, block * LANES), LANES) * (1 / (height * width))
            write(panel, down.slots[y], real, fill(real, 0.0))
        transform(panel, down, work)
        turn(panel, block, across.slots, spectrum)
    for block in range(len(spectrum)):
        rows = spectrum[block]
        transform(rows, across, work)
        for x in range(width):
            # The forward transform of a real image is the conjugate of its inverse transform.
            store(rows, (x, LANES), floats(rows, (x, LANES), LANES) * -1.0)


@kernel
def _filter_rows(
    spectrum: Array,
    radial: Array,
    angular: Array,
    down: Plan,
    across: Plan,
    responses: Array,
    panel: Array,
    work: Array,
) -> None:
    """One orientation's filters, and the first half of their inverse transforms, into column panels."""
    for block in range(len(spectrum)):
        rows = spectrum[block]
        for scale in range(SCALES):
            for x in range(len(rows)):
                gain = floats(radial, (scale, block, x, 0), LANES) * floats(angular, (block, x, 0), LANES)
                real, imaginary = read(rows, x)
                write(panel, across.slots[x], real * gain, imaginary * gain)
            transform(panel, across, work)
            turn(panel, block, down.slots, responses[scale])


@kernel
def _local_energy(responses: Array, down: Plan, energy: Array, amplitude: Array, power: Array, work: Array) -> None:
    """Finish one orientation's responses, and keep its energy and finest power. Its amplitudes are added up."""
    for block in range(responses.shape[1]):
        for scale in range(SCALES):
            transform(responses[scale, block], down, work)
        for y in range(len(energy)):
            at = y, block * LANES
            amplitudes = floats(amplitude, at, LANES)
            even_sum = odd_sum = deviation = fill(amplitudes, 0.0)
            for scale in range(SCALES):
                even = floats(responses, (scale, block, y, 0), LANES)
                odd = floats(responses, (scale, block, y, LANES), LANES)
                squared = even * even + odd * odd
                if scale == 0:
                    store(power, at, squared)
                amplitudes += root(squared)
                even_sum += even
                odd_sum += odd
            for scale in range(SCALES):
                even = floats(responses, (scale, block, y, 0), LANES)
                odd = floats(responses, (scale, block, y, LANES), LANES)
                deviation += absolute(even * odd_sum - odd * even_sum)
            squared = even_sum * even_sum + odd_sum * odd_sum
            store(amplitude, at, amplitudes)
            store(energy, at, (squared - deviation) / (root(squared) + 1e-4))


@kernel
def _add_excess(excess: Array, energy: Array, threshold: np.float32) -> None:
    for y in range(excess.shape[0]):
        for x in range(excess.shape[1]):
            excess[y, x] += max(energy[y, x] - threshold, np.float32(0))


@kernel
def _share_of(excess: Array, amplitude: Array) -> Array:
    for y in range(excess.shape[0]):
        for x in range(excess.shape[1]):
            excess[y, x] /= amplitude[y, x] if amplitude[y, x] > 0 else np.float32(1)
    return excess
