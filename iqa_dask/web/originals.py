"""The files behind the rows: their pictures, their metadata and their neighbours. Only what results name is read."""

import io
import threading
from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from PIL import Image

from iqa_dask.arrays import Array
from iqa_dask.audits.companions import companions_of
from iqa_dask.corpus.corpus import File, file_of
from iqa_dask.corpus.names import escaped
from iqa_dask.engine.fetcher import fetch_one
from iqa_dask.errors import IqaError, UsageError
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.inventory.fields import LongValue
from iqa_dask.images.inventory.inventory import Inventory
from iqa_dask.images.inventory.parts import Role
from iqa_dask.images.sizes import scaled
from iqa_dask.metrics import registry
from iqa_dask.metrics.picture import Picture
from iqa_dask.options.declaration import Pairs
from iqa_dask.reports.pictures import fitted_shape, heat_map
from iqa_dask.results.source import StoredSource
from iqa_dask.web.catalog import Catalog

SIZES = {"small": 400, "screen": 1600, "full": 1 << 30}  # the longer side, by the name that an address has

_MAX_PIXELS = 110_000_000  # which bounds the server's memory
_LOSSLESS_UP_TO = 30_000_000
_MAX_MAPPED_SIDE = 2500
_CACHE_BYTES = 1 << 30
_DECODED_AT_ONCE = 2


class Holdings(NamedTuple):
    """What a file holds beside its picture, and what lies beside it."""

    format: str
    fields: dict[str, str]
    parts: list[str]
    companions: list[str]
    problem: str = ""


class Originals:
    def __init__(self, catalog: Catalog, storage_options: Pairs | None) -> None:
        self._catalog = catalog
        self._cache = catalog.database.new_file()
        self._cache.mkdir()
        self._cached_bytes = 0
        self._decoding = threading.Semaphore(_DECODED_AT_ONCE)
        self._source, self._problem = None, ""
        try:
            if (plan := catalog.folder.plan(catalog.database)) is None:
                raise UsageError("These results do not say where their images lie.")
            self._plan = plan
            self._source = StoredSource.of(catalog.folder, plan, storage_options)
        except IqaError as error:
            self._problem = str(error)

    def picture(self, id_: int, side: str, size: str) -> bytes:
        """Make a row's `image`, its `reference` or the `map` between them. Raise with the reason if that fails."""
        name = f"{id_}-{side}-{size}"
        with suppress(FileNotFoundError):
            return (self._cache / name).read_bytes()
        with self._decoding:
            data = self._map(id_) if side == "map" else _encode(self._decode(id_, side, SIZES[size]), size)
        self._store(name, data)
        return data

    def holdings(self, id_: int) -> Holdings:
        try:
            file, data = self._read(id_, "image")
            inventory = Inventory(data if isinstance(data, bytes) else b"")
            companions = self._companions(file)
        except IqaError as error:
            return Holdings("", {}, [], [], str(error))
        values = defaultdict(list)
        for name, value in sorted(inventory.fields):
            text = value.start if isinstance(value, LongValue) else value
            values[name].append("(binary data)" if "\0" in text else text)
        parts = [item.name for item in inventory.items if item.role == Role.EXTRA and item.name and inventory.data]
        return Holdings(inventory.format, {name: ", ".join(found) for name, found in values.items()}, parts, companions)

    def _companions(self, file: File) -> list[str]:
        assert self._source
        location = self._source.reader.location(file)
        if location is None or location.url.startswith(("http:", "https:")):
            return []
        name = location.url.rpartition("/")[2]
        return sorted(escaped(other) for _, other in companions_of([name], location.parent.files_here()))

    def _read(self, id_: int, side: str) -> tuple[File, bytes | Array]:
        row = self._catalog.published(id_)
        if not row:
            raise UsageError("It is no image of the last run.")
        if self._source is None:
            raise UsageError(self._problem)
        if row["status"] in ("missing", "too_large", "crashed") or not row[side]:
            raise UsageError(row["reason"] or "It has no reference.")
        # Of a job that is not finished, the table lacks some of the plan's rows.
        is_whole = len(self._plan.rows) == self._catalog.size
        number = "$id" if is_whole else f"SELECT min(rowid) FROM {self._plan.rows} WHERE image = $id"
        (found,) = self._catalog.database.fetch_rows(
            f"FROM {self._source.files} WHERE row = ({number})", id=id_ if is_whole else row["image"]
        )
        content = fetch_one(self._source.reader, file := file_of(found, side))
        if side == "image" and row["sha256"] not in ("", content.sha256.hex()):
            raise UsageError("It has changed since it was scored; run the job again.")
        return file, content.data

    def _decode(self, id_: int, side: str, longer_side: int) -> Picture:
        opened = Opened(self._read(id_, side)[1], self._rules)
        if np.prod(opened.shape) > _MAX_PIXELS:
            raise UsageError("It is too large to show here.")
        shape = fitted_shape(opened.shape, longer_side)
        return Picture(opened.pixels(None if shape == opened.shape else int(np.prod(shape)) // 2 + 1))

    def _map(self, id_: int) -> bytes:
        if (kind := registry.METRICS.get(self._catalog.judge)) is None or not kind.about.needs_reference:
            kind = registry.METRICS["ssimulacra2"]
        copy = self._decode(id_, "image", SIZES["full"])
        copy = scaled(copy, fitted_shape(copy.shape, _MAX_MAPPED_SIDE))
        reference = scaled(self._decode(id_, "reference", SIZES["full"]), copy.shape)
        metric = kind()
        metric.check(copy.shape)
        return heat_map(copy, metric.loss_map(reference, copy))

    @cached_property
    def _rules(self) -> Rules:
        """Decode as the job did, and show too what its owner has accepted."""
        conditions = dict(condition.partition("=")[::2] for condition in self._plan.conditions)
        stated = conditions.get("data_range", "None")
        audit = self._catalog.audit
        accepted = audit.files.accepted_payloads() if audit else frozenset()
        return Rules(data_range=None if stated == "None" else float(stated), accepted=accepted)

    def _store(self, name: str, data: bytes) -> None:
        """Cache a picture. A full cache is emptied, since the browser has what was seen lately."""
        self._cached_bytes += len(data)
        with suppress(OSError):
            if self._cached_bytes > _CACHE_BYTES:
                self._cached_bytes = len(data)
                for file in self._cache.iterdir():
                    file.unlink()
            draft = self._cache / f"{name}.{threading.get_ident()}"
            draft.write_bytes(data)
            draft.replace(self._cache / name)


def _encode(picture: Picture, size: str) -> bytes:
    """Encode a picture. At its own size that is lossless, so that every artefact in it is the file's own."""
    image, out = Image.fromarray(picture.eight_bit.rgb), io.BytesIO()
    is_whole = size != "small" and max(image.size) <= SIZES[size]
    if is_whole and image.width * image.height <= _LOSSLESS_UP_TO:
        image.save(out, "PNG", compress_level=1)
    else:
        image.thumbnail((SIZES[size], SIZES[size]), Image.Resampling.LANCZOS)
        image.save(out, "JPEG", quality=85 if size == "small" else 95, subsampling=0)
    return out.getvalue()
