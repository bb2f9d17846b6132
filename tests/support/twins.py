"""What the fast kernels and the sparse metrics compute, in plain NumPy and double precision."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view as windows
from scipy import ndimage, signal
from scipy.ndimage import correlate1d

from iqa_dask.metrics.ssimulacra2.weights import WEIGHTS


def similarity(a, b, constant):
    return (2 * a * b + constant) / (a * a + b * b + constant)


def grey(rgb):
    return np.floor(rgb @ [0.298936021293775, 0.587043074451121, 0.114020904255103] + 0.5)


def yiq(rgb):
    return np.moveaxis(
        rgb @ np.transpose([[0.299, 0.587, 0.114], [0.596, -0.274, -0.322], [0.211, -0.523, 0.312]]), 2, 0
    )


def downscaled(plane, factor, mirror):
    padded = np.pad(plane.astype(float), ((factor - 1) // 2, factor // 2), "symmetric" if mirror else "constant")
    return windows(padded, (factor, factor))[::factor, ::factor].mean(axis=(2, 3))


def half_size(plane):
    """Keys' cubic, stretched to twice its width, centred between each two pixels."""
    x = np.abs(np.arange(-3.5, 4)) / 2
    taps = np.where(x <= 1, 1.5 * x**3 - 2.5 * x**2 + 1, -0.5 * x**3 + 2.5 * x**2 - 4 * x + 2) / 2
    return local_mean(np.pad(plane, (3, 4), "edge"), taps)[::2, ::2]


def gradient(plane, corner, middle):
    kernel = np.outer([corner, middle, corner], [1, 0, -1])
    return np.hypot(*(signal.convolve2d(plane, one, "same") for one in (kernel, kernel.T)))


def local_mean(plane, taps):
    return signal.convolve2d(plane, np.outer(taps, taps), "valid")


def contrast_and_structure(a, b, taps):
    mean_a, mean_b = local_mean(a, taps), local_mean(b, taps)
    var_a, var_b = (np.maximum(local_mean(x * x, taps) - mean**2, 0) for x, mean in ((a, mean_a), (b, mean_b)))
    covariance, both = local_mean(a * b, taps) - mean_a * mean_b, 2 * np.sqrt(var_a * var_b) + 58.5225
    return both / (var_a + var_b + 58.5225), (2 * covariance + 58.5225) / both


