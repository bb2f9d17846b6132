"""Monotonic mappings from metrics onto one opinion scale, from 0 (worst) to 100."""

from dataclasses import dataclass

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.models.file import Model

KIND = "calibration"
_FAR_LARGER = 4


@dataclass(frozen=True)
class Calibration:
    """For each metric the model has its knots, as a row of rising scores over a row of opinions."""

    model: Model

    def __post_init__(self) -> None:
        for name, knots in self.model.arrays.items():
            self.model.expect(**{name: (2, "k")})
            if (np.diff(knots[0]) < 0).any():
                raise UsageError(f"The mapping for {name} is out of order; save it again with evaluate.")

    def covers(self, name: str, key: str) -> bool:
        """Tell whether the scale knows a metric under this key.

        Another model or option gives other scores, which the mapping has never seen.
        """
        return name in self.model.arrays and self.model.card.get("keys", {}).get(name, key) == key

    def opinions(self, name: str, scores: Array) -> Array:
        return np.asarray(np.interp(scores, *self.model.arrays[name]))

    def caveat(self, pixels: float) -> str:
        fitted = self.model.card.get("largest_pixels")
        if not fitted or pixels <= _FAR_LARGER * fitted:
            return ""
        return (
            f"The opinion scale was fitted on images of up to {fitted / 1e6:.1f} MP; "
            f"at {pixels / 1e6:.1f} MP it is only a rough guide."
        )
