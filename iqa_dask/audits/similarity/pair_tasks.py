"""On a worker: reading pairs of pictures that their embeddings propose, to see how they are related."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

from iqa_dask.audits.duplicates.cluster_tasks import read_unchanged
from iqa_dask.audits.duplicates.likeness import Likeness, Overview, likeness
from iqa_dask.audits.similarity.geometry import SIDE, Relation, Transform, View, relation_of
from iqa_dask.corpus.corpus import Reader
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.metrics.picture import Picture

Row = Mapping[str, Any]

_VIEWS_HELD = 64
_OVERVIEWS_HELD = 6


class _Seen:
    def __init__(self, picture: Picture) -> None:
        self._picture = picture

    @cached_property
    def view(self) -> View:
        return View.of(self._picture)

    @cached_property
    def overview(self) -> Overview:
        return Overview.of(self._picture)


def compare_pairs(
    readers: Sequence[Reader], rules: Rules, seeks_copies: bool, pairs: Sequence[tuple[Row, Row]]
) -> list[Relation | RowError | None]:
    """Relate each pair, whose first is of the first reader. Whole copies count only if it `seeks_copies`."""
    rows = {(readers[side] is readers[0], pair[side]["sha256"]): pair[side] for pair in pairs for side in (0, 1)}

    @lru_cache(maxsize=_OVERVIEWS_HELD if seeks_copies else _VIEWS_HELD)
    def see(is_ours: bool, sha256: bytes) -> _Seen:
        data = read_unchanged(readers[0 if is_ours else 1], rows[is_ours, sha256]).data
        return _Seen(Picture(Opened(data, rules).pixels((2 * SIDE if seeks_copies else SIDE // 2) ** 2)))

    outcomes: list[Relation | RowError | None] = []
    for first, second in pairs:
        try:
            seen = see(True, first["sha256"]), see(readers[1] is readers[0], second["sha256"])
        except RowError as error:
            outcomes.append(error.with_traceback(None))
        else:
            outcomes.append(_as_copy_or_crop(*seen) if seeks_copies else _as_crop(*seen))
    return outcomes


def _as_crop(first: _Seen, second: _Seen) -> Relation | None:
    """Leave two pictures of one frame to the search for duplicates, which is stricter."""
    relation = relation_of(first.view, second.view)
    return None if relation and relation.transform == Transform.NONE else relation


def _as_copy_or_crop(first: _Seen, second: _Seen) -> Relation | None:
    if likeness(first.overview, second.overview) != Likeness.NONE:
        return Relation(Transform.NONE, True)
    relation = relation_of(first.view, second.view) or relation_of(first.view.mirrored, second.view)
    # Two pages on one template agree nearly everywhere.
    is_template = first.overview.is_page and relation and relation.transform == Transform.NONE
    return None if is_template else relation
