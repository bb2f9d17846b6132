"""Tar, zip and Parquet shards as sources."""

import bz2
import csv
import io
import lzma
import tarfile
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import iqa_dask
from tests.audits.archives import overwrite, rot
from tests.support.pictures import column, crop, encoded, save
from tests.support.shards import write_parquet, write_tar

MASTERS = [encoded(crop(number, 64, 80)) for number in range(6)]
COPIES = [encoded(crop(number, 64, 80), "JPEG", quality=30) for number in range(6)]
SAMPLES = [
    {"__key__": f"{number:04}", "jpg": data, "txt": f"picture {number}", "json": {"mos": number, "url": f"u{number}"}}
    for number, data in enumerate(COPIES)
]


def write_zip(file, can_seek=True):
    class Pipe(io.BytesIO):
        def seek(self, *where):
            raise OSError

    with zipfile.ZipFile(out := io.BytesIO() if can_seek else Pipe(), "w", zipfile.ZIP_DEFLATED) as archive:
        for number, data in enumerate(COPIES):
            archive.writestr(f"Takeout/{number}.jpg", data)
            archive.writestr(f"Takeout/{number}.jpg.json", f'{{"mos": {number}}}')
    file.write_bytes(out.getvalue())
    return file


WRITERS = {
    "a.tar": lambda file: write_tar(file, SAMPLES),
    "a.tar.gz": lambda file: write_tar(file, SAMPLES),
    "a.zip": write_zip,
    "piped.zip": lambda file: write_zip(file, can_seek=False),
    "a.parquet": lambda file: write_parquet(file, {"image": COPIES}, mos=list(range(6))),
    "bytes.parquet": lambda file: pq.write_table(pa.table({"jpg": COPIES, "mos": range(6)}), file, row_group_size=2),
}


