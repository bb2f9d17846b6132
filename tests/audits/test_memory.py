"""Findings stand until they are cured, and what was not seen is not forgotten."""

import errno
import json
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

import iqa_dask
from tests.audits.archives import findings, overwrite, rot, write
from tests.support.faulty_disk import failing
from tests.support.pictures import column

AUDITS = Path("audits")


@pytest.fixture
def audit(tmp_path, cli, quickly):
    for number in range(8):
        write(tmp_path / f"archive/{2020 + number // 4}/{number}.bmp", number)

    def run(*flags, source="archive", code=0):
        result = cli("audit", source, "--out", "audits", *flags, code=code)
        counts = json.loads((AUDITS / "latest/summary.json").read_text())["counts"]
        return {name: count for name, count in counts.items() if count and name not in ("ok", "total")}, result

    run()
    return run


def test_a_baseline_is_no_finding(audit):
    assert not findings(AUDITS)


@pytest.mark.slow
def test_corruption_stands_until_the_content_is_back_and_names_an_intact_copy(audit):
    file = Path("archive/2020/0.bmp")
    shutil.copy(file, "archive/twin.bmp")
    audit()
    good = rot(file)
    assert audit("--verify", 1, "--fail-on", "newly_corrupted>0", code=3)[0]["corrupted"] == 1
    counts, result = audit("--fail-on", "newly_corrupted>0")
    assert (counts, "1 file is corrupted" in result.out) == ({"corrupted": 1, "conflicting": 2}, True)
    finding = findings(AUDITS)["corrupted"]["2020/0.bmp"]
    assert ("twin.bmp" in finding["detail"], finding["since"]) == (True, datetime.now(UTC).date().isoformat())
    audit("--fail-on", "corrupted>0", "--include", "2021", code=3)
    overwrite(file, good)
    assert audit("--fail-on", "corrupted>0")[0] == {"restored": 1, "duplicate": 1}


@pytest.mark.slow
def test_accepting_ends_it(audit, cli):
    for name in ("2020/0.bmp", "2021/5.bmp"):
        rot(Path("archive", name))
    audit("--verify", 1)
    assert "knows no" in cli.refusal("accept", "audits", "2020/typo.bmp")
    assert "--all" in cli.refusal("accept", "audits")
    assert cli("accept", "audits", "2020/0.bmp", "--json").json == {"accepted": 1, "forgotten": 0}
    assert audit("--verify", 1)[0] == {"verified": 8, "corrupted": 1}
    cli("accept", "audits", "--all")
    assert audit()[0] == {}


@pytest.mark.slow
def test_a_damaged_file_names_its_intact_copy_and_its_repair_is_no_corruption(audit):
    file = Path("archive/2020/0.bmp")
    shutil.copy(file, "archive/twin.bmp")
    Path("archive/always.bmp").write_bytes(bytes(file.stat().st_size))
    audit()
    file.write_bytes(file.read_bytes()[:99])
    audit()
    overwrite(Path("archive/always.bmp"), write(Path("spare.bmp"), 99).read_bytes())
    assert audit("--verify", 1)[0] == {"verified": 10, "damaged": 1, "changed": 1}
    assert "twin.bmp is an intact copy" in findings(AUDITS)["damaged"]["2020/0.bmp"]["detail"]


@pytest.mark.slow
def test_a_corrupted_master_is_a_finding(tmp_path, cli):
    for number in range(2):
        for side in ("masters", "copies"):
            write(tmp_path / f"{side}/{number}.bmp", number)
    command = ["audit", "copies", "--reference", "masters", "--metrics", "psnr", "--out", "audits", "--json"]
    cli(*command)
    good = rot(tmp_path / "masters/1.bmp")
    assert [cli(*command, *flags).json["counts"]["corrupted"] for flags in (["--verify", 1], [])] == [1, 1]
    assert "master" in findings(AUDITS)["corrupted"]["1.bmp"]["detail"]
    overwrite(tmp_path / "masters/1.bmp", good)
    assert cli(*command).json["counts"]["corrupted"] == 0


@pytest.mark.slow
def test_a_narrow_run_keeps_the_baseline_of_the_rest(audit):
    assert audit("--include", "2020")[0] == audit(source="archive/*0/*.bmp")[0] == {}
    rot(Path("archive/2021/5.bmp"))
    assert audit("--verify", 1)[0] == {"verified": 8, "corrupted": 1, "newly_corrupted": 1, "changed": 1}


@pytest.mark.slow
def test_a_folder_that_vanishes_is_told_first_and_is_compared_when_it_returns(audit):
    Path("archive/2021").rename("away")
    Path("archive/2021").mkdir()
    for removed in ({"removed": 4, "lost": 4}, {}):
        counts, result = audit()
        assert (counts, "1 folder has vanished" in result.out.splitlines()[1]) == ({"vanished": 1} | removed, True)
    rot(Path("away/5.bmp"))
    Path("away").replace("archive/2021")
    assert audit("--verify", 1)[0] == {"verified": 8, "returned": 4, "corrupted": 1, "newly_corrupted": 1, "changed": 1}


