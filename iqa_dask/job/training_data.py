"""What `train` learns from: blocks or features made across the cluster, or features that are already stored."""

import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import Corpus, file_of
from iqa_dask.corpus.opinions import read_table, with_opinions
from iqa_dask.corpus.sheets.files import SUFFIXES
from iqa_dask.corpus.sheets.roles import plain
from iqa_dask.database.connection import Database, read_all
from iqa_dask.engine.batches import Batches
from iqa_dask.engine.calls import Call
from iqa_dask.engine.fetcher import Content
from iqa_dask.engine.runner import Runner
from iqa_dask.errors import RowError, UnfinishedError, UsageError
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.job.dry_run import DryRun
from iqa_dask.job.source import list_all
from iqa_dask.learning.ridge import MAX_ROWS
from iqa_dask.learning.samples import Sampler
from iqa_dask.metrics import nferm
from iqa_dask.metrics.photo import Photo
from iqa_dask.metrics.picture import Picture
from iqa_dask.options.shared import JobOptions
from iqa_dask.results.folder import TABLE, read_results
from iqa_dask.results.records import OF_THIS_FILE
from iqa_dask.storage.location import Location, Where
from iqa_dask.storage.marker import read_marker
from iqa_dask.tables import TEXT, numbers, side_by_side, valid
from iqa_dask.text import counted

Extractor = Callable[[Opened, int], Array]
"""Is given an image and a number that is its alone."""

_MIN_BLOCKS_PER_IMAGE = 20  # so that a huge corpus is sampled, not read
_SAMPLING_COST = 2  # nanoseconds a pixel
log = logging.getLogger(__name__)


class Extracted(NamedTuple):
    values: Array
    sha256: bytes


