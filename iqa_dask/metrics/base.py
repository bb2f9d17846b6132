"""The one shape that every metric has."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.errors import UsageError
from iqa_dask.metrics.picture import Picture
from iqa_dask.models.file import Model, read_model, shipped

Parts = tuple[Any, ...]
"""What a tile yields: arrays or pictures, which join with the next tile's along their first axis."""

ModelSource = Model | str | os.PathLike[str] | None


class UndefinedError(UsageError):
    """The metric has no value for this image."""


class Score(NamedTuple):
    value: float
    note: str = ""
    features: Array | None = None
    label: str = ""
    has_failed: bool = False  # as against being undefined: it may work another time
    vector: Array | None = None  # of a metric with a `size`, whose `value` only says, by NaN, that there is none


@dataclass(frozen=True)
class Output:
    """Something that a metric gives for each image: the part of its `Score` that `kind` names.

    Stored values are reused for as long as `key` is the same. Results show them under `columns`, if there are any.
    """

    kind: Literal["score", "vector", "half_vector", "text", "label", "features"]
    key: str
    columns: tuple[str, ...]

    def of(self, score: Score) -> Any:
        """Pick this output from a score, as the journal stores it. An undefined vector is an empty one."""
        if self.kind == "half_vector":
            return b"" if score.vector is None else score.vector.astype("<f2").tobytes()
        parts: dict[str, Any] = {
            "score": score.value,
            "vector": [] if score.vector is None else score.vector,
            "text": score.note or None,
            "label": score.label or None,
            "features": score.features,
        }
        return parts[self.kind]


@dataclass(frozen=True)
class Info:
    name: str
    summary: str
    paper: str
    range: tuple[float | None, float | None]
    cost: float  # rough nanoseconds a pixel, for sizing batches
    smallest: int = 1
    version: int = 1  # raise it whenever scores change, so that stored ones are made again
    higher_is_better: bool = True
    needs_reference: bool = True
    view: int | None = None  # wants the image shrunk to about this many pixels, when it is larger
    size: int | None = None  # gives a vector of this many numbers in place of a score
    is_text: bool = False  # gives a label in place of a score
    is_half_precision: bool = False  # that vector is stored in 16 bits a number
    note_column: str = ""  # where results show the note of a score that is defined
    note_is_cause: bool = False  # that note says why an image is poor
    decides_alone: bool = False  # which images are poor, whatever other metrics a job has
    label_column: str = ""  # where results show what kind of image it takes this to be
    feature_names: tuple[str, ...] = ()  # of features that a job keeps, from which `predict` scores without the image
    may_fail: bool = False  # it is not ours, so a worker may lack it, or it may fail on every image
    costly_reference: bool = False  # preparing a reference costs far more than fetching it prepared
    batch: int | None = None  # is called with up to this many images at once
    resources: tuple[tuple[str, float], ...] = ()  # of Dask, which a worker must have to run it
    columns: tuple[str, ...] = ()  # that are carried, and on whose values its score depends

    @property
    def is_score(self) -> bool:
        return not (self.size or self.is_text)


