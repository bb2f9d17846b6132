"""Each metric as a function of one image or two.

An image is an array, with or without alpha; a PIL image of any mode; a path or URL; or the bytes of a file.
"""

import os
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.images.labelled import aligned
from iqa_dask.images.loading import ImageLike, picture_of
from iqa_dask.job.weights import load_weights_once
from iqa_dask.metrics import registry
from iqa_dask.metrics.base import Metric, ModelSource
from iqa_dask.metrics.embedding import Embedding
from iqa_dask.metrics.free_energy import FreeEnergy
from iqa_dask.metrics.fsim import Fsim, FsimC
from iqa_dask.metrics.gmsd import Gmsd
from iqa_dask.metrics.ms_ssim import MsSsim
from iqa_dask.metrics.nferm import Nferm, features
from iqa_dask.metrics.photo import Photo
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.psnr import Psnr
from iqa_dask.metrics.sff import Sff, from_matrix
from iqa_dask.metrics.sharpness import Sharpness
from iqa_dask.metrics.sparq import Sparq
from iqa_dask.metrics.ssim import Ssim
from iqa_dask.metrics.ssimulacra2 import Ssimulacra2
from iqa_dask.metrics.sss import C1, C2, LAYERS, SIGMA, Sss
from iqa_dask.models.backbone.weights import Folder


def fsim(
    reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None, scale: int | None = None
) -> float:
    """Measure the similarity of phase congruency and gradients in luminance.

    Zhang, Zhang, Mou and Zhang, "FSIM: a feature similarity index for image quality assessment", 2011.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    scale : int, optional
        The factor by which images are first shrunk. Default: to a shorter side near 256.

    Returns
    -------
    float
        From 0 to 1 for identical images.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)
    >>> fsim(image, image // 2) < fsim(image, image) == 1
    True
    """
    return _compare(Fsim(scale), reference, distorted, data_range)


