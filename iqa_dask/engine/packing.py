"""On a worker: one segment of a pack store. Segments start on chunk boundaries, so each chunk has one writer."""

import hashlib
import io
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import File, Reader, changed
from iqa_dask.corpus.sources.pack_layout import RECEIPT
from iqa_dask.corpus.sources.pack_store import BYTES, RECEIPTS
from iqa_dask.engine.fetcher import Content, Fetcher
from iqa_dask.engine.worker import blame_item
from iqa_dask.errors import RowError
from iqa_dask.storage.location import Location
from iqa_dask.storage.zarr_store import ZarrStore
from iqa_dask.tables import to_parquet


@dataclass(frozen=True)
class Packing:
    reader: Reader
    store: Location
    metadata: Any
    as_floats: bool  # of pixel arrays whose range is not their type's


def pack_segment(packing: Packing, planned: pa.Table) -> pa.Table:
    """Write one segment, and return a receipt for each file.

    Those of packed files are also stored, after their bytes.
    """
    rows = planned.to_pylist()
    files = [File(*(row[name] for name in File._fields)) for row in rows]
    writer = _ChunkWriter(packing, rows[0]["offset"])
    with Fetcher(packing.reader, files) as fetcher:
        for row, file in zip(rows, files, strict=True):
            try:
                with blame_item():
                    data, digest = _bytes_to_pack(packing, fetcher.get(file), row["length"])
                row["sha256"] = digest.hex()
            except RowError as error:
                row |= {"status": error.status, "reason": error.reason}
                data = bytes(row["length"])  # the offsets of the files after it are planned already
            writer.add(data)
            fetcher.done(file)
    writer.close()
    receipts = pa.Table.from_pylist(rows, RECEIPT)
    packed = receipts.filter(receipts["sha256"].is_valid())
    (packing.store / RECEIPTS / f"{uuid.uuid4().hex}.parquet").write(to_parquet(packed))
    return receipts


def _bytes_to_pack(packing: Packing, content: Content, planned_length: int) -> tuple[bytes, bytes]:
    """Return a file's own bytes, or a TIFF of an array's pixels, and their hash."""
    data, digest = content
    if not isinstance(data, bytes):
        data = as_tiff(data, packing.as_floats)
        digest = hashlib.sha256(data).digest()
    if len(data) != planned_length:
        raise changed()
    return data, digest


def as_tiff(pixels: Array, as_floats: bool) -> bytes:
    """Encode pixels uncompressed, so that the length is known beforehand. The chunks are compressed."""
    import tifffile

    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    colours = "rgb" if pixels.ndim == 3 else "minisblack"
    alpha = ["unassalpha"] if pixels.shape[2:] == (4,) else None
    samples = pixels.astype(np.float32) if as_floats else pixels
    tifffile.imwrite(out := io.BytesIO(), samples, photometric=colours, extrasamples=alpha)
    return out.getvalue()


class _ChunkWriter:
    def __init__(self, packing: Packing, offset: int) -> None:
        self._array, self._size = ZarrStore(packing.store).array(BYTES, packing.metadata), packing.metadata.chunks[0]
        self._offset, self._pending = offset, bytearray()

    def add(self, data: bytes) -> None:
        self._pending += data
        while len(self._pending) >= self._size:
            self._array[self._offset : self._offset + self._size] = np.frombuffer(self._pending[: self._size], np.uint8)
            del self._pending[: self._size]
            self._offset += self._size

    def close(self) -> None:
        self.add(bytes(-len(self._pending) % self._size))
