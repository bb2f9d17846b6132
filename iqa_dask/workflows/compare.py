"""`compare`: one pair, in this process."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from iqa_dask.images.colour import lacks_profile
from iqa_dask.images.decode import Rules
from iqa_dask.images.sizes import fitting
from iqa_dask.metrics.base import Metric, UndefinedError, in_words
from iqa_dask.metrics.picture import Picture
from iqa_dask.storage.location import Location, Where
from iqa_dask.workflows.calibration import load_calibration
from iqa_dask.workflows.metrics import Choice
from iqa_dask.workflows.pictures import read_picture
from iqa_dask.workflows.weights import equipped


def compare(
    reference: Where,
    image: Where,
    *,
    metrics: Sequence[str] | None = None,
    options: Mapping[str, Any] | None = None,
    models: Mapping[str, Where] | None = None,
    maps: Where | None = None,
    calibration: Where | None = None,
    source_options: Mapping[str, Any] | None = None,
    weights: Where | None = None,
    **decoding: Any,
) -> dict[str, Any]:
    storage_options, rules = source_options or {}, Rules(**decoding)
    chosen = equipped(Choice(metrics, options, models).metrics(True, storage_options), weights)
    scale = load_calibration(calibration, storage_options)
    files = [Location.of(where, storage_options) for where in (reference, image)]
    (first, original), (second, copy) = (read_picture(file, rules) for file in files)
    fit = fitting(original.shape, copy.shape, rules)
    original = fit.applied(original)
    notes = [*second.notes, *(f"reference: {note}" for note in [*first.notes, *fit.notes])]

    found: dict[str, Any] = {name: {} for name in ("scores", "calibrated", "grades", "reasons", "maps")}
    for metric in chosen:
        name, judged = metric.info.name, Picture(second.pixels(metric.info.view)) if metric.info.view else copy
        try:
            score = metric.defined(metric.score(original if metric.info.needs_reference else judged, judged))
        except UndefinedError as error:
            found["scores"][name], found["reasons"][name] = np.nan, str(error)
            continue
        value, note, *_ = metric.with_lost_profile(score) if lacks_profile(second.notes, first.notes) else score
        found["scores"][name] = value
        if np.isnan(value):
            found["reasons"][name] = note
            continue
        if note:
            notes.append(f"{name}: {note}")
        if words := in_words(metric.attributes, value):
            found["grades"][name] = words
        if np.isinf(value):
            notes.append(f"{name} is infinite")
        if scale.covers(name, metric.key):
            found["calibrated"][name] = float(scale.opinions(name, np.array(value)))
        if maps is not None and metric.info.needs_reference:
            found["maps"][name] = _write_map(Location.of(maps, storage_options), metric, original, copy)
    if found["calibrated"] and (caveat := scale.caveat(copy.shape[0] * copy.shape[1])):
        notes.append(caveat)
    about = {"reference": str(files[0]), "image": str(files[1]), "width": copy.shape[1], "height": copy.shape[0]}
    return about | found | {"notes": notes}


def _write_map(folder: Location, metric: Metric, reference: Picture, copy: Picture) -> str:
    from iqa_dask.reports.pictures import heat_map

    (file := folder / f"{metric.info.name}.png").write(heat_map(copy, metric.loss_map(reference, copy)))
    return str(file)
