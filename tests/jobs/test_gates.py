"""A gate never passes for want of a judgement."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import iqa_dask
from iqa_dask.errors import RowError
from iqa_dask.images import decode
from tests.support.pictures import crop, encoded, pairing, save


@pytest.mark.parametrize("command", ["score", "audit"])
@pytest.mark.parametrize("gate", [["--fail-on", "poor>0"], ["--poor-below", "90"]])
def test_poor_without_a_scale_is_a_usage_error(command, gate, pairs, cli):
    for metrics in ("fsimc", "fsimc,photo"):
        flags = ["--metrics", metrics, "--set", "fsimc.scale=2", *gate, "--out", "out"]
        assert "cannot be judged" in cli.refusal(command, *pairing(pairs), *flags)
    assert "no opinion scale" in cli.refusal(
        "score", pairs / "copies", "--metrics", "free_energy", *gate, "--out", "out"
    )
    assert not (pairs / "out").exists()


def test_a_metric_that_drops_out_of_the_judgement_is_named(pairs, cli):
    flags = ["--set", "fsimc.scale=2", "--out", "out"]
    gate = ["--metrics", "fsimc,sff", "--fail-on", "poor>0", "--dry-run"]
    assert "sff alone decides" in cli("score", *pairing(pairs), *flags, *gate).err
    told = cli("audit", *pairing(pairs), *flags, "--metrics", "fsimc").out
    assert "No image was judged" in told
    assert "Nothing needs attention" not in told


def test_a_limit_on_a_score_that_no_image_has_does_not_pass(tmp_path, cli):
    save(tmp_path / "a.png", crop(0, 32, 32))
    flags = ["--reference", "a.png", "--metrics", "psnr,ms_ssim", "--fail-on", "ms_ssim<0.9", "--out", "out"]
    assert "cannot be judged" in cli("score", "a.png", *flags, code=1).err


def test_python_is_told_of_a_breach(pairs, client):
    results = iqa_dask.score(pairs / "copies", metrics="free_energy", fail_on="ok>0", client=client)
    assert results.attrs["breaches"] == ["ok>0: 6 of 6 (100.0%)"]


@pytest.mark.parametrize("error", [pa.ArrowMemoryError("malloc of size 64 failed"), OSError("std::bad_alloc")])
@pytest.mark.slow
def test_running_out_of_memory_is_never_taken_for_damage(error, pairs, cli, monkeypatch):
    command = ["audit", *pairing(pairs), "--metrics", "psnr", "--out", "audits"]
    cli(*command)
    real, reads = pq.ParquetFile, []
    for failing in range(2):

        def parquet_file(*arguments, failing=failing, **options):
            file = real(*arguments, **options)
            if ("checked", "stamp")[failing] in file.schema_arrow.names:  # the journal, and then the history
                reads.append(failing)
                raise error
            return file

        with monkeypatch.context() as patch:
            patch.setattr(pq, "ParquetFile", parquet_file)
            told = cli(*command, code=1).err
        assert ("out of memory" in told, "damaged" in told) == (True, False)
    counts = cli(*command, "--json").json["counts"]
    assert (set(reads), counts["scored"], counts["new"]) == ({0, 1}, 0, 0)


def test_a_decoder_without_memory_does_not_blame_the_file(monkeypatch):
    def open_header(data):
        raise ValueError("Insufficient memory (case 4)")

    monkeypatch.setattr(decode, "open_header", open_header)
    with pytest.raises(RowError) as caught:
        decode.Opened(encoded(crop(0), "JPEG"), decode.Rules())
    assert caught.value.status == "too_large"