class TrainingData:
    """`left_out` counts, by cause, the images that could not be used, and `seen` has the SHA-256 of the others."""

    def __init__(self, database: Database, source: Where, options: JobOptions) -> None:
        self.source = Location.of(source, options.source_options)
        self.runner = Runner(options, self._must_see)
        self.left_out: Counter[str] = Counter()
        self.seen: list[bytes] = []
        self._database = database
        self._options = options
        self._corpus: Corpus | None = None

    def dry_run(self, kind: str) -> DryRun:
        if (table := self._stored_features(kind)) is not None:
            return DryRun(len(table), 0, len(table))
        return DryRun.of(self._list(), 0)

    def blocks(self, count: int, seed: int, grey: bool) -> tuple[Array, int]:
        """Sample blocks from random images, and return them with the number of images that they came from."""
        corpus = self._list()
        rank = np.random.RandomState(seed).permutation(len(corpus.rows))
        rows = corpus.rows.take(np.flatnonzero(rank < max(count // _MIN_BLOCKS_PER_IMAGE, 1)).tolist())
        sampler = Sampler(math.ceil(count / len(rows)), seed, grey)
        sampled = self._extract(corpus, rows, partial(_blocks, sampler), _SAMPLING_COST)
        found = [one.values for one in sampled if one]
        self.seen = [one.sha256 for one in sampled if one]
        return np.concatenate(found)[:count], len(found)

    def features(self, metric: nferm.Nferm | Photo, opinions: Location | None, seed: int) -> tuple[Array, pa.Table]:
        """Return features and their opinions, row for row. Rows that lack either are left out."""
        if (table := self._stored_features(metric.info.name)) is not None:
            table = with_opinions(table, str(self.source), opinions, self._options)
            features = np.stack([numbers(table[name]) for name in nferm.FEATURES], axis=1).astype(float)
            self.left_out["no features"] = int((~np.isfinite(features).all(axis=1)).sum())
        else:
            features, table = self._features_of_images(metric, opinions, seed)
        is_complete = np.isfinite(features).all(axis=1)
        is_rated = np.isfinite(numbers(table["opinion"]))
        self.left_out["no opinion"] = int((is_complete & ~is_rated).sum())
        table = table.filter(is_complete & is_rated)
        hashes = table["sha256"].cast(TEXT).to_pylist() if "sha256" in table.column_names else []
        self.seen = [bytes.fromhex(text) for text in hashes if re.fullmatch("[0-9a-f]{64}", text or "")]
        return features[is_complete & is_rated], table

    def _features_of_images(
        self, metric: nferm.Nferm | Photo, opinions: Location | None, seed: int
    ) -> tuple[Array, pa.Table]:
        corpus = self._list()
        rows = read_all(corpus.rows)
        table = rows.select(["image", "reference"])
        if corpus.carried is not None:
            carried = read_all(corpus.carried)
            table = side_by_side(table, carried.drop_columns(list({*table.column_names} & {*carried.column_names})))
        table = with_opinions(table, str(self.source), opinions, self._options)
        if metric.needs_backbone:
            rows, table = self._sample_rated(rows, table, seed)
            self.runner.cluster.prepare_workers([metric])
        extractor = partial(_photo_features, metric) if isinstance(metric, Photo) else _nferm_features
        found = self._extract(corpus, rows, extractor, nferm.Nferm.about.cost)
        absent = np.full_like(next(one.values for one in found if one), np.nan)
        table = table.drop_columns(list({"sha256"} & set(table.column_names)))  # a manifest's own may be of anything
        table = table.append_column("sha256", pa.array([one and one.sha256.hex() for one in found], TEXT))
        return np.array([one.values if one else absent for one in found]), table

    def _sample_rated(self, rows: pa.Table, table: pa.Table, seed: int) -> tuple[pa.Table, pa.Table]:
        """Keep no more rows than can be fitted, since the network's features take 55 kB an image."""
        is_rated = np.isfinite(numbers(table["opinion"]))
        if len(rows) <= MAX_ROWS or not is_rated.any():
            return rows, table
        chosen = np.sort(np.random.RandomState(seed).permutation(np.flatnonzero(is_rated))[:MAX_ROWS])
        self.left_out["not sampled"] = len(rows) - len(chosen)
        return rows.take(chosen), table.take(chosen)

    def _list(self) -> Corpus:
        self._corpus = list_all(self._database, self._options, self.source.url)
        return self._corpus

    def _must_see(self) -> list[list[Location]]:
        return self._corpus.witnesses()[:1] if self._corpus else []  # references are not read

    def _stored_features(self, kind: str) -> pa.Table | None:
        """Read NFERM's features from results or from a table, if that is what the source is."""
        if kind != "nferm":
            return None
        if self.source.stat():
            return self._feature_table() if self.source.suffix in SUFFIXES else None
        if self.source.name != TABLE and (read_marker(self.source) or {}).get("kind") != "results":
            return None
        table = read_results(self.source)
        if "nferm_x1" not in table.column_names:
            raise UsageError(f"{self.source} holds no NFERM features; score it with --metrics nferm first.")
        table = table.drop_columns([name for name in nferm.FEATURES if name in table.column_names])
        return table.rename_columns({f"nferm_{name}": name for name in nferm.FEATURES})

    def _feature_table(self) -> pa.Table | None:
        """Read a table of features, or return None if it is a manifest of images."""
        try:
            table, sheet = read_table(self.source, self._options)
        except UsageError:
            if self.source.suffix in (".txt", ".lst", ".list"):  # may be a bare list of images
                return None
            raise
        titles = {plain(title).removeprefix("nferm_"): title for title in sheet.cells.column_names}
        if "image" in table.column_names and not {"x1", "x23"} <= titles.keys():
            return None
        if absent := [name for name in nferm.FEATURES if name not in titles]:
            raise UsageError(f"{self.source} names no images, and lacks the feature {absent[0]}; give x1 to x23.")
        table = table.drop_columns([name for name in nferm.FEATURES if name in table.column_names])
        for name in nferm.FEATURES:
            table = table.append_column(name, sheet.numbers(titles[name]))
        return table

    def _extract(self, corpus: Corpus, rows: pa.Table, extractor: Extractor, cost: float) -> list[Extracted | None]:
        """Apply an extractor to each row's image on the workers. An image that cannot be used gives None."""
        readable = rows.filter(~valid(rows["status"]))
        extracted: dict[int, Extracted | RowError] = {}
        batches = Batches(readable, corpus.reader, cost)
        function = partial(_decode_and_extract, extractor, self._options.extract(Rules))

        def calls() -> Iterator[list[Call]]:
            for span in batches.cut(lambda: self.runner.cluster.threads, self._options.batch_size):
                indexes = batches.order[span].tolist()
                batch = zip(indexes, readable.take(indexes).to_pylist(), strict=True)
                yield [Call(index, (index,), [file_of(row, "image")]) for index, row in batch]

        progress = self.runner.progress(len(readable))
        self.runner.map("Reading it", function, calls(), extracted.__setitem__, reader=corpus.reader, progress=progress)
        in_order = (extracted[index] for index in range(len(readable)))
        listed = rows.select(["status", "reason"]).to_pylist()
        outcomes = [RowError(**row) if row["status"] else next(in_order) for row in listed]
        self._leave_out([outcome for outcome in outcomes if isinstance(outcome, RowError)], len(outcomes))
        return [None if isinstance(outcome, RowError) else outcome for outcome in outcomes]

    def _leave_out(self, failures: list[RowError], total: int) -> None:
        """Count the images that failed, unless the storage is to blame or nothing else is left."""
        for error in failures:
            if error.status == "unavailable" and OF_THIS_FILE not in error.depends:
                raise UnfinishedError(error.reason)
        if len(failures) == total:
            raise UsageError(f"No image of {self.source} can be used. {failures[0].reason}")
        if failures:
            log.warning(f"{counted(len(failures), 'image is', 'images are')} left out. The first: {failures[0].reason}")
        self.left_out.update(error.status for error in failures)


def _decode_and_extract(extractor: Extractor, rules: Rules, number: int, content: Content) -> Extracted:
    return Extracted(extractor(Opened(content.data, rules), number), content.sha256)


def _blocks(sampler: Sampler, image: Opened, number: int) -> Array:
    return sampler(Picture(image.pixels()), number)


def _nferm_features(image: Opened, number: int) -> Array:
    return nferm.features(Picture(image.pixels()))


def _photo_features(metric: Photo, image: Opened, number: int) -> Array:
    return metric.features(image.picture(metric.info.view))
