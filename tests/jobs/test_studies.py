"""What a paper needs: BD-rates, luma, maps and tables."""

import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pytest import approx
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import iqa_dask
from iqa_dask.metrics.registry import METRICS
from iqa_dask.stats.bd_rate import Curve, UnusableError, bd_rate
from tests.support.pictures import compressed, crop, encoded, save

CODECS, QUALITIES = ("jpeg", "webp", "avif"), (30, 50, 70, 90)


def write_study(folder, masters, codecs):
    """Each copy is stored decoded, so that only the manifest knows its size."""
    rows = ["image,reference,codec,q,stream"]
    for name, pixels in masters.items():
        save(folder / f"{name}.png", pixels)
        for codec in codecs:
            for quality in QUALITIES:
                (coded := folder / "coded").write_bytes(encoded(pixels, codec.upper(), quality=quality))
                save(folder / f"{name}-{codec}{quality}.bmp", np.asarray(Image.open(coded)))
                rows.append(f"{name}-{codec}{quality}.bmp,{name}.png,{codec},{quality},{coded.stat().st_size}")
    (folder / "study.csv").write_text("\n".join(rows))
    return folder / "study.csv"


@pytest.mark.parametrize("is_real", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_bd_rates_are_those_of_the_bjontegaard_package(is_real, tmp_path, cli, request):
    import bjontegaard

    masters, codecs = {str(number): crop(number) for number in range(2)}, CODECS[:2]
    if is_real:
        files = sorted(request.getfixturevalue("data").glob("gb82/*.png"))[::6]
        masters, codecs = {file.stem: np.asarray(Image.open(file).convert("RGB")) for file in files}, CODECS
    manifest = write_study(tmp_path, masters, codecs)
    cli(
        "score",
        manifest,
        "--column",
        "bytes=stream",
        "--metrics",
        "psnr,gmsd",
        "--set",
        "psnr.luma=true",
        "--out",
        "out",
    )
    command = "summarize", "out", "--by", "codec,q", "--bd-rate", "codec=jpeg"
    found, table = cli(*command, "--json").json, iqa_dask.export("out").to_pandas()
    assert table.bytes.tolist() == [int(row["stream"]) for row in csv.DictReader(manifest.open())]
    for codec in codecs[1:]:
        for metric, sign in (("psnr", 1), ("gmsd", -1)):
            theirs = []
            for _, copies in table.groupby("reference"):
                curves = [copies[copies.codec == name] for name in ("jpeg", codec)]
                points = [axis for one in curves for axis in (one.bytes.values, sign * one[metric].values)]
                theirs.append(bjontegaard.bd_rate(*points, method="pchip", min_overlap=0))
            assert found["bd_rate"][codec][metric] == approx(np.mean(theirs), abs=1e-6)
            low, high = found["bd_rate_details"][codec][metric]["interval"]
            assert min(theirs) - 1e-6 <= low < high <= max(theirs) + 1e-6
    assert "BD-rate" in cli(*command, "--report", "curves.html").out
    assert Path("curves.html").read_text().count("<polyline") == 2 * len(codecs)
    assert "did you mean 'jpeg'" in cli.refusal("summarize", "out", "--bd-rate", "codec=jpg")

    manifest.write_text(manifest.read_text().replace(",webp,90,", ",webp,90,0.0000", 1))
    assert f"Line 9 of {manifest}" in cli.refusal("score", manifest, "--column", "bytes=stream", "--out", "out")
    manifest.write_text(
        manifest.read_text().replace(",webp,90,0.0000", ",webp,90,").replace(",webp,30,", ",webp,30,99", 1)
    )
    cli("score", manifest, "--column", "bytes=stream", "--metrics", "psnr", "--set", "psnr.luma=true", "--out", "out")
    assert f"leaves out 1 master (webp: not monotonic): {next(iter(masters))}.png" in cli(*command).out


def test_curves_are_never_extrapolated():
    low, high = Curve.through([(1, 10), (2, 20)]), Curve.through([(3, 30), (4, 40), (9, np.inf)])
    assert bd_rate(low, Curve.through([(2, 10), (4, 20), (4, 20)])) == approx(100)
    with pytest.raises(UnusableError, match="no overlap"):
        bd_rate(low, high)


def test_luma_is_that_of_jpeg():
    pair = crop(0), compressed(crop(0), 30)
    lumas = [pixels @ [0.299, 0.587, 0.114] for pixels in pair]
    assert iqa_dask.psnr(*pair, luma=True) == approx(peak_signal_noise_ratio(*lumas, data_range=255), abs=1e-5)
    theirs = structural_similarity(*lumas, data_range=255, gaussian_weights=True, use_sample_covariance=False)
    assert iqa_dask.ssim(*pair, luma=True) == approx(theirs, abs=1e-5)


@pytest.mark.parametrize("name", [name for name, kind in METRICS.items() if kind.about.needs_reference])
def test_a_map_is_larger_where_the_copy_is_worse(name):
    reference = crop(0)
    copy = np.concatenate([compressed(reference, 5)[:, :96], reference[:, 96:]], axis=1)
    loss = iqa_dask.quality_map(name, reference, copy)
    third = loss.shape[1] // 3
    assert (loss.ndim, loss.dtype.kind, np.isfinite(loss).all()) == (2, "f", True)
    assert loss[:, :third].mean() > 2 * loss[:, -third:].mean()


@pytest.mark.slow
def test_the_table_for_a_paper(cli):
    chance = np.random.default_rng(0)
    for name, count in (("live_2", 60), ("R&D", 120)):
        opinions = chance.uniform(0, 100, count)
        rows = (
            f"{one},{'ab'[at % 2]},{one + chance.normal()},{one + 30 * chance.normal()}"
            for at, one in enumerate(opinions)
        )
        Path(f"{name}.csv").write_text("\n".join(["mos,distortion,ours_50%,=a|b", *rows]))
    command = "evaluate", "live_2.csv", "R&D.csv", "--bootstrap", 0, "--splits", 20, "--by-distortion", "--json", "--to"
    mean = cli(*command, "table.tex").json["weighted"]["ours_50%"]["srcc"]
    latex = Path("table.tex").read_text()
    assert all(
        text in latex for text in (r"R\&D SRCC", r"ours\_50\% & \textbf{", rf"\textbf{{{mean:.4f}}}", "F-test on")
    )
    cli(*command, "table.md")
    lines = Path("table.md").read_text().splitlines()
    assert [line.count("**") for line in lines[4:6]] == [22, 0]
    assert (lines[5][:9], r"SRCC by distortion on live\_2." in lines) == (r"| =a\|b |", True)
    cli(*command, "table.csv")
    records = csv.DictReader(Path("table.csv").read_text().splitlines())
    rows = {(row["database"], row["distortion"], row["metric"]): row for row in records}
    assert float(rows["Weighted mean", "", "ours_50%"]["srcc"]) == mean
    assert (rows["R&D", "", "ours_50%"]["f_test_better_than"], rows["R&D", "a", "'=a|b"]["best_in"]) == ("'=a|b", "")
    assert "both read and written" in cli.refusal(*command, "live_2.csv")
