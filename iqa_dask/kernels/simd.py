"""Explicit vectors for Numba kernels, for sums that must stay in registers across an inner loop.

`floats(array, (i, j), 16)` loads 16 neighbours as one value, which supports `+ - * /` with its like and
with scalars. LLVM splits it into whatever registers the processor has. Nothing checks bounds.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from iqa_dask.kernels.jit import Deferred


def _intrinsic(name: str) -> Any:
    return Deferred(lambda: resolve_name(f"iqa_dask.kernels.intrinsics:{name}"))


def unrolled(function: Callable[..., Any]) -> Any:
    """A function of a list of vectors, whose loops are run when it is compiled. See `unrolling`."""
    return Deferred(lambda: resolve_name("iqa_dask.kernels.unrolling:as_intrinsic")(function))


register_lanes = _intrinsic("register_lanes")  # (): how many float32 fill a register, as a constant
floats = _intrinsic("floats")  # (array, index, lanes), as float32
doubles = _intrinsic("doubles")  # (array, index, lanes), as float64
gathered = _intrinsic("gathered")  # (array, start, offsets, count, lanes): float64 vectors from its flat positions
transposed = _intrinsic("transposed")  # (matrix, corner): the columns of a 16 x 4 block of float32
store = _intrinsic("store")  # (array, index, vector)
fill = _intrinsic("fill")  # (like, scalar)

# Lane by lane
maximum = _intrinsic("maximum")
absolute = _intrinsic("absolute")
root = _intrinsic("root")

# Across the lanes
total = _intrinsic("total")
largest = _intrinsic("largest")
find = _intrinsic("find")  # (vector, value): the first lane that equals it, or the number of lanes