def fsimc(
    reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None, scale: int | None = None
) -> float:
    """Measure `fsim` together with the similarity of colour.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    scale : int, optional
        The factor by which images are first shrunk. Default: to a shorter side near 256.

    Returns
    -------
    float
        From 0 to 1 for identical images.

    Examples
    --------
    >>> import numpy as np
    >>> from iqa_dask import fsim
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
    """Measure the fidelity of the independent components of 8 x 8 colour blocks.

    Chang, Yang, Gan and Wang, "Sparse feature fidelity for perceptual image quality assessment", 2013.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    model : path or array, optional
        A file from `train sff`, or an 8 x 192 matrix as an array or a .csv, .npy or .mat file.

    Returns
    -------
    float
        Up to 1 for identical images.

    Examples
    --------
    >>> import numpy as np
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
    """Measure the agreement of sparse codes over a dictionary that is learned from the reference.

    Guha, Nezhadarya and Ward, "Sparse representation-based image quality assessment", 2014.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    symmetric : bool, optional
        Average the score with that of the images swapped.
    salient : float, optional
        The share of patches that are compared.
    scale : int, optional
        The factor by which images are first shrunk. Default: to a shorter side near 256.
    seed : int, optional
        For the patches from which the dictionary is learned.

    Returns
    -------
    float
        From 0 to just under 1.

    Examples
    --------
    >>> import numpy as np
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
    """Measure the similarity of each block's weights on the atoms that explain the reference.

    Zhang, Wang, Gu, Jiang, Ma and Gao, "Sparse structural similarity for objective image quality assessment", 2015.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    model : path, optional
        A file from `train sss`, in place of the shipped model.
    dictionary : {"global", "reference"}, optional
        Use the atoms of the model, or learn them from the reference by K-SVD.
    layers : int, optional
        How many atoms explain a block.
    sigma : float, optional
        How slowly the layers' weights fall off, as exp(-layer**2 / sigma).
    c1, c2 : float, optional
        The constants of the similarity and of the pooling.

    Returns
    -------
    float
        Up to 1 for identical images.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)
    >>> sss(image, image // 2) < sss(image, image) == 1
    True
    """
    return _compare(Sss(Sss.load_model(model), dictionary, layers, sigma, c1, c2), reference, distorted, data_range)


def ssimulacra2(reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None) -> float:
    """Measure how visible compression's artefacts are.

    SSIMULACRA 2.1, by J. Sneyers of Cloudinary, 2023. Its authors read 90 as visually lossless, 70 as high quality, 50
    as medium and 30 as low.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.

    Returns
    -------
    float
        100 for identical images, with no lower bound.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.indices((64, 64), np.uint8).sum(axis=0, dtype=np.uint8)
    >>> ssimulacra2(image, image // 32 * 32) < 50 < ssimulacra2(image, image) == 100
    True
    """
    return _compare(Ssimulacra2(), reference, distorted, data_range)


def psnr(reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None, luma: bool = False) -> float:
    """Measure the peak signal-to-noise ratio over all channels.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    luma : bool, optional
        Compare Y' of BT.601 at full range, unrounded, as in JPEG.

    Returns
    -------
    float
        In decibels, and infinite for identical images.

    Examples
    --------
    >>> import numpy as np
    >>> black = np.zeros((4, 4), np.uint8)
    >>> round(psnr(black, black + 1), 2)
    48.13
    """
    return _compare(Psnr(luma), reference, distorted, data_range)


def ssim(
    reference: ImageLike,
    distorted: ImageLike,
    *,
    data_range: float | None = None,
    downsample: bool = False,
    luma: bool = False,
) -> float:
    """Measure the structural similarity of the grey images.

    Wang, Bovik, Sheikh and Simoncelli, "Image quality assessment: from error visibility to structural similarity",
    2004.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    downsample : bool, optional
        Judge at the viewing scale, as the tables of the FSIM and SFF papers do.
    luma : bool, optional
        Compare Y' of BT.601 at full range, unrounded, as in JPEG.

    Returns
    -------
    float
        Up to 1 for identical images.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.arange(256, dtype=np.uint8).reshape(16, 16)
    >>> round(ssim(image, image // 2), 2)
    0.65
    """
    return _compare(Ssim(downsample, luma), reference, distorted, data_range)


def ms_ssim(reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None) -> float:
    """Measure structural similarity over five scales.

    Wang, Simoncelli and Bovik, "Multiscale structural similarity for image quality assessment", 2003.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.

    Returns
    -------
    float
        From 0 to 1 for identical images.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.indices((200, 200), np.uint8)[0]
    >>> ms_ssim(image, image // 16 * 16) < ms_ssim(image, image // 4 * 4) < 1
    True
    """
    return _compare(MsSsim(), reference, distorted, data_range)


def gmsd(reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None) -> float:
    """Measure how unevenly the gradients differ.

    Xue, Zhang, Mou and Bovik, "Gradient magnitude similarity deviation: a highly efficient perceptual image quality
    index", 2014.

    Parameters
    ----------
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.

    Returns
    -------
    float
        0 for identical images, and higher is worse.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.arange(256, dtype=np.uint8).reshape(16, 16)
    >>> gmsd(image, image)
    0.0
    """
    return _compare(Gmsd(), reference, distorted, data_range)


def nferm(image: ImageLike, *, data_range: float | None = None, model: ModelSource = None) -> float:
    """Predict the opinion of an image's compression, noise and blur.

    Gu, Zhai, Yang and Zhang, "Using free energy principle for blind image quality assessment", 2015.

    Parameters
    ----------
    image : array, PIL image, path, URL or bytes
        The image, which needs no reference.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    model : path, optional
        A file from `train nferm`, in place of the shipped model.

    Returns
    -------
    float
        With the shipped model, 0 is pristine and 100 bad.

    Examples
    --------
    >>> from sklearn.datasets import load_sample_image
    >>> photograph = load_sample_image("china.jpg")
    >>> nferm(photograph) < nferm(photograph[::4, ::4].repeat(4, axis=0).repeat(4, axis=1))
    True
    """
    return _judge(Nferm(Nferm.load_model(model)), image, data_range)


def nferm_features(image: ImageLike, *, data_range: float | None = None) -> Array:
    """Compute the features from which NFERM predicts.

    Parameters
    ----------
    image : array, PIL image, path, URL or bytes
        The image, which needs no reference.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.

    Returns
    -------
    array
        The 23 features, in the order of the authors' code.

    Examples
    --------
    >>> import numpy as np
    >>> nferm_features(np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)).shape
    (23,)
    """
    return features(picture_of(image, data_range))


def free_energy(image: ImageLike, *, data_range: float | None = None) -> float:
    """Measure the entropy of what each pixel's neighbours do not predict.

    The NFEQM of Gu, Zhai, Yang and Zhang, "Using free energy principle for blind image quality assessment", 2015.

    Parameters
    ----------
    image : array, PIL image, path, URL or bytes
        The image, which needs no reference.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.

    Returns
    -------
    float
        In bits. Noise raises it, and blur lowers it.

    Examples
    --------
    >>> import numpy as np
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
    """Predict the opinion of a photograph that is seen whole.

    Parameters
    ----------
    image : array, PIL image, path, URL or bytes
        The image, which needs no reference.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    model : path, optional
        A file from `train photo`, in place of the shipped model.
    network : bool, optional
        False uses hand-made features. Default: the network, or those with a warning if its weights cannot be had.
    weights : path, optional
        The folder that has the network's weights. Default: they are downloaded once.

    Returns
    -------
    float
        From 0 to 100 for the best.

    Examples
    --------
    >>> from sklearn.datasets import load_sample_image
    >>> photograph = load_sample_image("china.jpg")
    >>> photo(photograph // 8) < 40 < photo(photograph)
    True
    """
    metric = load_weights_once(Photo(Photo.load_model(model), network), None if weights is None else os.fspath(weights))
    return _judge(metric, image, data_range)


def sharpness(image: ImageLike, *, data_range: float | None = None) -> float:
    """Measure how sharp the sharpest part of a picture is, at about 2,048 pixels.

    Parameters
    ----------
    image : array, PIL image, path, URL or bytes
        The image, which needs no reference. One with nothing to judge, such as a clear sky, is an error.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.

    Returns
    -------
    float
        From 0 to 100. Below 40, even the sharpest part is soft.

    Examples
    --------
    >>> from PIL import Image, ImageFilter
    >>> from sklearn.datasets import load_sample_image
    >>> photograph = Image.fromarray(load_sample_image("china.jpg"))
    >>> sharpness(photograph.filter(ImageFilter.GaussianBlur(3))) < 40 < sharpness(photograph)
    True
    """
    return _judge(Sharpness(), image, data_range)


def embedding(image: ImageLike, *, data_range: float | None = None, weights: Folder = None) -> Array:
    """Describe what a picture shows as a vector. The product of two is their similarity.

    Parameters
    ----------
    image : array, PIL image, path, URL or bytes
        The image, which needs no reference.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    weights : path, optional
        The folder that has the network's weights. Default: they are downloaded once.

    Returns
    -------
    array
        384 numbers, of unit length.

    Examples
    --------
    >>> from sklearn.datasets import load_sample_image
    >>> china, flower = load_sample_image("china.jpg"), load_sample_image("flower.jpg")
    >>> bool(embedding(china) @ embedding(flower) < 0.5 < embedding(china) @ embedding(china[50:, 80:]))
    True
    """
    metric = load_weights_once(Embedding(), None if weights is None else os.fspath(weights))
    picture = picture_of(image, data_range, metric.info.view)
    return np.asarray(metric.score(picture, picture).vector)


def quality_map(
    metric: str, reference: ImageLike, distorted: ImageLike, *, data_range: float | None = None, **options: Any
) -> Array:
    """Map where a metric finds a copy worse than its reference.

    Parameters
    ----------
    metric : str
        The name of any of our metrics that take a reference.
    reference, distorted : array, PIL image, path, URL or bytes
        The original and its copy, of the same size.
    data_range : float, optional
        The value of white. Files, and arrays of uint8 or uint16, carry their own, and other arrays need it.
    options : optional
        The metric's own, as keywords.

    Returns
    -------
    array
        Floats of two dimensions, where 0 is no loss and larger is worse. It spans the picture at the metric's own
        resolution, which may be one value a block.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)
    >>> copy = image.copy()
    >>> copy[:32] = 128
    >>> loss = quality_map("ssim", image, copy)
    >>> bool(loss[:20].mean() > 0.9 > 0.1 > loss[-20:].mean())
    True
    """
    (chosen,) = registry.configure([metric], {f"{metric}.{name}": value for name, value in options.items()}, [])
    if not chosen.info.needs_reference:
        raise UsageError(f"{chosen.info.name} judges a picture whole, so it has no map; choose one with a reference.")
    original, copy = _pair_of(reference, distorted, data_range)
    chosen.check(copy.shape)
    return np.array(chosen.loss_map(original, copy), np.float32)


def _compare(metric: Metric, reference: ImageLike, distorted: ImageLike, data_range: float | None) -> float:
    return metric.score(*_pair_of(reference, distorted, data_range)).value


def _pair_of(reference: ImageLike, distorted: ImageLike, data_range: float | None) -> tuple[Picture, Picture]:
    original = picture_of(aligned(reference, distorted), data_range)
    copy = original if distorted is reference else picture_of(distorted, data_range)
    if original.shape != copy.shape:
        raise UsageError(f"The reference has the shape {original.shape} but the copy {copy.shape}; resize one.")
    return original, copy


def _judge(metric: Metric, image: ImageLike, data_range: float | None) -> float:
    picture = picture_of(image, data_range, metric.info.view)
    return metric.score(picture, picture).value
