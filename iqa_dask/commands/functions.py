"""Each metric as a function of one image or two.

An image is an array, with or without alpha; a PIL image of any mode; a path or URL; or the bytes of a file.
"""

import os

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.images.loading import ImageLike, picture_of
from iqa_dask.job.weights import load_weights_once
from iqa_dask.metrics.base import Metric, ModelSource
from iqa_dask.metrics.free_energy import FreeEnergy
from iqa_dask.metrics.fsim import Fsim, FsimC
from iqa_dask.metrics.gmsd import Gmsd
from iqa_dask.metrics.ms_ssim import MsSsim
from iqa_dask.metrics.nferm import Nferm, features
from iqa_dask.metrics.photo import Photo
from iqa_dask.metrics.psnr import Psnr
from iqa_dask.metrics.sff import Sff, from_matrix
from iqa_dask.metrics.sparq import Sparq
from iqa_dask.metrics.ssim import Ssim
from iqa_dask.metrics.ssimulacra2 import Ssimulacra2
from iqa_dask.metrics.sss import C1, C2, LAYERS, SIGMA, Sss
from iqa_dask.models.backbone.weights import Folder


def fsim(
    reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None, scale: int | None = None
) -> float:
    """Similarity of phase congruency and gradients in luminance, from 0 to 1 for identical images.

    Zhang, Zhang, Mou and Zhang, "FSIM: a feature similarity index for image quality assessment", 2011.
    Images are first shrunk by `scale`, by default to a shorter side near 256.

    >>> image = np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)
    >>> fsim(image, image // 2) < fsim(image, image) == 1
    True
    """
    return _compare(Fsim(scale), reference, distorted, data_range)


def fsimc(
    reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None, scale: int | None = None
) -> float:
    """`fsim` with the similarity of colour as well.

    >>> image = np.random.default_rng(0).integers(256, size=(64, 64, 3), dtype=np.uint8)
    >>> fsimc(image, image[..., ::-1]) < fsim(image, image[..., ::-1])
    True
    """
    return _compare(FsimC(scale), reference, distorted, data_range)


def sff(
    reference: ImageLike,
    distorted: ImageLike,
    *,
    data_range: float | None = None,
    model: ModelSource | Array = None,
) -> float:
    """Fidelity of the independent components of 8 x 8 colour blocks, up to 1 for identical images.

    Chang, Yang, Gan and Wang, "Sparse feature fidelity for perceptual image quality assessment", 2013.
    `model` is a file from `train sff`, or an 8 x 192 matrix as an array or a .csv, .npy or .mat file.

    >>> image = np.random.default_rng(0).integers(256, size=(64, 64, 3), dtype=np.uint8)
    >>> sff(image, image // 2) < sff(image, image) == 1
    True
    """
    detector = from_matrix(model, "The matrix") if isinstance(model, np.ndarray) else Sff.load_model(model)
    return _compare(Sff(detector), reference, distorted, data_range)


def sparq(
    reference: ImageLike,
    distorted: ImageLike,
    *,
    data_range: float | None = None,
    symmetric: bool = False,
    salient: float = 0.15,
    scale: int | None = None,
    seed: int = 0,
) -> float:
    """Agreement of sparse codes over a dictionary learned from the reference, from 0 to just under 1.

    Guha, Nezhadarya and Ward, "Sparse representation-based image quality assessment", 2014. `salient` is
    the share of patches compared. `symmetric` averages the score with that of the images swapped.
    Images are first shrunk by `scale`, by default to a shorter side near 256.

    >>> image = np.random.default_rng(0).integers(256, size=(48, 48), dtype=np.uint8)
    >>> round(sparq(image, image), 3)
    1.0
    """
    return _compare(Sparq(symmetric, salient, scale, seed), reference, distorted, data_range)


def sss(
    reference: ImageLike,
    distorted: ImageLike,
    *,
    data_range: float | None = None,
    model: ModelSource = None,
    dictionary: str = "global",
    layers: int = LAYERS,
    sigma: float = SIGMA,
    c1: float = C1,
    c2: float = C2,
) -> float:
    """Similarity of each block's weights on the atoms that explain the reference, up to 1.

    Zhang, Wang, Gu, Jiang, Ma and Gao, "Sparse structural similarity for objective image quality
    assessment", 2015. `dictionary` is "global" (`model`, from `train sss`) or "reference" (K-SVD).

    >>> image = np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)
    >>> sss(image, image // 2) < sss(image, image) == 1
    True
    """
    return _compare(Sss(Sss.load_model(model), dictionary, layers, sigma, c1, c2), reference, distorted, data_range)