@pytest.mark.slow
def test_what_has_gone_is_forgotten_with_its_history_or_when_accepted(audit, cli):
    shutil.rmtree("archive/2021")
    Path("archive/2020/0.bmp").unlink()
    assert "Most of the archive has vanished: 5 of 8" in audit("--keep", 2)[1].out.splitlines()[1]
    assert [audit("--keep", 2)[0] for _ in range(2)] == [{"vanished": 1}, {}]
    write(Path("archive/a.bmp"), 50)
    shutil.rmtree("archive/2020")
    audit()
    assert cli("accept", "audits", "2020/", "--json").json["forgotten"] == 3
    assert audit()[0] == {}


@pytest.mark.slow
def test_an_archive_at_another_path_keeps_its_scores_and_history(audit):
    Path("archive").rename("mounted")
    assert audit(source="mounted")[0] == {}
    shutil.copytree("mounted", "copy")
    rot(Path("copy/2021/5.bmp"))
    assert audit(source="copy")[0] == {"scored": 1, "corrupted": 1, "newly_corrupted": 1, "changed": 1}


@pytest.mark.parametrize("is_gone", [False, True])
def test_different_files_with_one_name_size_and_date_never_share_a_score(is_gone, tmp_path, client):
    for number, folder in enumerate(("first", "second")):
        file = write(tmp_path / folder / "a.bmp", number)
        os.utime(file, (0, 0))
        results = iqa_dask.score(file.parent, metrics="free_energy", out=tmp_path / "out", client=client)
        assert column(results, "free_energy") == {"a.bmp": iqa_dask.free_energy(file)}
        if is_gone:
            shutil.rmtree(file.parent)


@pytest.mark.slow
def test_a_bucket_under_another_url_costs_no_read(audit, bucket, proxy):
    for prefix in ("one/", "two/"):
        bucket.upload("archive", prefix)
    audit(source=bucket / "one")
    assert audit("--source-option", f"endpoint={proxy.endpoint}", source=bucket / "two")[0] == {}
    assert not proxy.gets(".bmp")


@pytest.mark.slow
def test_a_file_with_a_lasting_error_stands_and_blocks_nothing(audit, client, cli):
    write(Path("archive/new.bmp"), 20)
    with failing(client, {"/0.bmp": errno.EIO, "/new.bmp": errno.EIO}):
        counts = audit("--verify", 1)[0]
        assert [counts[name] for name in ("verified", "unreadable", "newly_unreadable")] == [7, 2, 2]
        counts = audit("--verify", 0.25, "--fail-on", "unreadable>0", code=3)[0]
        assert [counts.get(name) for name in ("verified", "unreadable", "newly_unreadable")] == [2, 2, None]
        assert "Input/output error" in findings(AUDITS)["unreadable"]["2020/0.bmp"]["detail"]
        status = cli("status", AUDITS, "--json").json
        assert (status["finished"], status["counts"]["unavailable"]) == (True, 1)
    counts, result = audit()
    assert counts == {"scored": 1}
    assert "least recently verified file was read less than a day ago" in result.out


@pytest.mark.slow
def test_a_disk_that_fails_on_every_file_is_an_outage_even_when_only_verifying(audit, client):
    with failing(client, {".bmp": errno.EIO}):
        for _ in range(2):
            assert "not finished" in audit("--verify", 0.25, code=1)[1].err


@pytest.mark.slow
def test_the_status_after_an_outage_is_not_finished(audit, client, cli):
    for number in range(20, 32):
        write(Path(f"archive/new-{number}.bmp"), number)
    with failing(client, {".bmp": errno.EIO}):
        audit(code=1)
    assert not cli("status", AUDITS, "--json").json["finished"]


@pytest.mark.slow
def test_a_link_to_a_disk_that_is_away_removes_nothing(audit):
    Path("archive/2021").rename("disk")
    Path("archive/2021").symlink_to("../disk")
    assert audit()[0] == {}
    Path("disk").rename("away")
    assert "2021/: It cannot be reached" in audit(code=1)[1].err
    Path("away").rename("disk")
    assert audit()[0] == {}


@pytest.mark.slow
def test_an_audit_that_has_lost_its_memory_gives_no_all_clear(tmp_path, cli, quickly):
    file, command = write(tmp_path / "archive/a.bmp", 0), ["audit", "archive", "--out", "audits", "--verify", 1]
    cli(*command)
    rot(file)
    next(tmp_path.glob("audits/runs/*/files.parquet")).unlink()
    assert "remembered is lost" in cli(*command, "--fail-on", "corrupted>0", code=1).err
    cli(*command)
