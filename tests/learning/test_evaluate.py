import numpy as np
import pytest
from pytest import approx
from scipy import stats

import iqa_dask
from iqa_dask.metrics.registry import METRICS
from iqa_dask.models.calibration import Calibration
from iqa_dask.models.file import shipped
from tests.support.pictures import write_rated

QUICK = ["--bootstrap", 50, "--splits", 50]
TABLE_VI = {
    "live": (0.9634, 0.8337, 0.9597, 7.678),
    "csiq": (0.9242, 0.7567, 0.9120, 0.1077),
    "tid2008": (0.8805, 0.6946, 0.8738, 0.6525),
}


def write_table(path, **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def test_the_fsim_papers_table_vi(data, cli):
    tables = [data / f"reference_values/published_fsim_{name}.csv" for name in TABLE_VI]
    found = cli("evaluate", *tables, *QUICK, "--json").json
    each = [database["metrics"]["fsim"] for database in found["databases"].values()]
    for figures, published in zip(each, TABLE_VI.values(), strict=True):
        assert [figures[key] for key in ("srcc", "krcc", "plcc")] == approx(published[:3], abs=0.0002)
        assert figures["rmse"] == approx(published[3], rel=0.0005)
    correlations, sizes = [one["srcc"] for one in each], [one["n"] for one in each]
    assert found["metrics"]["fsim"]["srcc"] == approx(np.mean(correlations))
    assert found["weighted"]["fsim"]["srcc"] == approx(np.average(correlations, weights=sizes))


def test_a_bare_table_against_scipy(tmp_path, cli):
    random = np.random.RandomState(0)
    truth = random.uniform(-3, 3, 200)
    opinions, good, bad = 100 / (1 + np.exp(-2 * truth)), -truth, truth + random.normal(0, 1, 200)
    table = write_table(
        tmp_path / "t.csv",
        mos=opinions,
        mos_std=[5] * 200,
        good=good,
        bad=bad,
        reference=[f"r{n % 20}" for n in range(200)],
    )
    found = cli("evaluate", table, *QUICK, "--json").json
    exact, rough = found["metrics"]["good"], found["metrics"]["bad"]
    assert (exact["srcc"], exact["outlier_ratio"], exact["logistic4"]["rmse"]) == approx((1, 0, 0), abs=0.02)
    assert (rough["srcc"], rough["krcc"]) == approx(
        (stats.spearmanr(bad, opinions)[0], stats.kendalltau(bad, opinions)[0])
    )
    assert rough["intervals"]["srcc"][0] < rough["srcc"] < rough["intervals"]["srcc"][1]
    assert rough["mae"] < rough["rmse"] <= rough["logistic4"]["rmse"]
    for test in ("f_test", "t_test"):
        assert (found[test]["good"]["bad"]["verdict"], found[test]["bad"]["good"]["verdict"]) == (1, -1)
    assert "Spearman" in cli("evaluate", table, *QUICK).out


def test_degenerate_columns_are_explained(tmp_path, cli):
    table = write_table(
        tmp_path / "t.csv", mos=range(8), flat=[1] * 8, sparse=[1, 2] + [""] * 6, gaps=[0, "nan", 2, "inf", 4, 5, 6, 7]
    )
    found = cli("evaluate", table, "--json").json["metrics"]
    assert [(one["n"], one["left_out"], one["srcc"]) for one in found.values()] == [
        (8, 0, None),
        (2, 6, None),
        (6, 2, approx(1)),
    ]
    assert "Every score is the same" in cli("evaluate", table, "--report", "page.html").out
    assert "Line 4" in cli.refusal("evaluate", write_table(table, mos=range(4), mine=[1, 2, "3..1", 4]))
    assert "no opinions" in cli.refusal("evaluate", write_table(table, image="abc", mine=range(3)))


@pytest.mark.slow
def test_results_are_signed_joined_and_calibrated(tmp_path, cli):
    manifest = write_rated(tmp_path)
    cli("score", manifest, "--metrics", "psnr,gmsd", "--out", "out")
    found = iqa_dask.evaluate("out", bootstrap=0, splits=0)["metrics"]
    assert min(found["psnr"]["srcc"], found["gmsd"]["srcc"], found["gmsd"]["by_distortion"]["noise"]["plcc"]) > 0.5
    assert iqa_dask.evaluate("out", opinion_direction="lower", bootstrap=0, splits=0)["metrics"]["gmsd"][
        "srcc"
    ] == approx(-found["gmsd"]["srcc"])

    header, *lines = manifest.read_text().splitlines()
    (tmp_path / "other.csv").write_text(
        "\n".join([header.replace("mos", "dmos"), *reversed(lines[2:])]).replace("/", "\\")
    )
    joined = cli("evaluate", "out", "--opinions", "other.csv", *QUICK, "--json")
    assert (joined.json["metrics"]["psnr"]["left_out"], joined.json["metrics"]["psnr"]["srcc"] < 0) == (2, True)
    assert "2 images have no opinion" in joined.err

    cli("evaluate", "out", "--save-calibration", "scale.npz", "--opinion-range", 1, 5, *QUICK)
    mild, harsh = (
        cli(
            "compare", "r0.png", f"noise/0_{level}.png", "--metrics", "gmsd", "--calibration", "scale.npz", "--json"
        ).json["calibrated"]["gmsd"]
        for level in (1, 3)
    )
    assert 100 > mild > harsh > 0


@pytest.mark.parametrize("name", ["fsim", "fsimc", "sff", "sparq", "sss", "psnr", "ssim", "ms_ssim", "gmsd"])
def test_the_shipped_opinion_scale_is_monotonic_and_current(name):
    scale, metric = Calibration(shipped("calibration")), METRICS[name]()
    opinions = scale.opinions(name, np.linspace(-5, 70, 20000))[:: 1 if metric.info.higher_is_better else -1]
    assert scale.covers(name, metric.key)
    assert (opinions[0], opinions[-1], np.diff(opinions).min()) == (0, 100, 0)


def test_two_exact_fits_tie(tmp_path):
    opinions = np.random.default_rng(0).uniform(1, 5, 60)
    rows = [f"{value},{2 * value + 1},{value / 7 - 3},{value + np.sin(9 * value)}" for value in opinions]
    (tmp_path / "scores.csv").write_text("\n".join(["mos,one,other,rough", *rows]))
    found = iqa_dask.evaluate(tmp_path / "scores.csv", bootstrap=0, splits=20)
    for test in ("f_test", "t_test"):
        assert [found[test]["one"][name]["verdict"] for name in ("other", "rough")] == [0, 1]