@pytest.fixture
def score(client, tmp_path):
    return lambda source, metrics="free_energy", **more: iqa_dask.score(source, metrics=metrics, client=client, **more)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("where", ["disk", pytest.param("S3", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_members_score_as_loose_files_do_also_when_read_by_their_index(name, where, score, tmp_path, request):
    WRITERS[name](file := tmp_path / name)
    source = file if where == "disk" else request.getfixturevalue("bucket").upload(tmp_path) / name
    results = score(source, carry="mos", out=tmp_path / "out")
    assert results.free_energy.values.tolist() == list(map(iqa_dask.free_energy, COPIES))
    assert (results.bytes.values.tolist(), results.opinion.values.tolist()) == (list(map(len, COPIES)), list(range(6)))
    assert results.image.values[1] in (f"{name}::0001.jpg", f"{name}::Takeout/1.jpg", f"{name}::1")
    again = score(source, "free_energy,nferm", carry="mos", out=tmp_path / "out", batch_size=2)
    assert again.nferm.values.tolist() == list(map(iqa_dask.nferm, COPIES))


@pytest.mark.slow
def test_a_shard_is_read_once_and_an_unchanged_one_never(bucket, proxy, score, tmp_path):
    for number in range(3):
        write_tar(tmp_path / f"shards/{number:03}.tar", SAMPLES[2 * number :][:2])
    bucket.upload(tmp_path / "shards")
    job = {"out": tmp_path / "out", "source_options": proxy.options}
    assert len(score(bucket / "{000..002}.tar", **job).row) == 6
    assert len(proxy.gets(".tar")) == 3
    bucket.write("001.tar", write_tar(tmp_path / "new.tar", SAMPLES[:1]).read_bytes())
    proxy.requests.clear()
    assert len(score(bucket / "*.tar", **job).row) == 5
    assert [Path(path).name for path in proxy.gets(".tar")] == ["001.tar"]
    assert len(list((tmp_path / "out/shards").iterdir())) == 3
    with pytest.raises(iqa_dask.UsageError, match=r"lacks 1 shard, such as 003\.tar"):
        score(bucket / "{000..003}.tar")


@pytest.mark.parametrize("name", [name for name in WRITERS if "parquet" not in name])
@pytest.mark.slow
def test_a_cut_shard_gives_scores_for_what_is_left_and_says_that_the_rest_is_lost(name, score, tmp_path):
    WRITERS[name](file := tmp_path / name)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 5])
    results = score(file)
    whole = int((results.status == "ok").sum())
    assert whole >= 2
    assert results.free_energy.values[results.status == "ok"].tolist() == list(
        map(iqa_dask.free_energy, COPIES[:whole])
    )
    assert set(results.status.values) == {"ok", "damaged"}


@pytest.mark.slow
@pytest.mark.parametrize("filler", [b"\0", b"?"])
def test_a_tar_with_a_ruined_header_loses_only_that_member(filler, score, tmp_path):
    with tarfile.open(file := tmp_path / "a.tar", "w", format=tarfile.USTAR_FORMAT) as archive:
        for number, data in enumerate([*COPIES, COPIES[0]]):
            info = tarfile.TarInfo(f"../{min(number, 5)}.jpg")
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    data = file.read_bytes()
    at = data.index(b"../2.jpg")
    file.write_bytes(data[:at] + filler * 512 + data[at + 512 :])
    results = score(file)
    assert results.status.values.tolist() == ["ok", "ok", "damaged", "ok", "ok", "ok", "ok"]
    assert results.image.values[-1] == "a.tar::../5.jpg (2)"
    assert results.free_energy.values[-1] == results.free_energy.values[0]
    assert sorted(tmp_path.iterdir()) == [file]


@pytest.mark.slow
def test_damage_inside_zip_and_parquet_costs_only_its_rows(score, tmp_path):
    data = write_zip(tmp_path / "a.zip").read_bytes()
    at = data.index(b"Takeout/1.jpg") + 300
    (tmp_path / "a.zip").write_bytes(data[:at] + b"????" + data[at + 4 :])
    assert score(tmp_path / "a.zip").status.values.tolist() == ["ok", "damaged", *["ok"] * 4]

    pq.write_table(pa.table({"image": [*COPIES[:5], None]}), file := tmp_path / "0.parquet", row_group_size=2)
    data, at = file.read_bytes(), pq.read_metadata(file).row_group(1).column(0).dictionary_page_offset
    file.write_bytes(data[:at] + b"\xff" * 40 + data[at + 40 :])
    (tmp_path / "1.parquet").write_bytes(data[:3000])
    assert score(tmp_path / "*.parquet").status.values.tolist() == [
        "ok",
        "ok",
        "damaged",
        "damaged",
        "ok",
        "missing",
        "damaged",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.zip", "a.tar"])
def test_rot_inside_a_shard_stands_until_it_is_restored(name, tmp_path, cli):
    WRITERS[name](file := tmp_path / name)

    def audit():
        counts = cli("audit", name, "--out", "audits", "--verify", 1, "--json").json["counts"]
        return counts["corrupted"], counts["restored"]

    audit()
    good = rot(file, file.read_bytes().index(b"1.jpg" if name == "a.zip" else COPIES[1]) + 800)
    assert [audit(), audit()] == [(1, 0), (1, 0)]
    overwrite(file, good)
    assert audit() == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["bz2", "xz", "zst"])
def test_other_compressions(ending, score, tmp_path):
    plain = write_tar(tmp_path / "a.tar", SAMPLES).read_bytes()
    compress = {"bz2": bz2.compress, "xz": lzma.compress, "zst": lambda data: pa.compress(data, "zstd", asbytes=True)}
    (file := tmp_path / f"a.tar.{ending}").write_bytes(compress[ending](plain))
    assert score(file).status.values.tolist() == ["ok"] * 6


@pytest.mark.slow
def test_limits_hold_for_members(score, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("bomb.png", bytes(10**7))
        archive.writestr("fine.jpg", COPIES[0])
    write_tar(tmp_path / "a.tgz", [{"__key__": "a", "png": MASTERS[0]}, {"__key__": "b", "jpg": COPIES[0]}])
    for name in ("a.zip", "a.tgz"):
        assert score(tmp_path / name, max_bytes=3000).status.values.tolist() == ["too_large", "ok"]


@pytest.mark.slow
def test_two_members_or_columns_are_a_pair(score, tmp_path):
    expected = list(map(iqa_dask.psnr, MASTERS, COPIES))
    samples = [{**sample, "ref.png": master} for sample, master in zip(SAMPLES, MASTERS, strict=True)]
    for name in ("a.tar", "a.tar.gz"):
        file = write_tar(tmp_path / name, [*samples, {"__key__": "alone", "jpg": COPIES[0]}])
        results = score(file, "psnr", columns={"reference": "ref.png"})
        assert (results.psnr.values[:6].tolist(), results.status.values[6]) == (expected, "unpaired")
    file = write_parquet(tmp_path / "a.parquet", {"image": COPIES, "reference": MASTERS})
    assert score(file, "psnr").psnr.values.tolist() == expected


@pytest.mark.slow
def test_a_folders_archives_are_opened_only_on_request(tmp_path, cli):
    save(tmp_path / "photos/loose.png", crop(0, 64, 64))
    write_tar(tmp_path / "photos/old/a.tar", SAMPLES)
    pq.write_table(pa.table({"url": ["u0"]}), tmp_path / "photos/old/a.parquet")
    flags = ["--metrics", "free_energy", "--out", "out", "--json"]
    told = cli("score", "photos", *flags)
    assert (told.json["total"], told.json["skipped"], "--open-archives" in told.err) == (1, {"archives": 2}, True)
    assert "--open-archives" in cli.refusal("score", "photos/old", *flags)
    assert [cli("score", "photos", "--open-archives", *flags).json[key] for key in ("total", "scored")] == [7, 0]
    assert cli("score", "tar://0001.jpg::photos/old/a.tar", *flags[:2], "--out", "one", "--json").json["total"] == 1


def test_an_export_gives_a_loader_its_shards_and_keys(tmp_path, cli):
    write_tar(tmp_path / "a.tar.gz", SAMPLES)
    assert (
        cli("score", "a.tar.gz", "--metrics", "free_energy", "--carry", "url,txt", "--out", "out", "--json").json[
            "scored"
        ]
        == 6
    )
    scores = column(iqa_dask.open_results("out"), "free_energy")
    limit = sorted(scores.values())[3]
    told = cli("export", "out", "--to", "-", "--where", f"free_energy>={limit},poor=false", "--where", "status=ok")
    numbers = [number for number, value in enumerate(scores.values()) if value >= limit]
    found = [[row[name] for name in ("shard", "key", "url", "txt")] for row in csv.DictReader(told.out.splitlines())]
    assert found == [["a.tar.gz", f"{number:04}", f"u{number}", f"picture {number}"] for number in numbers]
    assert "did you mean 'free_energy'" in cli.refusal("export", "out", "--to", "-", "--where", "free-energy>1")


@pytest.mark.slow
def test_audit_pack_and_train_take_shards(tmp_path, cli):
    write_tar(tmp_path / "a.tar.gz", SAMPLES)
    write_parquet(tmp_path / "rated.parquet", {"image": [*COPIES, *MASTERS]}, mos=list(range(12)))
    cli("audit", "a.tar.gz", "--out", "audits")
    write_tar(tmp_path / "a.tar.gz", [*SAMPLES[1:], {"__key__": "copy", "png": MASTERS[1]}])
    counts = cli("audit", "a.tar.gz", "--out", "audits", "--json").json["counts"]
    assert [counts[name] for name in ("new", "removed", "changed", "corrupted", "near_duplicate")] == [1, 1, 0, 0, 1]
    counts = cli("audit", "a.tar.gz", "--out", "audits", "--verify", 1, "--json").json["counts"]
    assert (counts["scored"], counts["verified"], counts["corrupted"]) == (0, 6, 0)
    assert cli("pack", "rated.parquet", "--out", "store", "--json").json["counts"] == {"ok": 12}
    for source in ("rated.parquet", "store"):
        assert cli("train", "nferm", source, "--out", "m.npz", "--json").json["images"] == 12
