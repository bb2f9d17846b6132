"""A file of a picture, and the answer to which of two has lost more."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lineage.lattice import Lattice
from iqa_dask.audits.duplicates.lineage.middle import middle


@dataclass(frozen=True)
class Version:
    """A picture's luminance. Of a JPEG it is as stored, with the steps of its quantisation."""

    luma: Array
    steps: Array | None
    size: int  # in bytes

    @cached_property
    def middle(self) -> Array:
        return middle(self.luma)

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.middle, self.steps)


class Loser(NamedTuple):
    is_first: bool
    why: str
    is_a_guess: bool = False  # from detail alone, which an edit may add
    is_in_doubt: bool = False  # the likelier of the two, but not so plainly that it may be deleted

    def swapped(self) -> "Loser":
        return self._replace(is_first=not self.is_first)
