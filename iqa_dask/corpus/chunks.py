"""Reading chunks, of a zarr array or of a shard, once for a batch."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from iqa_dask.errors import ONCE, CorruptError, RowError, parsing

T = TypeVar("T")
BUDGET = 1 << 28


class ChunkCache:
    """Threads that want the same chunk share one read, and its failure. The oldest go past the budget."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._chunks: OrderedDict[Hashable, tuple[Future[Any], int]] = OrderedDict()

    def get(self, key: Hashable, size: int, load: Callable[[], T]) -> T:
        with self._lock:
            mine = key not in self._chunks
            future, _ = self._chunks.setdefault(key, (Future(), size))
            self._chunks.move_to_end(key)
            while len(self._chunks) > 2 and sum(size for _, size in self._chunks.values()) > BUDGET:
                self._chunks.popitem(last=False)
        if mine:
            try:
                future.set_result(load())
            except Exception as error:
                future.set_exception(error)
        return cast(T, future.result())


def broken_chunk(cause: str, cure: str) -> RowError:
    """Make an error that every run tries again, since a chunk that is restored changes no file's fingerprint."""
    return RowError("damaged", f"A chunk of the store is {cause}; {cure}.", ONCE)


@contextmanager
def corruption_as_damage(cure: str) -> Iterator[None]:
    try:
        with parsing():
            yield
    except CorruptError as error:
        raise broken_chunk(f"corrupt ({error})", cure) from None