@dataclass(frozen=True)
class Metric:
    """Fields are the options. Scoring runs survey, learn, measure and pool; most metrics need the last two.

    Work on the reference alone goes through `Picture.derive`, so that its copies share it. A metric that
    needs no reference is given the image twice.
    """

    about: ClassVar[Info]

    @property
    def info(self) -> Info:
        return self.about

    def check(self, shape: Shape) -> None:
        self.require(shape, self.info.smallest)

    def halo(self, shape: Shape) -> int:
        """Return how many rows beyond its own a tile must hold."""
        return 0

    def survey(self, reference: Picture) -> Parts:
        """Gather what `learn` needs from one tile."""
        return ()

    def learn(self, *parts: Any) -> Any:
        """Build the context that all tiles share."""
        return None

    def measure(self, reference: Picture, distorted: Picture, context: Any) -> Parts:
        raise NotImplementedError

    def pool(self, *parts: Any) -> Score:
        raise NotImplementedError

    def with_lost_profile(self, score: Score) -> Score:
        """Revise the score, now that the reference is known to have a colour profile which the copy lacks."""
        return score

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        """Map where the copy is worse, from 0 for no loss to 1, at any resolution."""
        raise NotImplementedError

    @property
    def learns(self) -> bool:
        """Tell whether tiles must wait for `learn`."""
        return False

    @property
    def outputs(self) -> tuple[Output, ...]:
        """List its outputs, the score or vector first.

        Every metric has a text, since that also says why a score is undefined.
        """
        info, key = self.info, self.key
        shown = () if info.is_text else (info.name,)  # a label's score only says whether there is one
        outputs = [
            Output("half_vector" if info.is_half_precision else "vector" if info.size else "score", key, shown),
            Output("text", key, (info.note_column,) if info.note_column else ()),
        ]
        if info.label_column:
            outputs.append(Output("label", key, (info.label_column,)))
        if info.feature_names:  # which no model or option changes
            columns = tuple(f"{info.name}_{name}" for name in info.feature_names)
            outputs.append(Output("features", f"{info.name}-{info.version}", columns))
        return tuple(outputs)

    @property
    def by_products(self) -> tuple["Metric", ...]:
        """List the metrics whose work this one does anyway, so that a job keeps their values without being asked."""
        return ()

    @property
    def poor_below(self) -> float | None:
        """Return the score below which an image is poor, for a metric whose best score is 100."""
        return None

    @property
    def needs_backbone(self) -> bool:
        """Tell whether it runs the pretrained network, whose weights are a download."""
        return False

    def without_backbone(self) -> "Metric | None":
        """Return what stands in for it where the weights cannot be had, unless the user insisted on them."""
        return None

    def problem_here(self) -> str:
        """Say why this process cannot run it, in words that follow "the worker"."""
        return ""

    def predict(self, features: Array) -> Score:
        raise NotImplementedError

    def context(self, reference: Picture) -> Any:
        return reference.derive(_context, self) if self.learns else None

    def score(self, reference: Picture, distorted: Picture) -> Score:
        self.check(distorted.shape)
        return self.pool(*self.measure(reference, distorted, self.context(reference)))

    def defined(self, score: Score) -> Score:
        """Give a NaN a reason, if it has none."""
        return (
            score if score.note or not np.isnan(score.value) else Score(np.nan, f"{self.info.name} is undefined here.")
        )

    def require(self, shape: Shape, side: int) -> None:
        if min(shape) < side:
            raise UndefinedError(
                f"{self.info.name} needs at least {side} x {side} pixels, and the image is {shape[1]} x {shape[0]}."
            )

    def require_option(self, name: str, valid: bool, wanted: str) -> None:
        if not valid:
            raise UsageError(f"{self.info.name}.{name} must be {wanted}, not {getattr(self, name)!r}.")

    def require_whole(self, name: str, lowest: int, highest: int = 2**32 - 1) -> None:
        value = getattr(self, name)
        valid = value is None or (isinstance(value, int | np.integer) and lowest <= value <= highest)
        self.require_option(name, bool(valid), f"a whole number from {lowest} to {highest:,}")

    @property
    def options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "model"}

    @property
    def changed_options(self) -> dict[str, Any]:
        defaults = {field.name: field.default for field in fields(self)}
        return {name: value for name, value in self.options.items() if value != defaults[name]}

    @property
    def model_hash(self) -> str:
        return ""

    @property
    def attributes(self) -> dict[str, Any]:
        """Return what results say of its column."""
        about = {
            "long_name": self.info.summary,
            "range": list(self.info.range),
            "direction": "higher" if self.info.higher_is_better else "lower",
            "version": self.info.version,
            "model_hash": self.model_hash,
            "options": self.options,
            "key": self.key,
        }
        if self.info.size:
            about["size"] = self.info.size
        if self.info.is_text:
            about["is_text"] = True
        if self.info.columns:
            about["columns"] = list(self.info.columns)
        if self.info.is_half_precision:
            about["precision"] = "float16"
        if self.poor_below is not None:
            about["poor_below"] = self.poor_below
        if self.info.decides_alone:
            about["decides_alone"] = True
        return about

    @property
    def key(self) -> str:
        """Return a key that changes whenever scores would.

        Defaults are left out, so that a new option keeps stored scores.
        """
        described = json.dumps([self.info.version, self.changed_options, self.model_hash], sort_keys=True)
        return f"{self.info.name}-{hashlib.sha256(described.encode()).hexdigest()[:12]}"


@dataclass(frozen=True)
class TrainedMetric(Metric):
    """A metric with a model, which is the shipped one unless another is given."""

    model: Model | None = None

    @property
    def trained(self) -> Model:
        return self.model or shipped(self.about.name)

    @property
    def model_hash(self) -> str:
        return self.trained.digest

    @classmethod
    def parse_model(cls, data: bytes, name: str) -> Model:
        return read_model(data, name, cls.about.name)

    @classmethod
    def load_model(cls, source: ModelSource) -> Model | None:
        if source is None or isinstance(source, Model):
            return source
        try:
            return cls.parse_model(Path(source).read_bytes(), str(source))
        except OSError as error:
            raise UsageError(f"The model {source} cannot be read ({error.strerror}); check the path.") from error


def by_products_of(metrics: Sequence[Metric]) -> tuple[Metric, ...]:
    """List what these metrics give besides, and is not among them already."""
    return tuple(dict.fromkeys(one for metric in metrics for one in metric.by_products if one not in metrics))


def is_score(attributes: Mapping[str, Any]) -> bool:
    """Tell whether a metric's column ranks images, as a vector or a text does not."""
    return not {"size", "is_text"} & attributes.keys()


def in_words(attributes: Mapping[str, Any], value: float | None) -> str:
    """Name the best of a metric's named grades that the score reaches, if it has any."""
    if not (grades := attributes.get("grades")) or value is None or np.isnan(value):
        return ""
    reached = [name for name, least in grades.items() if value >= least]
    return str(max(reached, key=grades.get) if reached else f"below {min(grades, key=grades.get)}")


def join(tiles: Sequence[Parts]) -> Parts:
    """Join tiles' parts into the parts that one tile covering all of these would have given."""
    return tuple(
        Picture(np.concatenate([piece.pixels for piece in pieces]))
        if isinstance(pieces[0], Picture)
        else np.concatenate(pieces)
        for pieces in zip(*tiles, strict=True)
    )


def _context(reference: Picture, metric: Metric) -> Any:
    return metric.learn(*metric.survey(reference))
