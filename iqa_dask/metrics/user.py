"""Users' own metrics: a plain function of one array or two.

The scheduler and the results never load such a function. A worker gets it from its installed package, or else as the
driver pickled it, and only once.
"""

import inspect
import re
import socket
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import entry_points
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.definition import Definition
from iqa_dask.metrics.fingerprint import Fingerprint, short_hash
from iqa_dask.metrics.picture import Picture

GROUP = "iqa_dask.metrics"
_loading = threading.Lock()
_ready: dict[str | bytes, Definition] = {}  # in this process, with their states


class Input(NamedTuple):
    """What a function is given of one row."""

    pictures: tuple[Picture, ...]  # the reference first, if it takes one
    fields: Mapping[str, Any] = {}


@dataclass(frozen=True)
class UserMetric(Metric):
    described: Info
    origin: str | bytes = field(repr=False)  # the name of its entry point, or the pickled definition
    version: str
    value: str  # which of its values this is, if it has several
    settings: tuple[tuple[str, Any], ...]

    @classmethod
    def all_of(cls, definition: Definition, options: Mapping[str, Any], entry_point: str = "") -> list["UserMetric"]:
        about, origin = definition.about, entry_point or _pickled(definition)
        # In a notebook, a constant may have been set anew since the last job.
        version = definition.version if entry_point else definition.current_version()
        summary = (inspect.getdoc(definition.function) or "A user's metric").splitlines()[0]
        common = {
            "higher_is_better": about["higher_is_better"],
            "needs_reference": definition.images == 2,
            "may_fail": True,
        } | {name: about[name] for name in ("batch", "resources", "columns")}
        settings = tuple(sorted((definition.defaults | dict(options)).items()))
        metrics = []
        for name, (value, kind) in zip(definition.names, about["values"].items(), strict=True):
            info = Info(name, summary, "", about["range"], cost=50, **common)
            if kind is str:
                info = replace(info, is_text=True, label_column=name)
            elif kind not in (float, int):
                info = replace(info, size=int(kind))
            metrics.append(cls(info, origin, version, value, settings))
        return metrics

    def __hash__(self) -> int:
        return hash(self.described)  # an option need not be hashable

    @property
    def info(self) -> Info:
        return self.described

    @property
    def options(self) -> dict[str, Any]:
        return {name: _as_option(value) for name, value in self.settings}

    @property
    def changed_options(self) -> dict[str, Any]:
        # No option can have these names.
        shape = {" size": self.info.size, " text": self.info.is_text, " columns": self.info.columns}
        return self.options | {"": self.version} | {name: value for name, value in shape.items() if value}

    @property
    def attributes(self) -> dict[str, Any]:
        return super().attributes | {"version": int(self.version) if self.version.isdigit() else self.version}

    def problem_here(self) -> str:
        try:
            definition = _loaded(self.origin)
        except (ImportError, UsageError):
            return f"lacks the metric {self.info.name} or a package that it needs; install it on every worker"
        if isinstance(self.origin, str) and definition.version != self.version:
            return (
                f"has version {definition.version} of {self.info.name}, not {self.version}; install the same everywhere"
            )
        return ""

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        pictures = (reference, distorted) if self.info.needs_reference else (distorted,)
        return tuple(one if len(one.rows) == one.shape[0] else Picture(one.own(one.pixels)) for one in pictures)

    def pool(self, *parts: Any) -> Score:
        """Call the function. One with several values is called once for them all."""
        return self.score_of(parts[-1].derive(_outcome, self.call, *parts[:-1]))

    @property
    def call(self) -> "Call":
        return Call(self, (self.origin, repr(self.settings)))

    def score_of(self, found: Any) -> Score:
        """Take this metric's value from what its function returned or raised."""
        try:
            if isinstance(found, Exception):
                raise found
            if isinstance(found, Mapping) and not self.value:
                raise TypeError(f"it returns a dictionary, so declare values={list(found)}")
            value = found[self.value] if self.value else found
            if self.info.size:
                return _vector_score(value, self.info.size)
            if self.info.is_text:
                return (
                    Score(np.nan) if value is None else Score(0.0, label=str(value).encode(errors="replace").decode())
                )
            if isinstance(value, str) and not re.fullmatch(r"[\d\s.e+-]+", value):
                raise TypeError("it returns text, so declare text=True, or str as its kind in values=")
            if (count := np.prod(np.shape(value))) > 1:
                raise TypeError(f"it returns {count} numbers, so declare size={count}")
            return Score(float((value if hasattr(value, "item") else np.asarray(value)).item()))
        except Exception as error:
            reason = f"{self.info.name} failed with {type(error).__name__}: {str(error)[:300].rstrip('.')}."
            return Score(np.nan, reason, has_failed=True)

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        """Map the plain difference, since the function gives no map."""
        return np.asarray(np.abs(np.subtract(reference.rgb, distorted.rgb, dtype=np.float32)).mean(axis=2) / 64)


