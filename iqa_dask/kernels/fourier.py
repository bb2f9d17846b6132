"""Discrete Fourier transforms of any length, sixteen at a time, in single precision.

A *panel* is an array (length, 32). Each row holds one element of sixteen sequences: their real parts, then their
imaginary parts. The sequences lie in different vector lanes, so a butterfly is plain arithmetic with no shuffles.

`transform` computes X[k] = Σ x[j]·exp(+2πi·jk/n), which is the inverse transform without its 1/n. It works in place,
by decimation in time, so element j must be put in row `plan.slots[j]`; the result is in natural order. A length with a
large prime factor becomes a convolution of a convenient length (Bluestein, 1970).
"""

from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import inlined, subroutine
from iqa_dask.kernels.simd import fill, floats, register_lanes, store, transposed

LANES = 16
_LARGEST_RADIX = 47  # a pass takes time in step with its radix, and beyond this one the convolution is quicker


class Passes(NamedTuple):
    """The Cooley-Tukey transform of a length that has only small factors."""

    slots: Array
    radices: Array
    roots: Array  # (cos, sin) of each multiple of a turn over the length


class Plan(NamedTuple):
    slots: Array
    passes: Passes  # of the length itself, or of the convolution
    chirp: Array  # empty, unless there is a convolution
    chirp_spectrum: Array


@lru_cache(maxsize=64)
def plan_for(length: int) -> Plan:
    if max(_radices(length), default=1) <= _LARGEST_RADIX:
        passes = _passes_for(length)
        return Plan(passes.slots, passes, _as_pairs(np.empty(0)), _as_pairs(np.empty(0)))
    padded_length = next(size for size in count(2 * length - 1) if max(_radices(size)) <= 4)
    steps = np.arange(length)
    chirp = np.exp(1j * np.pi * (steps**2 % (2 * length)) / length)
    wrapped = np.zeros(padded_length, complex)
    wrapped[steps] = wrapped[-steps] = chirp.conj()
    return Plan(steps, _passes_for(padded_length), _as_pairs(chirp), _as_pairs(np.fft.ifft(wrapped)))


def work_shape(*plans: Plan) -> tuple[int, int, int]:
    """Of the three panels that `transform` may overwrite, large enough for any of these plans."""
    rows = max(_LARGEST_RADIX, *(len(plan.passes.slots) for plan in plans))
    return 3, rows, 2 * LANES


def _radices(length: int) -> list[int]:
    radices = []
    for radix in (4, 2, *range(3, _LARGEST_RADIX + 1, 2)):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices if length == 1 else [*radices, length]


def _passes_for(length: int) -> Passes:
    radices = _radices(length)
    # Reversing the axes reverses the digits of each index, in this mixed base.
    slots = np.arange(length).reshape(radices[::-1]).T.flatten()
    roots = np.exp(2j * np.pi * np.arange(length) / length)
    return Passes(slots, np.array(radices, np.int64), _as_pairs(roots))


def _as_pairs(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=1).astype(np.float32)


@inlined
def read(panel: Array, row: int) -> tuple[Any, Any]:
    return floats(panel, (row, 0), LANES), floats(panel, (row, LANES), LANES)


@inlined
def write(panel: Array, row: int, real: Any, imaginary: Any) -> None:
    store(panel, (row, 0), real)
    store(panel, (row, LANES), imaginary)


@inlined
def _read_register(panel: Array, row: int, lane: int) -> tuple[Any, Any]:
    return floats(panel, (row, lane), register_lanes()), floats(panel, (row, LANES + lane), register_lanes())


@inlined
def _write_register(panel: Array, row: int, lane: int, real: Any, imaginary: Any) -> None:
    store(panel, (row, lane), real)
    store(panel, (row, LANES + lane), imaginary)


@inlined
def _read_times(panel: Array, row: int, factors: Array, index: int) -> tuple[Any, Any]:
    real, imaginary = read(panel, row)
    return _times(real, imaginary, factors, index)


@inlined
def _times(real: Any, imaginary: Any, factors: Array, index: int) -> tuple[Any, Any]:
    """The product with one of a table of complex numbers."""
    cos, sin = factors[np.uint64(index), 0], factors[np.uint64(index), 1]
    return real * cos - imaginary * sin, real * sin + imaginary * cos


@subroutine
def transform(panel: Array, plan: Plan, work: Array) -> None:
    if len(plan.chirp):
        _by_convolution(panel, plan, work)
    else:
        _by_passes(panel, plan.passes, work[2])


@subroutine
def turn(panel: Array, block: int, slots: Array, across: Array) -> None:
    """Hand the transforms along one axis to the panels `across` the other: lanes become rows, and rows lanes.

    `panel` is the `block`-th of its axis, and its length is padded to a multiple of 16.
    """
    first = block * LANES
    for target in range(len(across)):
        for lane in range(0, LANES, 4):
            for part in range(0, 2 * LANES, LANES):
                columns = transposed(panel, (target * LANES, part + lane))
                for k in range(4):
                    if first + lane + k < len(slots):
                        store(across, (target, slots[np.uint64(first + lane + k)], part), columns[k])


@subroutine
def _by_convolution(panel: Array, plan: Plan, work: Array) -> None:
    """Since 2jk = j² + k² − (k − j)², the transform is a convolution with a chirp, between two products with it."""
    slots, length = plan.passes.slots, len(plan.chirp)
    signal, product = work[0], work[1]
    zero = fill(floats(panel, (0, 0), LANES), 0.0)
    for j in range(length):
        real, imaginary = _read_times(panel, j, plan.chirp, j)
        write(signal, slots[j], real, imaginary)
    for j in range(length, len(slots)):
        write(signal, slots[j], zero, zero)
    _by_passes(signal, plan.passes, work[2])
    for j in range(len(slots)):
        real, imaginary = _read_times(signal, j, plan.chirp_spectrum, j)
        write(product, slots[j], real, imaginary)
    _by_passes(product, plan.passes, work[2])
    for k in range(length):
        # A second transform in the same direction gives the sequence back in reverse.
        real, imaginary = _read_times(product, len(slots) - k if k else 0, plan.chirp, k)
        write(panel, k, real, imaginary)


