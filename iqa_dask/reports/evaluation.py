"""The page of `evaluate`: each metric against the opinions, with its fitted curve."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from iqa_dask.reports.page import render
from iqa_dask.stats.agreement import Ratings
from iqa_dask.stats.logistic import Logistic
from iqa_dask.text import printable

_MAX_POINTS, _MAX_IN_LEGEND = 20_000, 10


def evaluation_page(result: Mapping[str, Any], databases: Sequence[Ratings]) -> bytes:
    plots = {
        ratings.name: {
            name: _scatter(ratings, name, found["fit"])
            for name, found in result["databases"][ratings.name]["metrics"].items()
            if found["n"]
        }
        for ratings in databases
    }
    return render("evaluation.html", result=result, plots=plots)


def _scatter(ratings: Ratings, name: str, fit: dict[str, Any] | None) -> bytes:
    rows = np.flatnonzero(ratings.usable(name))
    rows = rows[:: len(rows) // _MAX_POINTS + 1]
    scores, opinions = ratings.scores[name][rows], ratings.opinions[rows]
    kinds = np.full(len(rows), "") if ratings.distortions is None else ratings.distortions[rows]
    kinds = kinds if len(set(kinds)) <= _MAX_IN_LEGEND else np.full(len(rows), "")
    figure = Figure((4.6, 3.6), dpi=150, layout="constrained")
    axes = figure.subplots()
    for kind in sorted(set(kinds)):
        axes.scatter(scores[kinds == kind], opinions[kinds == kind], s=9, alpha=0.65, linewidths=0, label=_label(kind))
    if fit:
        along = np.linspace(scores.min(), scores.max(), 200)
        axes.plot(along, Logistic(**fit)(along), color="black", linewidth=1.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=7, frameon=False)
    axes.set(xlabel=_label(name), ylabel="opinion")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(out := io.BytesIO(), format="png", metadata={"Software": None})
    return out.getvalue()


def _label(text: str) -> str:
    """Make text safe as a label, since Matplotlib would read dollar signs as mathematics."""
    return printable(text)[:40].replace("$", r"\$")
