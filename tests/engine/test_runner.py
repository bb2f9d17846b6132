"""A bad item costs only itself, whatever kind of work it is part of."""

import json
import os
import signal
import time
from pathlib import Path

import pytest

import iqa_dask
from iqa_dask.engine.calls import Call
from iqa_dask.engine.runner import Runner
from iqa_dask.errors import RowError
from iqa_dask.options.shared import ClusterOptions
from tests.audits.archives import findings
from tests.support.commands import SABOTAGE, finish, start
from tests.support.faulty_code import raising
from tests.support.pictures import column, crop, encoded, save, scaled


def outcomes_of(runner, words, **keywords):
    def act(word):  # a closure, which is sent to the workers whole
        if word == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if word in ("hang", "slow"):
            time.sleep(3600 if word == "hang" else 3)
        if word in ("raise", "memory", "misuse"):
            raise {"raise": KeyError, "memory": MemoryError, "misuse": iqa_dask.UsageError}[word](word)
        return word.upper()

    found = {}
    runner.map("Trying it", act, [[Call(word, (word,)) for word in words]], found.__setitem__, **keywords)
    return {word: (one.status, one.reason) if isinstance(one, RowError) else one for word, one in found.items()}


def test_an_error_costs_its_item_and_progress_reaches_the_end(client):
    shown = []
    with Runner(ClusterOptions(client=client, progress=lambda done, total: shown.append((done, total)))) as runner:
        found = outcomes_of(runner, ["a", "raise", "memory", "b"], progress=runner.progress(4))
        with pytest.raises(iqa_dask.UsageError, match="misuse"):  # which is no item's fault
            outcomes_of(runner, ["a", "misuse"])
    assert (found["a"], found["b"], found["memory"][0], shown) == ("A", "B", "too_large", [(0, 4), (4, 4)])
    assert found["raise"] == ("crashed", "The worker failed on it with KeyError('raise'); please report it.")


@pytest.mark.slow
def test_a_death_and_a_hang_cost_their_items_and_untimed_work_may_take_long():
    with Runner(ClusterOptions(workers=2, timeout=1)) as runner:
        assert outcomes_of(runner, ["slow"], is_timed=False) == {"slow": "SLOW"}
        found = outcomes_of(runner, ["a", "kill", "hang", "b"])
    assert (found["a"], found["b"], found["kill"][0]) == ("A", "B", "crashed")
    assert found["hang"] == ("crashed", "Trying it ran past 1 s or ended its worker; raise --timeout.")


@pytest.fixture
def archive(tmp_path):
    """Two photographs, each with a smaller copy. The first has a mark by which a fault can find it."""

    def write(mark):
        for number, name in enumerate("ab"):
            save(tmp_path / f"archive/{name}-small.jpg", scaled(crop(number), 128, 118), quality=60)
            (tmp_path / f"archive/{name}.png").write_bytes(encoded(crop(number)) + (mark if name == "a" else b""))
        return ["audit", tmp_path / "archive", "--out", tmp_path / "audits", "--json"]

    return write


@pytest.mark.slow
def test_an_error_in_comparing_copies_or_drawing_costs_a_note_and_the_next_audit_tries_again(archive, cli, client):
    command = archive(b"BAD")
    with raising(client, b"BAD", inside=("compare_cluster", "draw_pictures")):
        told = cli(*command).err
    assert "2 files may be copies of each other, but could not be compared" in told
    assert "1 image has no picture in the report. a.png: The worker failed on it with RuntimeError" in told
    assert list(findings(Path("audits"))["near_duplicate"]) == ["b-small.jpg"]
    assert "no picture" in Path("audits/latest/report.html").read_text()
    assert cli(*command).json["counts"]["near_duplicate"] == 2
    assert "no picture" not in Path("audits/latest/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mark", "words", "copies"),
    [(b"KILL IN COPIES", "Comparing it ended its worker", 1), (b"HANG IN REPORT", "Drawing it ran past 6 s", 2)],
)
def test_an_audit_outlives_a_worker_that_dies_or_hangs_after_scoring(mark, words, copies, archive):
    flags = ["--workers", 2, "--timeout", 6 if b"HANG" in mark else 600, "--set", "photo.network=false"]
    result = finish(start(*archive(mark), *flags, **SABOTAGE))
    assert words in result.err
    assert json.loads(result.out)["counts"].items() >= {"ok": 4, "near_duplicate": copies}.items()


@pytest.mark.slow
def test_an_error_of_any_kind_is_a_row_in_scoring_and_left_out_of_training(archive, tmp_path, client):
    archive(b"BAD")
    job = {"metrics": "free_energy", "out": tmp_path / "out", "client": client}
    with raising(client, b"BAD", inside=("score_batch", "run_calls")):
        results = iqa_dask.score(tmp_path / "archive", **job)
        card = iqa_dask.train("sss", tmp_path / "archive", out=tmp_path / "atoms.npz", blocks=400, client=client)
    assert [name for name, status in column(results, "status").items() if status != "ok"] == ["a.png"]
    assert (card["images"], card["left_out"]) == (3, {"crashed": 1})
    assert set(iqa_dask.score(tmp_path / "archive", **job).status.values) == {"ok"}


@pytest.mark.slow
@pytest.mark.parametrize(("stalling", "statuses"), [(1, {"ok"}), (2, {"ok", "unavailable"})])
def test_a_read_that_never_ends_is_made_on_another_worker_and_then_given_up(stalling, statuses, archive, client):
    def install():
        from iqa_dask.engine import fetcher
        from iqa_dask.storage.local import LocalStore

        def read(store, path, part=None):
            time.sleep(30 * path.endswith("a.png"))
            return real(store, path, part)

        real, _ = fetcher.before = LocalStore.read, fetcher.read_patience
        LocalStore.read, fetcher.read_patience = read, lambda: 1

    def remove():
        from iqa_dask.engine import fetcher
        from iqa_dask.storage.local import LocalStore

        LocalStore.read, fetcher.read_patience = fetcher.before

    workers = list(client.nthreads())[:stalling]
    client.run(install, workers=workers)
    try:
        results = iqa_dask.score(archive(b"")[1], metrics="free_energy", client=client)
    finally:
        client.run(remove, workers=workers)
    assert set(results.status.values) == statuses
    assert list(results.status.values).count("ok") >= 3
