"""The summary, the CSV, `list` and the report tell the same story, and the report needs no job."""

import json
import shutil
from collections import Counter
from pathlib import Path

import pytest

import iqa_dask
from iqa_dask.audits.findings import FINDINGS
from iqa_dask.audits.history import History
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.database.connection import open_database
from iqa_dask.reports.report import Report
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location
from tests.audits.archives import findings, rot, write
from tests.support.pictures import crop, pairing

AUDITS = Path("audits")


def counts_everywhere(cli, names):
    """The counts of some findings, once they are known to be the same in every place."""
    counts = json.loads((AUDITS / "latest/summary.json").read_text())["counts"]
    in_csv = Counter({name: len(rows) for name, rows in findings(AUDITS).items()})
    assert {one.name: counts[one.name] for one in FINDINGS} == {one.name: in_csv[one.name] for one in FINDINGS}
    for name in names:
        assert len(cli("list", AUDITS, "--finding", name).out.splitlines()) == counts[name], name
    return [counts[name] for name in names]


@pytest.mark.slow
def test_accept_ends_a_finding_everywhere_at_once(tmp_path, cli, quickly):
    files = [write(tmp_path / f"archive/{2020 + number // 3}/{number}.bmp", number) for number in range(6)]
    command = ["audit", "archive", "--out", AUDITS, "--verify", 1, "--fail-on", "corrupted>0"]
    cli(*command)
    rot(files[0])
    rot(files[1])
    shutil.rmtree("archive/2021")
    run = cli(*command, "--json", code=3).json["run"]
    names, page = ["corrupted", "newly_corrupted", "vanished"], AUDITS / "latest/report.html"
    assert counts_everywhere(cli, names) == [2, 2, 1]

    cli("accept", AUDITS, "2020/0.bmp")
    assert counts_everywhere(cli, names) == [1, 1, 1]
    assert cli("list", AUDITS, "--finding", "corrupted").out == f"{files[1]}\n"
    assert all(words in page.read_text() for words in ("1 file is corrupted", "corrupted&gt;0: 1 of 3", "folder has"))

    cli("accept", AUDITS, "--all")
    assert counts_everywhere(cli, names) == [0, 0, 0]
    assert not any(words in page.read_text() for words in ("is corrupted", "Past the limit", "folder has"))
    assert json.loads((AUDITS / "runs" / run / "summary.json").read_text())["counts"]["corrupted"] == 2
    cli(*command)


def made_again(out):
    folder = ResultsFolder(Location.of(out))
    history = History(folder.location)
    with open_database() as database:
        audit = (summary := history.previous()) and StoredAudit.load(database, history, summary)
        return Report.load(database, folder, audit).render(folder.thumbnails, folder.location)


@pytest.mark.slow
def test_reports_are_made_again_without_the_images(pairs, cli, client):
    cli("score", *pairing(pairs), "--metrics", "psnr,ssim", "--out", "scores", "--report", "scores.html")
    shutil.copy("copies/a_q80.jpg", "copies/twin.jpg")
    Path("copies/empty.jpg").touch()
    iqa_dask.audit("copies", out=AUDITS, report="audit.html", client=client)
    for folder in ("copies", "masters"):
        shutil.rmtree(folder)
    assert made_again("scores") == Path("scores.html").read_bytes()
    assert made_again(AUDITS) == Path("audit.html").read_bytes() == (AUDITS / "latest/report.html").read_bytes()
    assert (b"Exact copy" in made_again(AUDITS), b"no picture" in made_again(AUDITS)) == (True, False)


@pytest.mark.slow
def test_large_pixel_arrays_get_the_hash_that_small_ones_do(tmp_path, cli, quickly):
    import numpy as np
    import zarr

    pictures = [np.kron(crop(number, 150, 150), np.ones((4, 4, 1), np.uint8)) for number in (0, 1)]
    stack = np.stack([*pictures, pictures[0] // 2 * 2])
    zarr.create_group("stack.zarr").create_array("distorted", data=stack, chunks=(1, 200, 600, 3))
    hashes = []
    for out, tile_above in (("whole", 10**7), ("tiled", 10**5)):
        cli("audit", "stack.zarr", "--out", out, "--tile-above", tile_above)
        with open_database() as database:
            rows = ResultsFolder(Location.of(out)).rows(database)
            hashes.append(rows.take([0, 1, 2], "perceptual_hash").column(0).to_pylist())
    assert hashes[0] == hashes[1]
    assert [len(one) for one in hashes[0]] == [66] * 3
