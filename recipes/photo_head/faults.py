"""Synthetic faults of a photograph of about 512 x 512, and harmless looks that resemble them.

A fault returns the pixels and its severity: 0 where it is absent, 1 where it is plain, and 2 at worst.
"""

import io

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

_GAMMA = 2.2


def shaken(pixels, random):
    """Along the path of a hand, which has momentum, and now and then stops or jerks."""
    velocity = np.exp(2j * np.pi * random.random())
    steps = velocity + np.cumsum(random.normal(size=(64, 2)) @ (1, 1j)) * random.choice([0.02, 0.08, 0.2])
    pace = np.exp(gaussian_filter(random.normal(size=64), 6) * random.choice([0, 3, 8]))
    path = np.interp(np.linspace(0, 63, 1000), np.arange(64), np.cumsum(steps * pace))
    points = np.stack([path.real, path.imag]) - [[path.real.mean()], [path.imag.mean()]]
    deviation = _log_uniform(random, 1, 10)
    points *= deviation / np.sqrt(np.linalg.eigvalsh(np.cov(points))[-1])
    edges = np.arange(-np.ceil(abs(points).max()) - 0.5, np.ceil(abs(points).max()) + 1)
    kernel = gaussian_filter(np.histogram2d(*points, edges)[0], random.uniform(0.2, 0.4 + deviation / 10))
    return _through_lens(pixels, kernel, random), _severity(deviation, 0.8, 2.4, 9)


def blurred(pixels, random):
    """Missed focus spreads a point into a disc, whose rim is more or less soft."""
    deviation, softness = _log_uniform(random, 0.7, 8), random.choice([0.15, 0.4, 0.95])
    axis = np.arange(-np.ceil(3 * deviation), np.ceil(3 * deviation) + 1)
    radius = 2 * deviation * np.sqrt(1 - softness**2)
    disc = (radius + 0.5 - np.hypot(axis[:, None], axis)).clip(0, 1)
    kernel = gaussian_filter(disc, deviation * softness, mode="constant")
    return _through_lens(pixels, kernel, random), _severity(deviation, 0.6, 1.8, 7)


def noisy(pixels, random):
    """A sensor's noise is in grains, with blotches of colour. Its severity is what is left of it at half the size."""
    grain = gaussian_filter(random.normal(size=pixels.shape[:2]), random.uniform(0, 0.9))[..., None]
    blotches = gaussian_filter(random.normal(size=pixels.shape), (*[random.uniform(0, 1.8)] * 2, 0))
    share = random.random()
    noise = share * grain / grain.std() + (1 - share) * blotches / blotches.std()
    deviation = _log_uniform(random, 2.5, 22)
    noise *= deviation / gaussian_filter(noise, (0.6, 0.6, 0)).std()
    in_shadows = np.interp(pixels.mean(axis=2, keepdims=True), (0, 60, 255), (0.9, 1.1, random.uniform(0.3, 1)))
    return as_bytes(pixels + noise * in_shadows), _severity(deviation, 2.5, 8, 22)


def too_dark(pixels, random):
    highlights = _log_uniform(random, 16, 130)
    gain = min(highlights / max(np.percentile(pixels.mean(axis=2), 99.5), 1), 1)
    return as_bytes(255 * gain * (pixels / 255) ** random.uniform(1, 1.3)), _severity(highlights, 130, 56, 15)


def blown_out(pixels, random):
    share, flare = random.uniform(0.2, 0.9), random.uniform(0, 25)
    gain = max(255 / (np.percentile(pixels.mean(axis=2), 100 * (1 - share)) + flare + 1), 1.25)
    return as_bytes((pixels + flare) * gain), _severity(share, 0.2, 0.52, 1)


def compressed(pixels, random):
    quality = round(_log_uniform(random, 3, 30))
    return recompressed(pixels, quality), _severity(quality, 30, 10, 3)


FAULTS = {
    "too dark": too_dark,
    "blown out": blown_out,
    "shaken": shaken,
    "blurred": blurred,
    "noisy": noisy,
    "heavily compressed": compressed,
}
"""In the order in which they befall a photograph."""


def foggy(pixels, random):
    distance = np.linspace(random.uniform(0.55, 0.85), random.uniform(0.1, 0.5), len(pixels))[:, None, None]
    return as_bytes(pixels + distance * (random.uniform(150, 225) + random.normal(0, 5, 3) - pixels))


def with_soft_background(pixels, random):
    return _around_subject(pixels, gaussian_filter(pixels, (*[random.uniform(4, 14)] * 2, 0)), random)


def at_night(pixels, random):
    lit = pixels * (240 / max(np.percentile(pixels, 90), 120))
    return _around_subject(lit, pixels * random.uniform(0.02, 0.15), random)


def on_white(pixels, random):
    return _around_subject(pixels, np.full(pixels.shape, 255), random, edge=0.01)


def in_grey(pixels, random):
    return as_bytes(pixels.mean(axis=2, keepdims=True) * (1, 1, 1) + random.choice([0, 1]) * np.array([18, 4, -18]))


def as_print(pixels, random):
    """With a paper's border, as when an old print is scanned."""
    top, side = random.integers(10, 50, 2)
    sheet = np.full((len(pixels) + 2 * top, pixels.shape[1] + 2 * side, 3), random.choice([0, 225, 240, 255]), np.uint8)
    sheet[top:-top, side:-side] = in_grey(pixels, random) if random.random() < 0.4 else pixels
    return sheet


LOOKS = (foggy, with_soft_background, with_soft_background, at_night, on_white, in_grey, as_print)


def from_camera(pixels, random):
    """A little noise and sharpening come after any fault, or their absence would give it away."""
    noise = random.normal(0, random.uniform(0, 2.5), (*pixels.shape[:2], 1))
    detail = pixels - gaussian_filter(pixels.astype(np.float32), (1, 1, 0))
    return recompressed(as_bytes(pixels + noise + random.uniform(0, 0.5) * detail), int(random.integers(78, 98)))


def recompressed(pixels, quality):
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def as_bytes(levels):
    return np.rint(levels).clip(0, 255).astype(np.uint8)


def _through_lens(pixels, kernel, random):
    """In linear light, where lamps are far brighter than the file shows, and so leave streaks and discs."""
    light = (pixels / np.float32(255)) ** _GAMMA
    is_clipped = pixels.max(axis=2, keepdims=True) > 250
    if is_clipped.mean() < 0.03:
        light *= np.where(is_clipped, random.uniform(1, 6), 1)
    margin = len(kernel) // 2
    padded = np.pad(light, ((margin, margin), (margin, margin), (0, 0)), "reflect")
    spread = fftconvolve(padded, np.float32(kernel / kernel.sum())[..., None], "valid", axes=(0, 1))
    return as_bytes(255 * spread.clip(0, 1) ** (1 / _GAMMA))


def _around_subject(pixels, background, random, edge=0.12):
    """The subject is a patch of irregular outline, near the middle."""
    y, x = (np.linspace(-1, 1, side) + random.normal(0, 0.15) for side in pixels.shape[:2])
    angle = np.arctan2(y[:, None], x)
    outline = random.uniform(0.4, 0.75) + sum(0.07 * np.sin(k * angle + random.uniform(0, 7)) for k in (2, 3, 5))
    is_subject = ((outline - np.hypot(y[:, None], x)) / edge).clip(0, 1)[..., None]
    return as_bytes(is_subject * pixels + (1 - is_subject) * background)


def _log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _severity(amount, absent, plain, worst):
    sign = np.sign(worst - absent)
    return float(np.interp(sign * np.log(amount), sign * np.log([absent, plain, worst]), (0, 1, 2)))
