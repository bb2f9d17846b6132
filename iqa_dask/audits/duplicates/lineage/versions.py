"""A file of a picture, two of them side by side, and the guess which of two has lost more."""

from functools import cached_property
from typing import NamedTuple

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lineage.lattice import Lattice
from iqa_dask.audits.duplicates.lineage.middle import middle
from iqa_dask.images.perceptual_hash import turned_pixels
from iqa_dask.images.provenance import Provenance


class Version:
    """A picture's luminance. Of a JPEG it is as stored, with the steps of its quantisation."""

    def __init__(self, provenance: Provenance, size: int) -> None:
        self.provenance = provenance
        self.luma, self.steps, self.coding = provenance.luma, provenance.steps, provenance.coding
        self.size = size  # in bytes

    @property
    def coarseness(self) -> float:
        """Add up its steps but that of the mean. Those of a file that is no JPEG count as 1."""
        return 63.0 if self.steps is None else float(self.steps.ravel()[1:].sum())

    @cached_property
    def middle(self) -> Array:
        return middle(self.luma)

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.middle, self.steps)


class Pair(NamedTuple):
    first: Version
    second: Version
    turn_to_first: int  # that takes the second, as displayed, to the first
    turn_to_second: int

    def swapped(self) -> "Pair":
        return Pair(self.second, self.first, self.turn_to_second, self.turn_to_first)

    @property
    def has_one_size(self) -> bool:
        return bool(self.first.luma.shape == self.second_as_first.shape)

    @property
    def second_as_first(self) -> Array:
        """Return the second's luminance, lying as the first's is stored."""
        return self._as_first(self.second.provenance.as_displayed())

    @property
    def second_as_read(self) -> list[Array]:
        """List, lying likewise, the luminances that a program may have got from the second to make the first."""
        seen = self._as_first(self.second.provenance.seen)
        return [seen] if self.second.steps is None else [seen, self.second_as_first]

    def _as_first(self, displayed: Array) -> Array:
        return self.first.provenance.as_stored(turned_pixels(displayed, self.turn_to_first))


class Loser(NamedTuple):
    is_first: bool
    why: str
    is_a_guess: bool = False  # from detail alone, which an edit may add

    def swapped(self) -> "Loser":
        return self._replace(is_first=not self.is_first)
