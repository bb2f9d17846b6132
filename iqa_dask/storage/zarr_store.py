"""zarr on top of a Location, so that chunks get the same retries and errors as files."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import StorePath

from iqa_dask.storage.base import MissingError
from iqa_dask.storage.location import Location

CODECS = (ZstdCodec(level=1), Crc32cCodec())
"""Of every array that we write. The checksum makes rot an error, where it would be a wrong value."""


class ZarrStore(Store):
    """Remembers the stamp of each object that it read, and which were absent: zarr reads those as zeros."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, root: Location, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self.root = root
        self.stamps: dict[str, int | None] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrStore) and other.root == self.root

    def array(self, path: str, metadata: Any) -> "zarr.Array[Any]":
        """Open the array at `path`, without reading its metadata again."""
        return zarr.Array(zarr.AsyncArray(metadata, StorePath(self, path), {"write_empty_chunks": True}))

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        try:
            blob = await asyncio.to_thread((self.root / key).fetch, _as_slice(byte_range))
        except MissingError:
            self.stamps[key] = None
            return None
        self.stamps[key] = blob.stamp
        return prototype.buffer.from_bytes(blob.data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.root / key).stat) is not None

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread((self.root / key).write, value.to_bytes())

    async def delete(self, key: str) -> None:
        await asyncio.to_thread((self.root / key).delete)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder = prefix.strip("/")
        for name in await asyncio.to_thread((self.root / folder).names):
            yield f"{folder}/{name}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        names = await asyncio.to_thread((self.root / prefix.strip("/")).names)
        for child in sorted({name.partition("/")[0] for name in names}):
            yield child


def _as_slice(request: ByteRequest | None) -> slice | None:
    if request is None:
        return None
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    return slice(request.offset if isinstance(request, OffsetByteRequest) else -request.suffix, None)