def ssimulacra2(reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None) -> float:
    """How visible compression's artefacts are: 100 for identical images, with no lower bound.

    SSIMULACRA 2.1, by J. Sneyers of Cloudinary, 2023. Its authors read 90 as visually lossless, 70 as high quality, 50
    as medium and 30 as low.

    >>> image = np.indices((64, 64), np.uint8).sum(axis=0, dtype=np.uint8)
    >>> ssimulacra2(image, image // 32 * 32) < 50 < ssimulacra2(image, image) == 100
    True
    """
    return _compare(Ssimulacra2(), reference, distorted, data_range)


def psnr(reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None) -> float:
    """Peak signal-to-noise ratio over all channels, in decibels; infinite for identical images.

    >>> black = np.zeros((4, 4), np.uint8)
    >>> round(psnr(black, black + 1), 2)
    48.13
    """
    return _compare(Psnr(), reference, distorted, data_range)


def ssim(
    reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None, downsample: bool = False
) -> float:
    """Structural similarity of the grey images, up to 1 for identical ones.

    Wang, Bovik, Sheikh and Simoncelli, "Image quality assessment: from error visibility to structural
    similarity", 2004. `downsample` judges at the viewing scale, as the FSIM and SFF papers' tables do.

    >>> image = np.arange(256, dtype=np.uint8).reshape(16, 16)
    >>> round(ssim(image, image // 2), 2)
    0.65
    """
    return _compare(Ssim(downsample), reference, distorted, data_range)


def ms_ssim(reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None) -> float:
    """Structural similarity over five scales, from 0 to 1 for identical images.

    Wang, Simoncelli and Bovik, "Multiscale structural similarity for image quality assessment", 2003.

    >>> image = np.indices((200, 200), np.uint8)[0]
    >>> ms_ssim(image, image // 16 * 16) < ms_ssim(image, image // 4 * 4) < 1
    True
    """
    return _compare(MsSsim(), reference, distorted, data_range)


def gmsd(reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None) -> float:
    """How unevenly the gradients differ: 0 for identical images, and higher is worse.

    Xue, Zhang, Mou and Bovik, "Gradient magnitude similarity deviation: a highly efficient perceptual
    image quality index", 2014.

    >>> image = np.arange(256, dtype=np.uint8).reshape(16, 16)
    >>> gmsd(image, image)
    0.0
    """
    return _compare(Gmsd(), reference, distorted, data_range)


def nferm(image: ImageLike, *, data_range: float | None = None, model: ModelSource = None) -> float:
    """Predicted opinion of compression, noise and blur. With the shipped model, 0 is pristine and 100 bad.

    Gu, Zhai, Yang and Zhang, "Using free energy principle for blind image quality assessment", 2015.
    `model` is a file from `train nferm`.

    >>> from sklearn.datasets import load_sample_image
    >>> photograph = load_sample_image("china.jpg")
    >>> nferm(photograph) < nferm(photograph[::4, ::4].repeat(4, axis=0).repeat(4, axis=1))
    True
    """
    return _judge(Nferm(Nferm.load_model(model)), image, data_range)


def nferm_features(image: ImageLike, *, data_range: float | None = None) -> Array:
    """NFERM's 23 features, in the order of the authors' code.

    >>> nferm_features(np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)).shape
    (23,)
    """
    return features(picture_of(image, data_range))


def free_energy(image: ImageLike, *, data_range: float | None = None) -> float:
    """The entropy, in bits, of what each pixel's neighbours do not predict. Noise raises it; blur lowers it.

    The NFEQM of Gu, Zhai, Yang and Zhang, "Using free energy principle for blind image quality
    assessment", 2015.

    >>> noise = np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)
    >>> free_energy(noise // 16) < free_energy(noise)
    True
    """
    return _judge(FreeEnergy(), image, data_range)


def photo(
    image: ImageLike,
    *,
    data_range: float | None = None,
    model: ModelSource = None,
    network: bool | None = None,
    weights: Folder = None,
) -> float:
    """The predicted opinion of a photograph, from 0 to 100 for the best, when it is seen whole.

    It needs no reference. `model` is a file from `train photo`. The network's weights come from the folder `weights`,
    or are downloaded once. With `network=False`, or with a warning where they cannot be had, it uses hand-made
    features.

    >>> from sklearn.datasets import load_sample_image
    >>> photograph = load_sample_image("china.jpg")
    >>> photo(photograph // 8) < 40 < photo(photograph)
    True
    """
    metric = load_weights_once(Photo(Photo.load_model(model), network), None if weights is None else os.fspath(weights))
    return _judge(metric, image, data_range)


def _compare(metric: Metric, reference: ImageLike, distorted: ImageLike, data_range: float | None) -> float:
    original = picture_of(reference, data_range)
    copy = original if distorted is reference else picture_of(distorted, data_range)
    if original.shape != copy.shape:
        raise UsageError(f"The reference has the shape {original.shape} but the copy {copy.shape}; resize one.")
    return metric.score(original, copy).value


def _judge(metric: Metric, image: ImageLike, data_range: float | None) -> float:
    picture = picture_of(image, data_range, metric.info.view)
    return metric.score(picture, picture).value