@dataclass(frozen=True)
class Call:
    """A function with its options. It is equal for all the values of one function."""

    metric: UserMetric = field(compare=False)
    identity: tuple[str | bytes, str]

    def prepare(self) -> Definition:
        """Load the function and run its `setup`, after checking this worker, which may have joined late."""
        metric, worker = self.metric, f"A worker on {socket.gethostname()}"
        with _loading:
            if metric.origin not in _ready:
                if problem := metric.problem_here():
                    raise UsageError(f"{worker} {problem}.")
                _ready[metric.origin] = _loaded(metric.origin)
            definition = _ready[metric.origin]
            try:
                definition.state_for(dict(metric.settings))
            except Exception as error:
                raise UsageError(
                    f"{worker} failed to set up {definition.name}, with {error!r}; correct that."
                ) from error
        return definition

    def outcomes(self, inputs: Sequence[Input]) -> list[Any]:
        """Return what the function returns or raises for each input. A batch that raises is tried image by image."""
        definition = self.prepare()
        if self.metric.info.batch and len(inputs) > 1:
            with suppress(Exception):
                return self._apply(definition, inputs)
        found = []
        for one in inputs:
            try:
                found += self._apply(definition, [one])
            except Exception as error:
                found.append(error.with_traceback(None))  # or its frames would hold the pixels
        return found

    def _apply(self, definition: Definition, inputs: Sequence[Input]) -> list[Any]:
        info, options = self.metric.info, dict(self.metric.settings)
        images = [list(map(_as_array, side)) for side in zip(*(one.pictures for one in inputs), strict=True)]
        fields = {name: [one.fields[name] for one in inputs] for name in info.columns}
        if info.batch:
            return _one_for_each(definition(*images, **fields, **options), len(inputs), info.size)
        return [definition(*(side[0] for side in images), **{name: one[0] for name, one in fields.items()}, **options)]


def _one_for_each(results: Any, count: int, size: int | None) -> list[Any]:
    """Split what a batch gave, which may be a dictionary of lists. Any other number of results could be mismatched."""
    if isinstance(results, Mapping):
        columns = [_one_for_each(values, count, None) for values in results.values()]
        return [dict(zip(results, row, strict=True)) for row in zip(*columns, strict=True)]
    results = results.tolist() if hasattr(results, "tolist") else results
    is_one = isinstance(results, str) or not isinstance(results, Iterable)
    found = [results] if is_one else list(results)
    if count == 1 and size and len(found) == size > 1:  # `squeeze` has taken the batch's dimension
        return [found]
    if len(found) != count:
        raise ValueError(f"it returns {len(found)} results for a batch of {count}")
    return found


def _vector_score(value: Any, size: int) -> Score:
    """Check what a function with a `size` has returned. A vector with a NaN in it is undefined as a whole."""
    vector = np.array(value.tolist() if hasattr(value, "tolist") else value, np.float64)
    if vector.squeeze().ndim > 1 or vector.size != size:
        raise ValueError(f"it returns the shape {vector.shape}, but declares size={size}")
    return Score(np.nan) if np.isnan(vector).any() else Score(0.0, vector=vector.ravel())


def installed() -> list[str]:
    return sorted(entry_points(group=GROUP).names)


def from_entry_point(name: str) -> Definition:
    try:
        found = entry_points(group=GROUP)[name].load()
    except Exception as error:
        raise UsageError(f"The metric {name} does not load ({error!r}); install its package.") from error
    if not isinstance(found, Definition):
        raise UsageError(f"The entry point {name} is no metric; decorate its function with @iqa_dask.metric.")
    return found


def _outcome(image: Picture, call: Call, *reference: Picture) -> Any:
    return call.outcomes([Input((*reference, image))])[0]


def _loaded(origin: str | bytes) -> Definition:
    definition: Definition = cloudpickle.loads(origin) if isinstance(origin, bytes) else from_entry_point(origin)
    return definition


def _as_array(picture: Picture) -> Array:
    """Copy a picture's pixels, so that the function may change them."""
    pixels = picture.pixels if picture.pixels.shape[2] == 3 else picture.plane
    return pixels.copy() if pixels.dtype == np.uint8 else np.rint(pixels.clip(0, 255) * 257).astype(np.uint16)


def _pickled(definition: Definition) -> bytes:
    """Pickle a definition with the helpers of its own module, which a worker may have imported before an edit."""
    module = sys.modules.get(definition.function.__module__)
    is_registered = definition.function.__module__ in cloudpickle.list_registry_pickle_by_value()
    if module and not is_registered and definition.about["version"] is None:
        with _loading, suppress(Exception):  # some helper holds what cannot be pickled
            cloudpickle.register_pickle_by_value(module)
            try:
                return bytes(cloudpickle.dumps(definition))
            finally:
                cloudpickle.unregister_pickle_by_value(module)
    return bytes(cloudpickle.dumps(definition))


def _as_option(value: Any) -> Any:
    """Spell an option's value so that it changes when the value does, and only then."""
    if isinstance(value, bool | int | float | str | None):
        return value
    text = repr(value)
    is_whole = "..." not in text and " at 0x" not in text and "array(" not in text
    return text if is_whole else short_hash(Fingerprint([value]).of(value) or text)
