"""What keeps the driver small: the database, its scratch folder, and the upkeep of the journal."""

import json
import os
import signal
import subprocess
import sys
import threading

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import iqa_dask
from iqa_dask.commands import score
from iqa_dask.database.connection import SLICE_ROWS, memory_in_bytes, open_database, read_all
from iqa_dask.job import prepare
from iqa_dask.results import ledger
from iqa_dask.results.journal import Journal
from iqa_dask.results.records import as_table
from iqa_dask.storage import s3
from iqa_dask.storage.location import Location
from tests.driver.journals import record
from tests.support.commands import ROOT
from tests.support.pictures import column, crop, encoded, save


def test_the_journal_stays_small_and_whole_while_it_is_rolled_up(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "OBJECTS_PER_ROLL_UP", 5)
    journal, most = Journal(Location.of(tmp_path)), 0
    with open_database() as database:
        writer = ledger.Ledger(database, journal, is_writer=True)
        for number in range(160):
            records = as_table([record("a1", checked=2 * number + offset) for offset in range(2)])
            writer.add(records, journal.append(records))
            most = max(most, len(journal.folder.names()))
        assert most < 16
        assert sorted(read_all(ledger.Ledger(database, journal).records)["checked"].to_pylist()) == list(range(320))


def test_a_reader_misses_nothing_while_objects_are_replaced(tmp_path):
    journal = Journal(Location.of(tmp_path))
    parts = [as_table([record("a1", checked=number)]) for number in range(200)]
    names, seen = list(map(journal.append, parts)), set()
    for _, records in journal.read(tmp_path, is_writer=False):
        if not seen:
            journal.append(pa.concat_tables(parts))
            journal.folder.delete_all(names)
        seen.update(records["checked"].to_pylist())
    assert seen == set(range(200))


def test_large_objects_go_up_in_parts_and_many_are_deleted_in_one_request(bucket, proxy, tmp_path, monkeypatch):
    monkeypatch.setattr(s3, "PART", 5 << 20)
    (tmp_path / "large").write_bytes(data := np.random.default_rng(0).bytes(11 << 20))
    folder = Location.of(bucket / "out", proxy.options)
    (folder / "large").upload(tmp_path / "large")
    with (folder / "large").opened(tmp_path) as stream:
        assert stream.read() == data
    assert sum("partNumber" in request.query for request in proxy.requests) == 3
    folder.write_all({str(number): b"x" for number in range(30)})
    proxy.requests.clear()
    folder.delete_all(["large", *map(str, range(30))])
    assert (len(proxy.requests), folder.names()) == (1, [])


@pytest.mark.slow
def test_scoring_begins_before_the_listing_ends(bucket, proxy, client, monkeypatch):
    monkeypatch.setattr(prepare, "_LISTING_PATIENCE", 0.1)
    monkeypatch.setattr("iqa_dask.corpus.listing._ROWS_PER_APPEND", 1)
    bucket.files.pipe({bucket / f"in/m{number}.xmp": b"x" for number in range(1000)})
    for name in "az":
        bucket.write(f"in/{name}.png", encoded(crop(ord(name), 24, 24)))
    has_read = threading.Event()

    def script(request):
        if request.method == "GET" and request.path.endswith("a.png"):
            has_read.set()
        if "continuation-token" in request.query:
            assert has_read.wait(60)

    proxy.script = script
    summary = iqa_dask.audit(bucket / "in", out=bucket / "out", source_options=proxy.options, client=client)
    assert (summary["counts"]["ok"], summary["counts"]["scored"]) == (2, 2)
    order = [
        request.path[-5:] for request in proxy.requests if request.method == "GET" and request.path.endswith(".png")
    ]
    assert order[:2] == ["a.png", "z.png"]


@pytest.mark.slow
def test_rows_keep_their_order_and_columns_across_slices(tmp_path, cli, monkeypatch):
    for number in range(3):
        save(tmp_path / f"{number}.png", crop(number, 24, 24))
    count = 2 * SLICE_ROWS + 5
    lines = [
        f"{row % 3}.png,{row},{row if row < SLICE_ROWS else ''},{row if row < count - 1 else 'x'}"
        for row in range(count)
    ]
    (tmp_path / "list.csv").write_text("\n".join(['image,place,"\'); DROP TABLE x; --",late_text', *lines]))
    cli("score", "list.csv", "--metrics", "free_energy", "--out", "out", "--driver-memory", "150MB")
    monkeypatch.setattr(score, "_MAX_ROWS_IN_MEMORY", SLICE_ROWS)
    lazy = iqa_dask.score("list.csv", metrics="free_energy", out="out")
    for results in (iqa_dask.open_results("out"), lazy):
        assert results.place.values.tolist() == list(range(count))
        assert results.free_energy.values.tolist() == (list(column(results, "free_energy").values()) * count)[:count]
        assert (np.isnan(results["'); DROP TABLE x; --"].values).sum(), results.late_text.values[0]) == (
            SLICE_ROWS + 5,
            "0",
        )
    assert len(cli("export", "out", "--to", "-").out.splitlines()) == count + 1


def test_the_database_reaches_neither_files_nor_extensions():
    with open_database() as database:
        for sql in (f"FROM read_text('{__file__}')", "LOAD httpfs"):
            with pytest.raises(duckdb.PermissionException):
                database.execute(sql)


def test_a_signal_stops_a_long_query():
    def stop(number, frame):
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGUSR1, stop)
    try:
        with open_database() as database, pytest.raises(KeyboardInterrupt):
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGUSR1)).start()
            database.fetch_value("SELECT sum(hash(range)) FROM range(10000000000)")
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_sizes_as_people_write_them(cli):
    assert [memory_in_bytes(size) for size in ("2GB", "512 MiB", "1.5g", 10**9)] == [2e9, 2**29, 1.5e9, 1e9]
    assert "--driver-memory" in cli.refusal("score", ".", "--out", "out", "--driver-memory", "512")


def python(script, *arguments):
    return subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True, check=False
    )


def test_the_scratch_of_a_killed_run_is_removed_by_the_next_and_that_of_a_live_one_is_not(tmp_path):
    dying = """
import os, sys
from iqa_dask.database.scratch import scratch_folder
with scratch_folder(sys.argv[1]):
    os.kill(os.getpid(), 9)
"""
    with open_database(tmp_path) as live:
        python(dying, tmp_path)
        assert len(list(tmp_path.iterdir())) == 2
        with open_database(tmp_path) as following:
            assert set(tmp_path.iterdir()) == {live.folder, following.folder}
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_full_scratch_disk_is_one_sentence(tmp_path):
    spilling = """
import resource, sys
from iqa_dask.errors import IqaError
from iqa_dask.database.connection import open_database
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
spill = lambda: database.create_table_as("t", "SELECT hash(range) FROM range(30000000)")
for fill in (spill, lambda: database.new_file().write_bytes(bytes(9999))):
    try:
        with open_database(sys.argv[1], "100MB") as database:
            fill()
    except IqaError as error:
        print(error.exit_code, error)
"""
    told = python(spilling, tmp_path)
    assert told.stdout.count(f"1 The scratch folder {tmp_path} is full; free some space") == 2, told.stderr


@pytest.mark.slow
def test_kills_at_random_moments_lose_and_double_no_row():
    done = subprocess.run(
        [sys.executable, "-m", "tests.support.kills", "8"], cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    told = json.loads(done.stdout)
    assert (sum(told["kills"].values()), told["scratch"]) == (8, [])
