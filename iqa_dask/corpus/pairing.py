"""Finding each copy's reference by name, never by position."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.tables import TEXT, Column, groups, joined, mapped, numbers, positions, valid, where


def pair(names: Column, references: pa.Table, match: str | None = None) -> tuple[pa.Table, Column, Column]:
    """For each name its reference's row, and the reason where there is none; then the unused references."""
    wanted = wanted_stems(names, match) if match else stems(names)
    chosen, rival = np.full(len(names), -1), np.full(len(names), -1)
    for keys, candidates in _ways_to_match(None if match else names, wanted, references["name"]):
        first, second = _lookup(keys, candidates)
        undecided = chosen < 0
        chosen[undecided], rival[undecided] = first[undecided], second[undecided]
        if (chosen >= 0).all():
            break

    def named(indices: Array) -> Column:
        return references["name"].take(pa.array(indices, mask=(indices < 0) | (rival < 0)))

    torn = joined("Both ", named(chosen), " and ", named(rival), " could be its reference; remove or rename one.")
    absent = joined("No reference is named ", pc.if_else(chosen < 0, wanted, None), ".*; add one, or use --match.")
    unmatched = where(~valid(wanted), "--match finds nothing in its path; change the pattern.")
    reasons = pc.coalesce(unmatched, where(chosen < 0, absent), where(rival >= 0, torn))
    paired = (chosen >= 0) & (rival < 0)
    unused = np.bincount(chosen[paired], minlength=len(references)) == 0
    return references.take(pa.array(chosen, mask=~paired)), reasons, references["name"].filter(unused)


def wanted_stems(names: Column, match: str) -> Column:
    try:
        pattern = re.compile(match)
    except re.error as error:
        raise UsageError(f"--match '{match}' is not a regular expression ({error}); try '(.+)_q\\d+'.") from None
    if not pattern.groups:
        raise UsageError(f"--match '{match}' needs a group around the reference's name, as in '(.+)_q\\d+'.")
    return mapped(lambda name: found[1] if (found := pattern.search(name)) else None, TEXT, names)


def stems(names: Column) -> Column:
    return pc.replace_substring_regex(names, r"([^/])\.[^./]*$", r"\1")


def folded(names: Column) -> Column:
    return pc.utf8_lower(pc.utf8_normalize(names, "NFD"))


def _ways_to_match(names: Column | None, wanted: Column, references: Column) -> Iterator[tuple[Column, Column]]:
    """Strictest first."""
    if names is not None:
        yield names, references
    yield wanted, (reference_stems := stems(references))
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
