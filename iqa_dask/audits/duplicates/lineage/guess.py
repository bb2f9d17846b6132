"""Of two files of one picture that are both kept, which seems to have lost less. No file is called waste for this.

Neither size tells: a copy can be enlarged, or saved again in a larger file. Nor does detail: a copy can be sharpened.
JPEG's lattice often shows which was made from which.
"""

from iqa_dask.audits.duplicates.lineage.middle import middle
from iqa_dask.audits.duplicates.lineage.one_size import loser_of_one_size
from iqa_dask.audits.duplicates.lineage.two_sizes import loser_of_two_sizes
from iqa_dask.audits.duplicates.lineage.versions import Loser, Pair


def loser(pair: Pair) -> Loser | None:
    """Find which has lost more, or None for a tie."""
    first, second = pair.first, pair.second
    first_as_second, second_as_first = pair.swapped().second_as_first, pair.second_as_first
    if not pair.has_one_size:
        if first.luma.size > second.luma.size:
            return loser_of_two_sizes(first, second, first_as_second, second_as_first)
        return loser_of_two_sizes(second, first, second_as_first, first_as_second).swapped()
    if first.coarseness >= second.coarseness:
        return loser_of_one_size(first, second, middle(first_as_second), middle(second_as_first))
    lost = loser_of_one_size(second, first, middle(second_as_first), middle(first_as_second))
    return lost.swapped() if lost else None
