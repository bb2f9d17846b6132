"""Why a copy differs from its reference. A cause is named only if undoing it would remove most of the difference.

Causes that move or tint the whole picture are sought in an overview at a sixteenth of its size, where compression has
averaged out. The rest are sought at full size, in the busiest square of the middle rows.
"""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.metrics.picture import Picture

LOST_PROFILE = "lost colour profile"
OF_TONE = ("colour shift", "brightness shift")
_MIDDLE_ROWS, _SQUARE, _CELL = 512, 256, 8
_SMALLEST_OVERVIEW = 8
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Differences in an overview, where white is 1
_SLIGHT, _PLAIN, _GROSS = 0.006, 0.02, 0.06


def middle_rows(picture: Picture) -> Array:
    """This tile's share of them, without a copy."""
    first = max(picture.shape[0] - _MIDDLE_ROWS, 0) // 2 - picture.rows.start
    return picture.own(picture.rgb)[max(first, 0) : max(first + _MIDDLE_ROWS, 0)]


def cause(small_reference: Array, small_copy: Array, reference_rows: Array, copy_rows: Array, is_visible: bool) -> str:
    """The small images are planes of linear light. Unless the difference `is_visible`, only a shift of tone counts."""
    reference, copy = (planes.swapaxes(1, 2) ** np.float32(1 / 2.2) for planes in (small_reference, small_copy))
    if min(reference.shape[:2]) < _SMALLEST_OVERVIEW:
        reference, copy = (rows.astype(np.float32) / np.float32(255) for rows in (reference_rows, copy_rows))
    difference = _energy(copy - reference) ** 0.5
    tone = _tone(reference, copy) if difference > _SLIGHT else ""
    if not is_visible:
        return tone
    turn = _turn(reference, copy) if difference > _PLAIN else ""
    if turn:
        return turn
    squares = _busiest_squares(reference_rows, copy_rows)
    spectra = [_spectrum(square) for square in squares]
    if _is_shifted(*squares, spectra[1] * spectra[0].conj()):
        return "shifted"
    fine_difference = _energy(squares[1] - squares[0]) ** 0.5
    if fine_difference > max(difference, _PLAIN) and _is_noise(
        *spectra
    ):  # before tone, which noise shifts where it clips
        return "noise"
    is_mostly_tone = difference > _PLAIN or fine_difference < 2 * difference
    if tone and is_mostly_tone and _keeps_its_detail(*squares):
        return tone
    fine = _fine_cause(*spectra)
    if fine != "blur" and _has_damaged_region(reference, copy):
        return "damaged region"
    if fine != "blur" and difference > _PLAIN and (tone or difference > 2 * _GROSS):  # beyond any codec's doing
        return tone
    return fine


def _turn(reference: Array, copy: Array) -> str:
    turned = {"flipped": [reference[::-1], reference[:, ::-1]], "lost rotation": [reference[::-1, ::-1]]}
    if reference.shape[0] == reference.shape[1]:
        turned["lost rotation"] += [np.rot90(reference), np.rot90(reference, -1)]
    left, name = min((_energy(copy - view), name) for name, views in turned.items() for view in views)
    return name if left < 0.3 * _energy(copy - reference) else ""


def _tone(reference: Array, copy: Array) -> str:
    """Whether one mapping of colours, the same all over the picture, makes the copy."""
    step = max(round((reference[..., 0].size / 4096) ** 0.5), 1)
    before, after = (image[::step, ::step].reshape(-1, 3).astype(float) for image in (reference, copy))
    terms = np.hstack([np.ones((len(before), 1)), before, before**2, before * np.roll(before, 1, axis=1)])
    shift = terms @ np.linalg.solve(terms.T @ terms + 1e-6 * np.eye(terms.shape[1]), terms.T @ (after - before))
    left = _energy(after - before - shift)
    # Any picture maps onto a flat one.
    if (
        left > 0.25 * _energy(after - before)
        or left > 0.1 * after.var(axis=0).mean()
        or not np.ptp(after, axis=0).any()
    ):
        return ""
    # A change of exposure moves each colour along itself, and so tints nothing.
    along = (before + 0.2) / np.linalg.norm(before + 0.2, axis=1, keepdims=True)
    brightening = (shift * along).sum(axis=1, keepdims=True) * along
    return OF_TONE[1] if _energy(brightening) > 0.8 * _energy(shift) else OF_TONE[0]


