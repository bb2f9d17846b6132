"""How the spectra of one picture at two sizes compare."""

from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy.fft import dctn

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lineage.middle import middle, resampled_middle


@dataclass(frozen=True)
class Spectra:
    """Bands are shares of the smaller one's highest frequency."""

    scale: float  # of the larger, up to 2
    low: float  # the larger one's energy over the smaller's, from 0.3 to 0.5
    top: float  # the same from 0.75 to 1
    beyond: float  # the larger one's energy above 1, over its own from 0.4 to 0.7
    gains: tuple[float, float]  # what takes the smaller's coefficients to the larger's, from 0.3 to 0.5 and on to 0.75

    @classmethod
    def of(cls, large: Array, small: Array) -> "Spectra":
        part = middle(small)
        height, width = part.shape
        scales = np.divide(large.shape, small.shape).clip(1, 2)
        shape = round(height * scales[0]), round(width * scales[1])
        same_part = resampled_middle(large, small.shape, shape, Image.Resampling.LANCZOS)
        large_spectrum = dctn(same_part, norm="ortho") * np.sqrt(part.size / same_part.size)
        small_spectrum = dctn(part, norm="ortho")
        of_large, of_small = np.square(large_spectrum), np.square(small_spectrum)
        shared = large_spectrum[:height, :width] * small_spectrum
        frequency = np.maximum.outer(np.arange(shape[0]) / height, np.arange(shape[1]) / width)

        def energy(squares: Array, lowest: float, highest: float) -> float:
            own = frequency[: squares.shape[0], : squares.shape[1]]
            band = squares[(own >= lowest) & (own < highest)]
            return float(band.sum() / max(band.size, 1)) + 1e-9  # so that a flat part gives ratios of 1

        return cls(
            scale=float(scales.min()),
            low=energy(of_large, 0.3, 0.5) / energy(of_small, 0.3, 0.5),
            top=energy(of_large, 0.75, 1) / energy(of_small, 0.75, 1),
            beyond=energy(of_large, 1.2, 2) / energy(of_large, 0.4, 0.7),
            gains=(
                energy(shared, 0.3, 0.5) / energy(of_small, 0.3, 0.5),
                energy(shared, 0.5, 0.75) / energy(of_small, 0.5, 0.75),
            ),
        )

    @property
    def is_small_weaker(self) -> bool:
        """Tell whether the smaller has less fine detail, as a resampled picture has unless it was sharpened."""
        return self.top > 1.1

    @property
    def is_large_blurred(self) -> bool:
        """Tell whether the larger is softer than sharpening the other would explain."""
        return self.top < 0.1

    @property
    def looks_enlarged(self) -> bool:
        """Tell enlarging from sharpening.

        Enlarging weakens the top far more than the rest. Sharpening the smaller lifts its whole upper half.
        """
        return self.top < 0.64 * self.low

    @property
    def has_large_more(self) -> bool:
        """Tell whether the larger has detail that the smaller cannot hold.

        Near the same size, what an enlargement's filter lets through could be as much.
        """
        return self.scale > 1.45 and self.beyond > 0.01
