"""The plot of quality against bits a pixel, as coordinates for the template's SVG."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

WIDTH, HEIGHT = 760, 420
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 24, 44, 56
_LABEL_WIDTH, _LABEL_HEIGHT = 30, 18
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?=\D*$)")  # the last one of a name, which is taken to be the setting
_RATES = [step * 10.0**power for power in range(-3, 3) for step in (1, 2, 5)]


class Point(NamedTuple):
    name: str
    setting: str
    x: float
    median: float
    tail: float  # the worse 5%
    is_labelled: bool  # unless its label would cover another


@dataclass(frozen=True)
class RatePlot:
    """Groups whose names differ only in a number make one line."""

    lines: dict[str, list[Point]]
    rates: dict[str, float]  # the ticks of each axis
    scores: dict[str, float]
    threshold: float | None
    left: float = _LEFT
    top: float = _TOP
    right: float = WIDTH - _RIGHT
    bottom: float = HEIGHT - _BOTTOM
    size: str = f"{WIDTH} {HEIGHT}"


def rate_plot(
    groups: Mapping[str, Mapping[str, Any]], metric: str, higher_is_better: bool, threshold: float | None
) -> RatePlot | None:
    tail = "p5" if higher_is_better else "p95"
    values = {name: (one["bits_per_pixel"], one[metric]["median"], one[metric][tail]) for name, one in groups.items()}
    values = {name: three for name, three in values.items() if three[0] and np.isfinite(three).all()}
    if not values:
        return None
    rates = [three[0] for three in values.values()]
    scores = [score for three in values.values() for score in three[1:]] + ([] if threshold is None else [threshold])
    lowest, highest = min(rates) / 1.3, max(rates) * 1.3
    ticks = _ticks(min(scores), max(scores))

    def across(rate: float) -> float:
        return round(float(np.interp(math.log(rate), np.log([lowest, highest]), (_LEFT, WIDTH - _RIGHT))), 1)

    def down(score: float) -> float:
        return round(float(np.interp(score, (ticks[0], ticks[-1]), (HEIGHT - _BOTTOM, _TOP))), 1)

    lines: dict[str, list[Point]] = {}
    for name, (rate, median, worse) in sorted(values.items(), key=lambda item: item[1][0]):
        setting = found[0] if (found := _NUMBER.search(name)) else ""
        x, y = across(rate), down(median)
        labelled = (point for points in lines.values() for point in points if point.is_labelled)
        is_free = not any(abs(one.x - x) < _LABEL_WIDTH and abs(one.median - y) < _LABEL_HEIGHT for one in labelled)
        lines.setdefault(_NUMBER.sub("#", name), []).append(Point(name, setting, x, y, down(worse), is_free))
    marked = [rate for rate in _RATES if lowest <= rate <= highest] or [float(f"{rates[0]:.2g}")]
    return RatePlot(
        dict(sorted(lines.items())),
        {f"{rate:g}": across(rate) for rate in marked},
        {f"{tick:g}": down(tick) for tick in ticks},
        None if threshold is None else down(threshold),
    )


def _ticks(low: float, high: float) -> list[float]:
    rough = max(high - low, 1e-3) / 6
    step = min(size for size in np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10(rough)) if size >= rough)
    return [round(float(number * step), 9) for number in range(math.floor(low / step), math.floor(high / step) + 2)]
