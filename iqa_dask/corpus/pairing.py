"""Finding each copy's reference by name, never by position."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.corpus.match import Match
from iqa_dask.images.formats import UNDEVELOPED, extension_of
from iqa_dask.tables import TEXT, Column, firsts, groups, joined, mapped, mask, numbers, positions, valid, where


class Pairs(NamedTuple):
    references: pa.Table  # a row for each name
    reasons: Column  # where there is none
    remarks: Column
    unused: Column


def pair(names: Column, references: pa.Table, match: str | None = None, by_name: bool = False) -> Pairs:
    """Of a master that exists both developed and not, the developed file is taken."""
    masters = stems(references["name"])
    rank = numbers(mapped(lambda name: UNDEVELOPED.get(extension_of(name), 0), pa.int64(), references["name"]))
    best_rank = np.full(len(references), 9)
    np.minimum.at(best_rank, groups(masters), rank)
    passed_over = rank > best_rank[groups(masters)]

    shorten = file_names if by_name else lambda paths: paths
    wanted = shorten(wanted_stems(names, match) if match else stems(names))
    candidates = shorten(references["name"])
    ways = _ways_to_match(None if match else shorten(names), wanted, candidates, where(~passed_over, stems(candidates)))
    chosen, rival = np.full(len(names), -1), np.full(len(names), -1)
    for keys, known in ways:
        first, second = _lookup(keys, known)
        undecided = chosen < 0
        chosen[undecided], rival[undecided] = first[undecided], second[undecided]
        if (chosen >= 0).all():
            break
    if by_name:  # a namesake in another folder is another picture, whatever its extension
        first, second = _lookup(
            folded(wanted), where(np.isin(np.arange(len(masters)), firsts(masters)), folded(file_names(masters)))
        )
        chosen, rival = np.where(second >= 0, first, chosen), np.where(second >= 0, second, rival)

    def named(indices: Array) -> Column:
        return references["name"].take(pa.array(indices, mask=(indices < 0) | (rival < 0)))

    torn = joined("Both ", named(chosen), " and ", named(rival), " could be its reference; remove or rename one.")
    absent = joined(
        "No reference is named ", pc.if_else(chosen < 0, wanted, None), ".*; add one, or use --match or --pair-by name."
    )
    unmatched = where(~valid(wanted), "--match finds nothing in its path; change the pattern.")
    reasons = pc.coalesce(unmatched, where(chosen < 0, absent), where(rival >= 0, torn))
    paired = (chosen >= 0) & (rival < 0)
    indices = pa.array(chosen, mask=~paired)
    twins = references["name"].take(positions(where(~passed_over, masters), where(passed_over, masters))).take(indices)
    remarks = where(valid(twins), joined("reference: the developed file is preferred to ", twins))
    used = np.bincount(chosen[paired], minlength=len(references)) > 0
    used |= passed_over & mask(pc.is_in(masters, masters.filter(used)))
    return Pairs(references.take(indices), reasons, remarks, references["name"].filter(~used))


def wanted_stems(names: Column, match: str) -> Column:
    return mapped(Match(match).reference_stem, TEXT, names)


def file_names(paths: Column) -> Column:
    return pc.replace_substring_regex(paths, r"^.*/", "")


def stems(names: Column) -> Column:
    return pc.replace_substring_regex(names, r"([^/])\.[^./]*$", r"\1")


def folded(names: Column) -> Column:
    return pc.utf8_lower(pc.utf8_normalize(names, "NFD"))


def _ways_to_match(
    names: Column | None, wanted: Column, references: Column, reference_stems: Column
) -> Iterator[tuple[Column, Column]]:
    """Strictest first."""
    if names is not None:
        yield names, references
    yield wanted, reference_stems
    if names is not None:
        yield folded(names), folded(references)
    yield folded(wanted), folded(reference_stems)


def _lookup(keys: Column, candidates: Column) -> tuple[Array, Array]:
    """The first candidate equal to each key, and another such; -1 for none."""
    first = numbers(positions(keys, candidates), -1)
    group = groups(candidates)
    last = np.zeros(len(candidates), int)
    last[group] = np.arange(len(candidates))
    other = np.append(last[group], -1)[first]
    return first, np.where(other == first, -1, other)
