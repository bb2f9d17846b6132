"""Of two files of one picture, which has lost less.

Neither size tells: a copy can be enlarged, or saved again in a larger file. Nor does detail: a copy can be sharpened.
JPEG's lattice often shows which was made from which. Where nothing does, the answer is marked as in doubt.
"""

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lineage.middle import middle
from iqa_dask.audits.duplicates.lineage.one_size import loser_of_one_size
from iqa_dask.audits.duplicates.lineage.two_sizes import loser_of_two_sizes
from iqa_dask.audits.duplicates.lineage.versions import Loser, Version


def loser(first: Version, second: Version, first_as_second: Array, second_as_first: Array) -> Loser | None:
    """Find which has lost more, or None for a tie.

    The arrays are each one's luminance, turned to lie as the other is stored.
    """
    if first.luma.shape != second_as_first.shape:
        if first.luma.size > second.luma.size:
            return loser_of_two_sizes(first, second, first_as_second, second_as_first)
        return loser_of_two_sizes(second, first, second_as_first, first_as_second).swapped()
    if first.lattice.coarseness >= second.lattice.coarseness:
        return loser_of_one_size(first, second, middle(first_as_second), middle(second_as_first))
    lost = loser_of_one_size(second, first, middle(second_as_first), middle(first_as_second))
    return lost.swapped() if lost else None
