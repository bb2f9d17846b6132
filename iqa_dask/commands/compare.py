"""`compare`: one pair, in this process."""

import logging
from typing import Any

import numpy as np

from iqa_dask.commands.options import CompareOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.images.colour import lacks_profile
from iqa_dask.images.decode import Rules
from iqa_dask.images.depth import advice, noted_depth
from iqa_dask.images.loading import read_picture
from iqa_dask.images.sizes import fitting
from iqa_dask.job.calibration import load_calibration
from iqa_dask.job.choice import choose_metrics
from iqa_dask.job.weights import load_weights_or_fall_back
from iqa_dask.metrics.base import Metric, Score, UndefinedError, in_words
from iqa_dask.metrics.picture import Picture
from iqa_dask.storage.location import Location

log = logging.getLogger(__name__)


@takes(CompareOptions)
def compare(options: CompareOptions) -> dict[str, Any]:
    """Score one pair of files, without a cluster.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        The "scores" by metric, their "calibrated" opinions, the "reasons" for any that is undefined, and "notes".

    Examples
    --------
    >>> from sklearn.datasets import load_sample_images
    >>> file = load_sample_images().filenames[0]
    >>> compare(file, file, metrics="psnr")["scores"]
    {'psnr': inf}
    """
    return run(options)


def run(options: CompareOptions) -> dict[str, Any]:
    rules = options.extract(Rules)
    metrics = load_weights_or_fall_back(choose_metrics(options, True, options.source_options), options.weights)
    calibration = load_calibration(options.calibration, options.source_options)

    reference_file = Location.of(options.reference, options.source_options)
    copy_file = Location.of(options.image, options.source_options)
    opened_reference, reference = read_picture(reference_file, rules)
    opened_copy, copy = read_picture(copy_file, rules)
    fit = fitting(reference.shape, copy.shape, rules)
    reference = fit.applied(reference)
    notes = [*opened_copy.notes, *(f"reference: {note}" for note in [*opened_reference.notes, *fit.notes])]
    if depth := noted_depth(notes):
        log.warning(advice("this pair", depth))

    found: dict[str, Any] = {part: {} for part in ("scores", "calibrated", "grades", "reasons", "maps")}
    for metric in metrics:
        name = metric.info.name
        # As in a job, a metric that works at a small size gets the image decoded for that.
        judged = opened_copy.picture(metric.info.view) if metric.info.view else copy
        score = _measure(metric, reference if metric.info.needs_reference else judged, judged)
        if np.isnan(score.value):
            found["scores"][name] = np.nan
            found["reasons"][name] = score.note
            continue
        if not metric.info.is_score:
            found["scores"][name] = score.label if score.vector is None else score.vector.tolist()
            continue
        if lacks_profile(opened_copy.notes, opened_reference.notes):
            score = metric.with_lost_profile(score)
        found["scores"][name] = score.value
        if score.note:
            notes.append(f"{name}: {score.note}")
        if np.isinf(score.value):
            notes.append(f"{name} is infinite")
        if words := in_words(metric.attributes, score.value):
            found["grades"][name] = words
        if calibration.covers(name, metric.key):
            found["calibrated"][name] = float(calibration.opinions(name, np.array(score.value)))
        if options.maps is not None and metric.info.needs_reference:
            found["maps"][name] = _write_map(Location.of(options.maps, options.source_options), metric, reference, copy)

    height, width = copy.shape
    if found["calibrated"] and (caveat := calibration.caveat(height * width)):
        notes.append(caveat)
    about = {"reference": str(reference_file), "image": str(copy_file), "width": width, "height": height}
    return about | found | {"notes": notes}


def _measure(metric: Metric, reference: Picture, copy: Picture) -> Score:
    try:
        return metric.defined(metric.score(reference, copy))
    except UndefinedError as error:
        return Score(np.nan, str(error))


def _write_map(folder: Location, metric: Metric, reference: Picture, copy: Picture) -> str:
    from iqa_dask.reports.pictures import heat_map  # which loads SciPy

    file = folder / f"{metric.info.name}.png"
    file.write(heat_map(copy, metric.loss_map(reference, copy)))
    return str(file)
