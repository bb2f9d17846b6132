"""The page of `summarize`: quality against size by each metric, and any BD-rates."""

from collections.abc import Mapping
from typing import Any

from iqa_dask.reports.page import render
from iqa_dask.reports.rate_plot import rate_plot


def settings_page(summary: Mapping[str, Any]) -> bytes:
    plots = {
        metric: rate_plot(summary["groups"], metric, direction == "higher", threshold=None)
        for metric, direction in summary["metrics"].items()
    }
    return render("summary.html", settings=summary, plots=plots)
