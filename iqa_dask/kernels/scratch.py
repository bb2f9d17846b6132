"""Working memory that each thread keeps, since fresh pages from the system cost as much as the work done in them."""

import math
import threading
from itertools import accumulate

from iqa_dask.arrays import Array, aligned

_MOST_KEPT = 1 << 22  # floats
_threads_own = threading.local()


def scratch(*shapes: tuple[int, ...]) -> list[Array]:
    """Aligned float32 arrays of any content, which the thread's next call overwrites."""
    sizes = [math.prod(shape) for shape in shapes]
    *starts, total = accumulate((size + -size % 16 for size in sizes), initial=0)
    memory = getattr(_threads_own, "memory", None)
    if memory is None or len(memory) < total:
        memory = aligned((total,))
        if total <= _MOST_KEPT:
            _threads_own.memory = memory
    return [memory[at : at + size].reshape(shape) for at, size, shape in zip(starts, sizes, shapes, strict=True)]
