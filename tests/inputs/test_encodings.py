"""Tables and job files that were saved in a code page."""

import pytest

import iqa_dask
from tests.support.pictures import crop, save

NAMES = {
    "cp1251": "Фото кота",
    "gbk": "照片",
    "cp932": "表示ソフト",
    "cp949": "사진",
    "cp1252": "café",
    "cp1250": "Łódź",
}


def rows(cli, *arguments):
    cli("score", *arguments, "--metrics", "free_energy", "--out", "out")
    return iqa_dask.open_results("out")


@pytest.mark.parametrize("encoding", NAMES)
@pytest.mark.slow
def test_the_files_that_a_table_or_job_names_settle_its_encoding(encoding, tmp_path, cli):
    name = NAMES[encoding]
    save(tmp_path / name / f"{name}.png", crop(0, 32, 32))
    (tmp_path / "list.csv").write_bytes(f"image;remark\r\n{name}\\{name}.png;{name}\r\n".encode(encoding))
    results = rows(cli, "list.csv")
    assert [results[column].item() for column in ("status", "remark")] == ["ok", name]
    (tmp_path / "job.toml").write_bytes(f'command = "score"\nsource = "{name}"\nout = "new"\n'.encode(encoding))
    assert cli("run", "job.toml", "--dry-run", "--json").json["images"] == 1


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "cp932", "cp949"])
@pytest.mark.slow
def test_where_they_do_not_the_flag_is_asked_for(encoding, tmp_path, cli):
    name = NAMES[encoding]
    save(tmp_path / "a.png", crop(0, 32, 32))
    (tmp_path / "list.txt").write_bytes(f"a.png\n{name}.png\n".encode(encoding))
    assert "--encoding" in cli.refusal("score", "list.txt", "--out", "out")
    assert rows(cli, "list.txt", "--encoding", encoding).image.values.tolist() == ["a.png", f"{name}.png"]
    (tmp_path / "job.toml").write_bytes(f'command = "score"\nsource = "a.png"\nout = "{name}"\n'.encode(encoding))
    assert "--encoding" in cli.refusal("run", "job.toml")
    cli("run", "job.toml", "--encoding", encoding, "--dry-run")


def test_two_readings_that_both_name_files_are_refused(tmp_path, cli):
    for encoding in ("cp1251", "cp1252"):
        save(tmp_path / b"\xe4\xe0.png".decode(encoding), crop(0, 32, 32))
    (tmp_path / "list.txt").write_bytes(b"\xe4\xe0.png")
    assert "cp1252 or as cp1251" in cli.refusal("score", "list.txt", "--out", "out")


@pytest.mark.slow
def test_a_name_far_down_a_long_table_settles_it_too(tmp_path, cli):
    for name in ("a.png", "кот.png"):
        save(tmp_path / name, crop(0, 32, 32))
    (tmp_path / "list.txt").write_bytes(("a.png\n" * 90_000 + "кот.png").encode("cp1251"))
    found = cli("score", "list.txt", "--out", "out", "--dry-run", "--json").json
    assert found["bytes"] == 90_001 * (tmp_path / "a.png").stat().st_size


def test_other_columns_are_not_garbled_quietly(tmp_path, cli):
    save(tmp_path / "a.png", crop(0, 32, 32))
    (tmp_path / "list.csv").write_bytes("image,remark\na.png,хорошо\n".encode("cp1251"))
    assert "--encoding" in cli("score", "list.csv", "--out", "out", "--dry-run").err
    assert "not known" in cli.refusal("score", "list.csv", "--out", "out", "--encoding", "klingon")


def test_opinions_are_settled_by_the_names_that_were_scored(tmp_path):
    (tmp_path / "scores.csv").write_text("image,mine\n" + "".join(f"кот{n}.png,{n}\n" for n in range(9)))
    (tmp_path / "mos.csv").write_bytes(
        ("image,mos\n" + "".join(f"кот{n}.png,{n * n}\n" for n in range(9))).encode("cp1251")
    )
    found = iqa_dask.evaluate(tmp_path / "scores.csv", opinions=tmp_path / "mos.csv", bootstrap=0)["metrics"]["mine"]
    assert (found["n"], found["srcc"]) == (9, pytest.approx(1))