def mscn(plane, taps):
    mean, squares = (local_mean(np.pad(x, len(taps) // 2), taps) for x in (plane, plane**2))
    return (plane - mean) / (np.sqrt(np.abs(squares - mean**2)) + 1)


def phase_congruency(plane):
    v, u = np.meshgrid(*(np.fft.fftfreq(n) * n / (n - n % 2) for n in plane.shape), indexing="ij")
    rho, theta = np.hypot(u, v), np.arctan2(-v, u)
    rho[0, 0] = 1
    radial = np.array(
        [np.exp(-(np.log(rho * 6 * 2**s) ** 2) / (2 * np.log(0.55) ** 2)) / (1 + (rho / 0.45) ** 30) for s in range(4)]
    )
    radial[:, 0, 0] = 0
    energy = amplitude = 0
    for orientation in range(4):
        filters = radial * np.exp(
            -(np.angle(np.exp(1j * (theta - orientation * np.pi / 4))) ** 2) / (2 * (np.pi / 4.8) ** 2)
        )
        z = np.fft.ifft2(np.fft.fft2(plane) * filters)
        aligned = z * np.conj(z.sum(axis=0) / (np.abs(z.sum(axis=0)) + 1e-4))
        power = np.median(np.abs(z[0]) ** 2) / (np.log(2) * (filters[0] ** 2).sum())
        tau = np.sqrt(power * plane.size * (np.fft.ifft2(filters.sum(axis=0)).real ** 2).sum())
        threshold = tau * (np.sqrt(np.pi / 2) + 2 * np.sqrt(2 - np.pi / 2)) / 1.7
        energy += np.maximum((aligned.real - np.abs(aligned.imag)).sum(axis=0) - threshold, 0)
        amplitude += np.abs(z).sum(axis=0)
    return energy / amplitude


def autoregression(plane):
    cells = windows(np.pad(plane, 4, "symmetric"), (3, 3)).reshape(len(plane) + 6, -1, 9)
    predicted = np.empty(plane.shape)
    for y, x in np.ndindex(plane.shape):
        window = cells[y : y + 7, x : x + 7].reshape(49, 9)
        others = np.delete(window, 24, axis=0)
        neighbours, targets = np.delete(others, 4, axis=1), others[:, 4]
        gram = neighbours.T @ neighbours
        singular = np.linalg.cond(gram, 1) > 1e7
        predicted[y, x] = np.delete(window[24], 4) @ (
            np.full(8, 1 / 8) if singular else np.linalg.solve(gram, neighbours.T @ targets)
        )
    return predicted


def patch_entropy(levels, side):
    def entropy(patch):
        shares = np.unique(patch, return_counts=True)[1] / patch.size
        return -(shares * np.log2(shares)).sum()

    return np.array([[entropy(patch) for patch in row] for row in windows(levels, (side, side))])


def block_energies(plane, side):
    detail = ndimage.convolve(plane, [[0, -0.25, 0], [-0.25, 1, -0.25], [0, -0.25, 0]])[1:-1, 1:-1]
    slope = (plane[1:-1, 2:] - plane[1:-1, :-2]) ** 2 + (plane[2:, 1:-1] - plane[:-2, 1:-1]) ** 2
    return np.array([windows(values, (side, side))[::side, ::side].mean(axis=(2, 3)) for values in (detail**2, slope)])


def pattern_shares(plane, weights, margin):
    cells = windows(plane, (3, 3)).reshape(-1, 9)
    ring = cells[:, [0, 1, 2, 5, 8, 7, 6, 3]] > cells[:, 4:5] + margin
    names = np.where((ring != np.roll(ring, 1, axis=1)).sum(axis=1) <= 2, ring.sum(axis=1), 9)
    totals = np.array([np.bincount(names, minlength=10), np.bincount(names, weights[1:-1, 1:-1].ravel(), 10)])
    return totals / totals.sum(axis=1, keepdims=True)


def pursuit(atoms, patch, sparsity):
    """Orthogonal matching pursuit: the atoms in the order chosen, and their weights."""
    chosen, residual = [], patch
    for _ in range(sparsity):
        chosen.append(np.abs(atoms @ residual).argmax())
        weights = np.linalg.lstsq(atoms[chosen].T, patch)[0]
        residual = patch - weights @ atoms[chosen]
    return chosen, weights


def sparq(reference, copy, atoms, salient):
    entropy = patch_entropy(reference, 11).round(9).ravel()
    positions = np.argsort(-entropy, kind="stable")[: int(salient * entropy.size + 0.5)]

    def code(patch):
        chosen, weights = pursuit(atoms, patch - patch.mean(), 12)
        return np.bincount(chosen, weights, len(atoms))

    r, d = (
        np.array(list(map(code, windows(plane, (11, 11)).reshape(-1, 121)[positions]))) for plane in (reference, copy)
    )
    norm_r, norm_d, distance = (np.linalg.norm(codes, axis=1) for codes in (r, d, r - d))
    alpha = (np.abs((r * d).sum(axis=1)) + 0.01) / (norm_r * norm_d + 0.01)
    return (alpha * (1 - (distance + 0.01) / (norm_r + norm_d + 0.01))).mean()


def sss(reference, copy, atoms, layers, sigma, c1, c2):
    blocks = (windows(plane, (8, 8))[::8, ::8].reshape(-1, 64) for plane in (reference, copy))
    a, b = [], []
    for original, changed in zip(*blocks, strict=True):
        chosen, weights = pursuit(atoms, original, layers)
        a.append(weights)
        b.append(np.linalg.lstsq(atoms[chosen].T, changed)[0])
    mean, deviation = np.mean(a, axis=0), np.maximum(np.std(a, axis=0), 1)
    omega = np.exp(-(np.arange(layers) ** 2) / sigma)
    quality = similarity((a - mean) / deviation, (b - mean) / deviation, c1) @ omega / omega.sum()
    return np.average(quality, weights=np.exp(c2 * (1 - quality)))


def sff(reference, copy, detector):
    def blocks(rgb):
        vectors = windows(rgb[:-1, :-1].astype(float), (8, 8), axis=(0, 1))[::8, ::8].swapaxes(3, 4).reshape(-1, 192)
        return vectors - vectors.mean(axis=1, keepdims=True), vectors.mean(axis=1)

    (r, mean_r), (d, mean_d) = blocks(reference), blocks(copy)
    kept = (gap := np.abs(r - d).mean(axis=1)) >= np.median(gap)
    a, b = r[kept] @ detector.T, d[kept] @ detector.T
    visible = (response := (a * a).sum(axis=1)) > 0.4 * response.mean()
    kept = (gap := np.abs(mean_r - mean_d).round(9)) >= np.median(gap)
    x, y = mean_r[kept] - mean_r[kept].mean(), mean_d[kept] - mean_d[kept].mean()
    luminance = (x @ y + 0.001) / (np.sqrt((x @ x) * (y @ y)) + 0.001)
    return 0.8 * luminance + 0.2 * similarity(a[visible], b[visible], 0.08).mean()


def ssimulacra2(reference, copy):
    """As its authors write it, in float64. The images are on the scale 0 to 255."""
    taps = np.array([0.00941437, 0.03601111, 0.10933537, 0.21292859, 0.26462111])
    taps, bias = np.concatenate([taps, taps[-2::-1]]), 0.0037930732552754493
    cones = [
        [0.30, 0.622, 0.078],
        [0.23, 0.692, 0.078],
        [0.24342268924547819, 0.20476744424496821, 0.55180986650955360],
    ]

    def linear(image):
        levels = np.atleast_3d(image) * np.ones(3) / 255
        return np.where(levels <= 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4)

    def halved(image):
        even = np.pad(image, ((0, len(image) % 2), (0, image.shape[1] % 2), (0, 0)), "edge")
        return even.reshape(len(even) // 2, 2, -1, 2, 3).mean(axis=(1, 3))

    def xyb(image):
        long, medium, short = np.moveaxis(np.cbrt(image @ np.transpose(cones) + bias) - np.cbrt(bias), 2, 0)
        return np.array([7 * (long - medium) + 0.42, (long + medium) / 2 + 0.01, short - (long + medium) / 2 + 0.55])

    def blur(planes):
        return correlate1d(correlate1d(planes, taps, 1, mode="constant"), taps, 2, mode="constant")

    pyramid = [(linear(reference), linear(copy))]
    while len(pyramid) < 6 and min(pyramid[-1][0].shape[:2]) >= 8:
        pyramid.append(tuple(map(halved, pyramid[-1])))
    pooled = []
    for p, q in (map(xyb, pair) for pair in pyramid):
        u, v = blur(p), blur(q)
        likeness = (2 * (blur(p * q) - u * v) + 0.0009) / (blur(p * p) - u * u + blur(q * q) - v * v + 0.0009)
        edges = (1 + abs(q - v)) / (1 + abs(p - u)) - 1
        maps = np.maximum([1 - (1 - (u - v) ** 2) * likeness, edges, -edges], 0)
        pooled.append([maps.mean(axis=(2, 3)), (maps**4).mean(axis=(2, 3)) ** 0.25])
    listed = np.transpose(pooled, (3, 0, 1, 2)).ravel()  # by channel, scale, norm and map
    t = 0.9562382616834844 * (listed @ WEIGHTS[: len(listed)])
    t = 2.326765642916932 * t - 0.020884521182843837 * t**2 + 0.00006248496625763138 * t**3
    return 100 - 10 * max(t, 0) ** 0.6276336467831387


def largest_blurred_differences(one, other, margin, cell):
    inner = np.abs(ndimage.gaussian_filter(one.astype(float) - other, 1.5))[margin:-margin, margin:-margin]
    tops, lefts = (range(0, side, cell) for side in inner.shape)
    return np.array([[inner[y : y + cell, x : x + cell].max() for x in lefts] for y in tops])


def block_means(pixels, side):
    tops, lefts = (range(0, length, side) for length in pixels.shape[:2])
    return np.array([[pixels[y : y + side, x : x + side].mean(axis=(0, 1)) for x in lefts] for y in tops])