@subroutine
def _by_passes(panel: Array, passes: Passes, spare: Array) -> None:
    """Each pass joins `radix` neighbouring transforms of `span` rows into one."""
    span: Any = np.int64(1)  # Numba would compile each pass a second time for a literal 1
    for radix in passes.radices:
        if radix == 4:
            _join_four(panel, passes.roots, span)
        elif radix == 2:
            _join_two(panel, passes.roots, span)
        elif radix == 3:
            _join_three(panel, passes.roots, span)
        else:
            _join_odd(panel, passes.roots, span, radix, spare)
        span *= radix


@subroutine
def _join_two(panel: Array, roots: Array, span: int) -> None:
    step = len(roots) // (2 * span)
    for start in range(0, len(roots), 2 * span):
        for k in range(span):
            row = start + k
            a_re, a_im = read(panel, row)
            b_re, b_im = _read_times(panel, row + span, roots, k * step)
            write(panel, row, a_re + b_re, a_im + b_im)
            write(panel, row + span, a_re - b_re, a_im - b_im)


@subroutine
def _join_three(panel: Array, roots: Array, span: int) -> None:
    step, sin_120 = len(roots) // (3 * span), np.sqrt(0.75)
    for start in range(0, len(roots), 3 * span):
        for k in range(span):
            row = start + k
            a_re, a_im = read(panel, row)
            b_re, b_im = _read_times(panel, row + span, roots, k * step)
            c_re, c_im = _read_times(panel, row + 2 * span, roots, 2 * k * step)
            sum_re, sum_im = b_re + c_re, b_im + c_im
            even_re, even_im = a_re - sum_re * 0.5, a_im - sum_im * 0.5
            odd_re, odd_im = (b_re - c_re) * sin_120, (b_im - c_im) * sin_120
            write(panel, row, a_re + sum_re, a_im + sum_im)
            write(panel, row + span, even_re - odd_im, even_im + odd_re)
            write(panel, row + 2 * span, even_re + odd_im, even_im - odd_re)


@subroutine
def _join_four(panel: Array, roots: Array, span: int) -> None:
    """Most of the time goes here, so a butterfly takes only as many lanes as keep it in the registers.

    It is written out, since as an inlined helper it took twice as long.
    """
    step = len(roots) // (4 * span)
    for start in range(0, len(roots), 4 * span):
        for k in range(span):
            row, angle = start + k, k * step
            for lane in range(0, LANES, register_lanes()):
                a_re, a_im = _read_register(panel, row, lane)
                b_re, b_im = _read_register(panel, row + span, lane)
                c_re, c_im = _read_register(panel, row + 2 * span, lane)
                d_re, d_im = _read_register(panel, row + 3 * span, lane)
                if angle:
                    b_re, b_im = _times(b_re, b_im, roots, angle)
                    c_re, c_im = _times(c_re, c_im, roots, 2 * angle)
                    d_re, d_im = _times(d_re, d_im, roots, 3 * angle)
                even_re, even_im, odd_re, odd_im = a_re + c_re, a_im + c_im, b_re + d_re, b_im + d_im
                _write_register(panel, row, lane, even_re + odd_re, even_im + odd_im)
                _write_register(panel, row + 2 * span, lane, even_re - odd_re, even_im - odd_im)
                even_re, even_im, odd_re, odd_im = a_re - c_re, a_im - c_im, b_re - d_re, b_im - d_im
                _write_register(panel, row + span, lane, even_re - odd_im, even_im + odd_re)
                _write_register(panel, row + 3 * span, lane, even_re + odd_im, even_im - odd_re)


@subroutine
def _join_odd(panel: Array, roots: Array, span: int, radix: int, spare: Array) -> None:
    """By the definition, with inputs j and radix − j taken together: their sum meets cosines, and their difference
    sines."""
    step, root_step, half = len(roots) // (radix * span), len(roots) // radix, radix // 2
    for start in range(0, len(roots), radix * span):
        for k in range(span):
            row = start + k
            first_re, first_im = sum_re, sum_im = read(panel, row)
            for j in range(1, half + 1):
                a_re, a_im = _read_times(panel, row + j * span, roots, j * k * step)
                b_re, b_im = _read_times(panel, row + (radix - j) * span, roots, (radix - j) * k * step)
                write(spare, j, a_re + b_re, a_im + b_im)
                write(spare, half + j, a_re - b_re, a_im - b_im)
                sum_re += a_re + b_re
                sum_im += a_im + b_im
            write(panel, row, sum_re, sum_im)
            for output in range(1, half + 1):
                even_re, even_im = first_re, first_im
                odd_re = odd_im = fill(first_re, 0.0)
                angle = 0
                for j in range(1, half + 1):
                    angle += output * root_step
                    if angle >= len(roots):
                        angle -= len(roots)
                    cos, sin = roots[np.uint64(angle), 0], roots[np.uint64(angle), 1]
                    even_re += floats(spare, (j, 0), LANES) * cos
                    even_im += floats(spare, (j, LANES), LANES) * cos
                    odd_re += floats(spare, (half + j, 0), LANES) * sin
                    odd_im += floats(spare, (half + j, LANES), LANES) * sin
                write(panel, row + output * span, even_re - odd_im, even_im + odd_re)
                write(panel, row + (radix - output) * span, even_re + odd_im, even_im - odd_re)
