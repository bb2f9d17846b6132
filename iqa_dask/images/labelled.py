"""Putting two xarray arrays into the same order, by their labels and never by position."""

from typing import Any

from iqa_dask.errors import UsageError

_CURE = "give both the same labels, or pass reference.data to pair them by position"


def aligned(reference: Any, distorted: Any) -> Any:
    """Return the reference in the order of the distorted array. Anything that has no labels is returned as it is."""
    if not all(hasattr(array, "dims") and hasattr(array, "indexes") for array in (reference, distorted)):
        return reference
    if set(reference.dims) == set(distorted.dims):
        reference = reference.transpose(*distorted.dims)
    for ours, theirs in zip(reference.dims, distorted.dims, strict=False):
        if ours != theirs and (ours in distorted.dims or theirs in reference.dims):
            raise UsageError(f"reference has the dimensions {reference.dims}, but distorted {distorted.dims}; {_CURE}.")
        have, need = _labels(reference, ours, distorted, theirs)
        if have is None or have.equals(need):
            continue
        if not have.is_unique:
            raise UsageError(f"The labels of {ours} repeat in reference, and are in another order; {_CURE}.")
        positions = have.get_indexer(need)
        if (positions < 0).any():
            raise UsageError(f"reference has no {ours} {need[positions < 0][0]!r}, which distorted has; {_CURE}.")
        reference = reference.isel({ours: positions})
    return reference


def _labels(reference: Any, ours: str, distorted: Any, theirs: str) -> tuple[Any, Any]:
    """Return both arrays' labels along a dimension: their indexes, or a coordinate that has the same unique values."""
    if ours in reference.indexes and theirs in distorted.indexes:
        return reference.indexes[ours], distorted.indexes[theirs]
    for name, coordinate in reference.coords.items():
        if coordinate.dims == (ours,) and name in distorted.coords and distorted[name].dims == (theirs,):
            have, need = coordinate.to_index(), distorted[name].to_index()
            if have.is_unique and need.isin(have).any():
                return have, need
    return None, None
