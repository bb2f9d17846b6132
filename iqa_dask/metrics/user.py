"""Users' own metrics: a plain function of one array or two.

The scheduler and the results never load such a function. A worker gets it from its installed package, or else as the
driver pickled it, and only once.
"""

import hashlib
import inspect
import re
import socket
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, update_wrapper
from importlib.metadata import entry_points
from typing import Any

import cloudpickle
import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.fingerprint import Fingerprint
from iqa_dask.metrics.picture import Picture

GROUP = "iqa_dask.metrics"
_STATE = "state"
_loading = threading.Lock()
_ready: dict[str | bytes, "Definition"] = {}  # in this process, with their states


class Definition:
    """What `@metric` makes. It can still be called as the function."""

    def __init__(self, function: Callable[..., Any], about: Mapping[str, Any]) -> None:
        update_wrapper(self, function)
        self.function, self.about = function, about
        self.name = str(about["name"] or function.__name__).lower()
        parameters = dict(inspect.signature(function).parameters)
        self.takes_state = parameters.pop(_STATE, None) is not None
        self.defaults = {name: one.default for name, one in parameters.items() if one.default is not one.empty}
        self.images = len(parameters) - len(self.defaults)
        if self.images not in (1, 2):
            raise UsageError(
                f"The metric {self.name} must take (image) or (reference, image), and then only options with defaults."
            )
        if wrong := [name for name in self.names if not re.fullmatch(r"[a-z][a-z0-9_]*", name)]:
            raise UsageError(f"'{wrong[0]}' cannot name a metric; give name= in small letters, digits and underscores.")

    def __call__(self, *images: Any, **options: Any) -> Any:
        if self.takes_state and _STATE not in options:
            options[_STATE] = self.state
        return self.function(*images, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it without its state, which each worker makes for itself."""
        return Definition, (self.function, self.about)

    @property
    def names(self) -> list[str]:
        return [f"{self.name}_{value}" for value in self.about["values"]] or [self.name]

    @cached_property
    def state(self) -> Any:
        return self.about["setup"]() if self.about["setup"] else None

    @cached_property
    def version(self) -> str:
        """Return the version as it was at first, before any call could fill a cache that it uses."""
        return self.current_version()

    def current_version(self) -> str:
        """Return the stated version, or else a hash of the function, its `setup` and all that they use."""
        if self.about["version"] is not None:
            return str(self.about["version"])
        if not inspect.isfunction(self.function):
            raise UsageError(f"{self.function!r} is no plain function, so give its metric a version=.")
        setup = self.about["setup"]
        fingerprint = Fingerprint([self.function, setup])
        return _short_hash(fingerprint.of_function(self.function) + (fingerprint.of(setup) if setup else ""))


def metric(
    function: Callable[..., Any] | None = None,
    *,
    higher_is_better: bool = True,
    name: str | None = None,
    version: int | str | None = None,
    range: tuple[float | None, float | None] = (None, None),
    setup: Callable[[], Any] | None = None,
    values: Sequence[str] = (),
    size: int | None = None,
) -> Any:
    """Make a metric of a function of `(image)` or `(reference, image)`, which are arrays of uint8 or uint16.

    The function's other parameters are options, and need defaults.

    Parameters
    ----------
    function : callable, optional
        The function, when this is used as a decorator without arguments.
    higher_is_better : bool, optional
        The direction of its scores.
    name : str, optional
        The name of its column. Default: the function's.
    version : int or str, optional
        Stored scores are reused while this and the options stay the same. Default: a hash of the function, its
        `setup`, and the values and helpers of its own module that they use.
    range : tuple, optional
        The lowest and the highest score, each None if there is no bound.
    setup : callable, optional
        Runs once in each worker. A parameter `state` of the function gets what it returns.
    values : sequence of str, optional
        The function returns a dictionary with these keys, and each is a metric `NAME_KEY`.
    size : int, optional
        The function returns this many numbers, which become one variable with a second dimension.

    Returns
    -------
    callable
        The function, which can also be given as one of a job's `metrics`.

    Examples
    --------
    >>> import numpy as np
    >>> @metric(range=(0, 255))
    ... def brightness(image):
    ...     return image.mean()
    >>> float(brightness(np.full((8, 8), 3, np.uint8)))
    3.0
    """
    if size is not None and (not isinstance(size, int | np.integer) or isinstance(size, bool) or size < 1):
        raise UsageError(f"size= takes how many numbers the metric returns, such as 64, not {size!r}.")
    about: dict[str, Any] = {
        "higher_is_better": higher_is_better,
        "name": name,
        "version": version,
        "range": tuple(range),
        "setup": setup,
        "values": tuple(values),
        "size": None if size is None else int(size),
    }
    return (lambda function: Definition(function, about)) if function is None else Definition(function, about)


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
            "size": about["size"],
        }
        settings = tuple(sorted((definition.defaults | dict(options)).items()))
        return [
            cls(Info(name, summary, "", about["range"], cost=50, **common), origin, version, value, settings)
            for name, value in zip(definition.names, about["values"] or [""], strict=True)
        ]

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
        return self.options | {"": self.version} | ({" size": self.info.size} if self.info.size else {})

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
        found = parts[-1].derive(_outcome, _Call(self, (self.origin, repr(self.settings))), *parts[:-1])
        try:
            if isinstance(found, Exception):
                raise found
            if isinstance(found, Mapping) and not self.value:
                raise TypeError(f"it returns a dictionary, so declare values={list(found)}")
            value = found[self.value] if self.value else found
            if self.info.size:
                return _vector_score(value, self.info.size)
            if (count := np.prod(np.shape(value))) > 1:
                raise TypeError(f"it returns {count} numbers, so declare size={count}")
            return Score(float(value.item() if hasattr(value, "item") else value))
        except Exception as error:
            reason = f"{self.info.name} failed with {type(error).__name__}: {str(error)[:300].rstrip('.')}."
            return Score(np.nan, reason, has_failed=True)

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        """Map the plain difference, since the function gives no map."""
        return np.asarray(np.abs(np.subtract(reference.rgb, distorted.rgb, dtype=np.float32)).mean(axis=2) / 64)


@dataclass(frozen=True)
class _Call:
    """Equal for all the values of one function."""

    metric: UserMetric = field(compare=False)
    identity: tuple[str | bytes, str]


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


def _outcome(image: Picture, call: _Call, *reference: Picture) -> Any:
    """Call the function, and return what it returns or raises."""
    with _loading:
        if call.metric.origin not in _ready:
            _ready[call.metric.origin] = _set_up(call.metric)
    definition = _ready[call.metric.origin]
    try:
        return definition(*map(_as_array, (*reference, image)), **dict(call.metric.settings))
    except Exception as error:
        return error


def _set_up(metric: UserMetric) -> Definition:
    """Load a function and run its `setup`, after checking this worker, which may have joined late."""
    worker = f"A worker on {socket.gethostname()}"
    if problem := metric.problem_here():
        raise UsageError(f"{worker} {problem}.")
    definition = _loaded(metric.origin)
    try:
        definition.state  # noqa: B018  (which runs it)
    except Exception as error:
        raise UsageError(f"{worker} failed to set up {definition.name}, with {error!r}; correct that.") from error
    return definition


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
    return text if is_whole else _short_hash(Fingerprint([value]).of(value) or text)


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:12]
