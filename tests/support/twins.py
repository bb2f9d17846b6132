"""What the fast kernels and the sparse metrics compute, in plain NumPy and double precision."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view as windows
from scipy import ndimage, signal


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