def _keeps_its_detail(reference: Array, copy: Array) -> bool:
    """Blur and compression shift tones a little too, but they also change the edges."""
    before, after = (np.diff(plane, axis=1) for plane in (reference, copy))
    return bool((before * after).mean() ** 2 > 0.8 * _energy(before) * _energy(after))


def _has_damaged_region(reference: Array, copy: Array) -> bool:
    """Part of it is far off, and a good part of what has content is untouched."""
    errors = np.abs(copy - reference).max(axis=2)
    is_far_off = errors > _GROSS
    is_untouched = errors < _PLAIN
    is_between = ~is_far_off & ~is_untouched
    if errors.max() < 2.5 * _GROSS or is_untouched.mean() < 0.15 or is_between.mean() > 0.2:
        return False
    return bool(_energy(errors * is_far_off) > 0.9 * _energy(errors))


def _busiest_squares(reference_rows: Array, copy_rows: Array) -> tuple[Array, Array]:
    """In grey."""
    height, width = reference_rows.shape[:2]
    detail = np.abs(np.diff(reference_rows[::8, :, 1].astype(np.float32), axis=1))
    corners = [
        (y, x) for y in range(0, max(height - _SQUARE, 0) + 1, 128) for x in range(0, max(width - _SQUARE, 0) + 1, 128)
    ]
    y, x = max(corners, key=lambda at: detail[at[0] // 8 : (at[0] + _SQUARE) // 8, at[1] : at[1] + _SQUARE].sum())
    reference, copy = (rows[y : y + _SQUARE, x : x + _SQUARE] @ (_LUMA / 255) for rows in (reference_rows, copy_rows))
    return reference, copy


def _is_shifted(reference: Array, copy: Array, cross_spectrum: Array) -> bool:
    """By the peak of their phase correlation."""
    correlation = np.fft.irfft2(cross_spectrum / (np.abs(cross_spectrum) + 1e-6), reference.shape)
    peak = np.unravel_index(correlation.argmax(), correlation.shape)
    down, across = (int(at - side if at > side // 2 else at) for at, side in zip(peak, reference.shape, strict=True))
    overlap = slice(max(down, 0), min(down, 0) or None), slice(max(across, 0), min(across, 0) or None)
    moved = np.roll(reference, (down, across), (0, 1))
    return _energy((copy - moved)[overlap]) < 0.4 * _energy((copy - reference)[overlap])


def _is_noise(before: Array, after: Array) -> bool:
    """From spectra. The difference is about as strong at every frequency, and adds to the picture's power."""
    errors = _by_cell(np.abs(after - before) ** 2)
    if not errors.any():
        return False
    added = _by_cell(np.abs(after) ** 2 - np.abs(before) ** 2)
    return bool(np.median(errors) > 0.6 * errors.mean() and np.median(added) > 0.6 * np.median(errors))


def _fine_cause(before: Array, after: Array) -> str:
    """From spectra. Blur is one filter all over, while a codec loses detail differently from place to place."""
    power, cross = _by_cell(np.abs(before) ** 2), _by_cell(after * before.conj())
    error = _by_cell(np.abs(after - before) ** 2).sum()
    if not error or not power.size:
        return ""
    gains = cross / (power + 1e-9)
    if (power * gains.imag**2).sum() > 0.4 * error:
        return "shifted"  # by a part of a pixel
    lost = (power * np.minimum(gains.real - 1, 0) ** 2).sum() / error
    if lost > 0.86 and gains[0, 0].real > 0.5:
        return "blur"
    return "compression" if np.median(gains.real) < 0.97 else ""


def _spectrum(plane: Array) -> Array:
    window = np.outer(*(np.hanning(side).astype(np.float32) for side in plane.shape))
    return np.fft.rfft2((plane - plane.mean()) * window)


def _by_cell(spectrum: Array) -> Array:
    rows, columns = (side // _CELL for side in spectrum.shape)
    return np.asarray(spectrum[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL).sum(axis=(1, 3)))


def _energy(values: Array) -> float:
    return float(np.square(values).mean())
