"""How rows are cut into tasks, and how a task reads its files."""

import hashlib
import threading
from collections import Counter
from itertools import islice

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqa_dask.corpus.corpus import File, Reader
from iqa_dask.engine import fetcher
from iqa_dask.engine.batches import MAX_BYTES, MAX_SECONDS, Batches, Pace
from iqa_dask.errors import RowError
from iqa_dask.storage.base import MissingError, OutageError
from iqa_dask.tables import TEXT


def batches(sizes, references=None, cost=100, threads=2, most_rows=2000):
    columns = {"image": pa.array(["a.jpg"] * len(sizes), TEXT), "image_size": sizes, "reference_size": [0] * len(sizes)}
    columns["reference_path"] = pa.array(references or [None] * len(sizes), TEXT)
    cut = Batches(pa.table(columns), Reader(), cost)
    return [cut.order[stretch].tolist() for stretch in cut.cut(lambda: threads, most_rows)]


@given(st.lists(st.tuples(st.integers(0, 10**8), st.sampled_from([None, "m", "n"])), min_size=1), st.integers(1, 9))
def test_every_row_is_in_exactly_one_batch(rows, most_rows):
    cut = batches(*map(list, zip(*rows, strict=True)), most_rows=most_rows)
    assert sorted(row for batch in cut for row in batch) == list(range(len(rows)))
    assert all(0 < len(batch) <= most_rows for batch in cut)


def test_batches_take_a_few_seconds_and_shrink_towards_the_end():
    lengths = [len(batch) for batch in batches([200_000] * 2000)]  # a tenth of a second each
    assert lengths[0] == pytest.approx(MAX_SECONDS / 0.109, abs=1)
    assert lengths == sorted(lengths, reverse=True)
    assert lengths[-1] <= 2


def test_the_largest_go_first_and_bytes_are_bounded():
    assert batches([10, 10**7, 10**5])[0] == [1]
    assert max(map(len, batches([MAX_BYTES // 4] * 99, cost=-7.99))) == 4


def test_copies_of_one_reference_stay_together():
    references = [f"m{row % 50}" for row in range(200)]
    cut = batches([50_000] * 200, references)
    assert len(cut) > 5
    assert set(Counter(name for batch in cut for name in {references[row] for row in batch}).values()) == {1}


class Scripted(Reader):
    def __init__(self, **faults):
        self.faults, self.reads, self._lock = faults, Counter(), threading.Lock()

    def session(self, files):
        return self.read

    def read(self, file):
        with self._lock:
            self.reads[file.path] += 1
        if file.path[0] in self.faults:
            raise self.faults[file.path[0]]
        return file.path.encode()


def files(*names, size=1):
    return [File(name, size, 0, 0, "image") for name in names]


def test_a_file_is_read_once_however_often_it_is_used():
    reader, wanted = Scripted(), files("m", "a", "m", "b", "m")
    with fetcher.Fetcher(reader, wanted) as reading:
        for file in wanted:
            assert reading.get(file) == (file.path.encode(), hashlib.sha256(file.path.encode()).digest())
            reading.done(file)
    assert reader.reads == {"m": 1, "a": 1, "b": 1}


def test_reading_ahead_is_bounded_by_bytes():
    reader, wanted = Scripted(), files(*"abcdefgh", size=10**9)
    with fetcher.Fetcher(reader, wanted) as reading:
        for place, file in enumerate(wanted):
            reading.get(file)
            assert len(reader.reads) <= place + 2
            reading.done(file)


def test_an_absent_file_and_an_outage_are_told_apart():
    reader = Scripted(a=MissingError("Gone."), b=OutageError("Down."))
    with fetcher.Fetcher(reader, wanted := files("a", "b", "c")) as reading:
        for file, status in zip(wanted, ("missing", "unavailable"), strict=False):
            with pytest.raises(RowError) as caught:
                reading.get(file)
            assert (caught.value.status, caught.value.depends) == (status, "once")
        assert reading.get(wanted[2]).data == b"c"


def test_a_lasting_outage_ends_the_reading(monkeypatch):
    monkeypatch.setattr(fetcher, "_GIVE_UP_AFTER", 0)
    reader, wanted = Scripted(f=OutageError("Down.")), files(*(f"f{number}" for number in np.arange(200)))
    with fetcher.Fetcher(reader, wanted) as reading:
        for file in wanted:
            with pytest.raises(RowError, match="Down"):
                reading.get(file)
    assert len(reader.reads) < 40


def test_batches_start_small_follow_measured_time_and_grow_with_the_cluster():
    columns = {"image": pa.array(["a.jpg"] * 60_000, TEXT), "image_size": [1000] * 60_000}
    columns |= {"reference_size": [0] * 60_000, "reference_path": pa.nulls(60_000, TEXT)}
    cut = Batches(pa.table(columns), Reader(), cost=50, rows_after=10**8)
    for threads, seconds in ((2, 4), (1000, 25)):
        pace, lengths = Pace(is_guess_good=False), []
        for span in islice(cut.cut(lambda threads=threads: threads, 2000, pace), 12):
            lengths.append(span.stop - span.start)
            pace.observe(cut.seconds_of(span), 0.1 * lengths[-1])
        assert (lengths[0], lengths[-1]) == (1, pytest.approx(seconds / 0.1, abs=1))
