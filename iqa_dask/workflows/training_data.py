"""What `train` learns from: blocks or features made across the cluster, or features that are already stored."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.corpus.columns import plain
from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.sheet_files import SUFFIXES
from iqa_dask.engine.cluster import Cluster, open_cluster
from iqa_dask.engine.each_image import Function, each_image
from iqa_dask.errors import RowError, UnfinishedError, UsageError
from iqa_dask.images.decode import Opened
from iqa_dask.learning.ridge import MOST_ROWS
from iqa_dask.learning.samples import Sampler
from iqa_dask.metrics import nferm
from iqa_dask.metrics.photo import Photo
from iqa_dask.metrics.picture import Picture
from iqa_dask.results.folder import TABLE
from iqa_dask.results.plan import side_by_side
from iqa_dask.results.records import OF_THIS_FILE
from iqa_dask.storage.database import all_of
from iqa_dask.storage.location import Location, Where
from iqa_dask.storage.marker import read_marker
from iqa_dask.tables import numbers, valid
from iqa_dask.text import counted
from iqa_dask.workflows.job import Outlook
from iqa_dask.workflows.opinions import read_table, with_opinions
from iqa_dask.workflows.results import whole_table
from iqa_dask.workflows.settings import Settings

_FEWEST_BLOCKS_AN_IMAGE = 20  # so that a huge corpus is sampled, not read

log = logging.getLogger(__name__)


class TrainingData:
    """Holds the cluster, once something needs it."""

    def __init__(self, source: Where, settings: Settings) -> None:
        self.source, self.settings = Location.of(source, settings.source_options), settings
        self.left_out: Counter[str] = Counter()
        self._stack = ExitStack()
        self._cluster: Cluster | None = None

    @contextmanager
    def opened(self) -> Iterator["TrainingData"]:
        with self._stack:
            yield self

    def cluster(self, corpus: Corpus | None = None) -> Cluster:
        if self._cluster is None:
            visible = corpus.witnesses()[:1] if corpus else []
            self._cluster = self._stack.enter_context(open_cluster(self.settings.cluster, visible))
        return self._cluster

    def outlook(self, kind: str) -> Outlook:
        if (table := self._stored_features(kind)) is not None:
            return Outlook(len(table), 0, len(table))
        return Outlook.of(self._corpus(), 0)

    def blocks(self, count: int, seed: int, grey: bool) -> tuple[Array, int]:
        """And the number of images that they came from."""
        corpus = self._corpus()
        rank = np.random.RandomState(seed).permutation(len(corpus.rows))
        rows = corpus.rows.take(np.flatnonzero(rank < max(count // _FEWEST_BLOCKS_AN_IMAGE, 1)).tolist())
        found = self._of_each(corpus, rows, partial(_blocks, Sampler(-(-count // len(rows)), seed, grey)), cost=2)
        found = [blocks for blocks in found if blocks is not None]
        return np.concatenate(found)[:count], len(found)

    def features(self, metric: nferm.Nferm | Photo, opinions: Location | None, seed: int) -> tuple[Array, pa.Table]:
        """With their opinions, row for row. Rows that lack either are counted in `left_out`."""
        if (table := self._stored_features(metric.info.name)) is not None:
            table = with_opinions(table, str(self.source), opinions, self.settings.selection)
            features = np.stack([numbers(table[name]) for name in nferm.FEATURES], axis=1).astype(float)
            self.left_out["no features"] = int((~np.isfinite(features).all(axis=1)).sum())
        else:
            corpus = self._corpus()
            rows = all_of(corpus.rows)
            table = rows.select(["image", "reference"])
            if corpus.carried is not None:
                carried = all_of(corpus.carried)
                table = side_by_side(table, carried.drop_columns(list({*table.column_names} & {*carried.column_names})))
            table = with_opinions(table, str(self.source), opinions, self.settings.selection)
            if metric.needs_backbone:
                rows, table = self._within_limit(rows, table, seed)
                self.cluster(corpus).equip([metric])
            function = partial(_photo_features, metric) if isinstance(metric, Photo) else _nferm_features
            found = self._of_each(corpus, rows, function, nferm.Nferm.about.cost)
            absent = np.full_like(next(row for row in found if row is not None), np.nan)
            features = np.array([absent if row is None else row for row in found])
        complete, rated = np.isfinite(features).all(axis=1), np.isfinite(numbers(table["opinion"]))
        self.left_out["no opinion"] = int((complete & ~rated).sum())
        return features[complete & rated], table.filter(complete & rated)

    def _within_limit(self, rows: pa.Table, table: pa.Table, seed: int) -> tuple[pa.Table, pa.Table]:
        """The network's features take 55 kB an image, so only those that can be fitted are made."""
        is_rated = np.isfinite(numbers(table["opinion"]))
        if len(rows) <= MOST_ROWS or not is_rated.any():
            return rows, table
        chosen = np.sort(np.random.RandomState(seed).permutation(np.flatnonzero(is_rated))[:MOST_ROWS])
        self.left_out["not sampled"] = len(rows) - len(chosen)
        return rows.take(chosen), table.take(chosen)

    def _corpus(self) -> Corpus:
        return self.settings.corpus(self._stack.enter_context(self.settings.database()), self.source.url)

    def _stored_features(self, kind: str) -> pa.Table | None:
        if kind != "nferm":
            return None
        is_file = self.source.stat() is not None
        if is_file and self.source.suffix in SUFFIXES:
            return self._feature_table()
        if is_file or (self.source.name != TABLE and (read_marker(self.source) or {}).get("kind") != "results"):
            return None
        table = whole_table(self.source)
        if "nferm_x1" not in table.column_names:
            raise UsageError(f"{self.source} holds no NFERM features; score it with --metrics nferm first.")
        table = table.drop_columns([name for name in nferm.FEATURES if name in table.column_names])
        return table.rename_columns({f"nferm_{name}": name for name in nferm.FEATURES})

    def _feature_table(self) -> pa.Table | None:
        try:
            table, sheet = read_table(self.source, self.settings.selection)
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

    def _of_each(self, corpus: Corpus, wanted: pa.Table, function: Function, cost: float) -> list[Any]:
        """None for an image that cannot be used."""
        rows, settings = wanted.filter(~valid(wanted["status"])), self.settings
        cluster, advance = self.cluster(corpus), settings.counter(len(rows))
        values = iter(each_image(cluster, rows, corpus.reader, settings.rules, function, cost, advance))
        listed = wanted.select(["status", "reason"]).to_pylist()
        outcomes = [RowError(**row) if row["status"] else next(values) for row in listed]
        failures = [outcome for outcome in outcomes if isinstance(outcome, RowError)]
        outages = [error for error in failures if error.status == "unavailable" and OF_THIS_FILE not in error.depends]
        if outages:
            raise UnfinishedError(outages[0].reason)
        if len(failures) == len(outcomes):
            raise UsageError(f"No image of {self.source} can be used. {failures[0].reason}")
        if failures:
            log.warning(f"{counted(len(failures), 'image is', 'images are')} left out. The first: {failures[0].reason}")
        self.left_out.update(error.status for error in failures)
        return [None if isinstance(outcome, RowError) else outcome for outcome in outcomes]


def _blocks(sampler: Sampler, image: Opened, row: int) -> Array:
    return sampler(Picture(image.pixels()), row)


def _nferm_features(image: Opened, row: int) -> Array:
    return nferm.features(Picture(image.pixels()))


def _photo_features(metric: Photo, image: Opened, row: int) -> Array:
    return metric.features(Picture(image.pixels(metric.info.view)))
