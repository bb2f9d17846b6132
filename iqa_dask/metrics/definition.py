"""The decorator that makes a metric of a user's function, and what it knows of that function."""

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, update_wrapper
from typing import Any

import numpy as np

from iqa_dask.errors import UsageError
from iqa_dask.metrics.fingerprint import Fingerprint, short_hash

_STATE = "state"


class Definition:
    """What `@metric` makes. It can still be called as the function.

    `defaults` has the function's options, and `setup_options` those of its setup, each with its default or `empty`.
    """

    def __init__(self, function: Callable[..., Any], about: Mapping[str, Any]) -> None:
        update_wrapper(self, function)
        self.function, self.about = function, about
        self.name = str(about["name"] or function.__name__).lower()
        parameters = dict(inspect.signature(function).parameters)
        self.takes_state = parameters.pop(_STATE, None) is not None
        if absent := [name for name in about["columns"] if parameters.pop(name, None) is None]:
            raise UsageError(f"The metric {self.name} asks for the column {absent[0]}; give it such a parameter.")
        self.defaults = {name: one.default for name, one in parameters.items() if one.default is not one.empty}
        self.images = len(parameters) - len(self.defaults)
        if self.images not in (1, 2):
            raise UsageError(
                f"The metric {self.name} must take (image) or (reference, image), and then only options with defaults."
            )
        if wrong := [name for name in self.names if not re.fullmatch(r"[a-z][a-z0-9_]*", name)]:
            raise UsageError(f"'{wrong[0]}' cannot name a metric; give name= in small letters, digits and underscores.")
        self.setup_options = _named_parameters(about["setup"])
        self._states: dict[str, Any] = {}

    def __call__(self, *images: Any, **options: Any) -> Any:
        own = {
            name: value for name, value in options.items() if name in self.defaults or name not in self.setup_options
        }
        if self.takes_state and _STATE not in options:
            own[_STATE] = self.state_for(options)
        return self.function(*images, **own)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it without its state, which each worker makes for itself."""
        return Definition, (self.function, self.about)

    @property
    def names(self) -> list[str]:
        return [f"{self.name}_{value}" if value else self.name for value in self.about["values"]]

    @property
    def state(self) -> Any:
        return self.state_for({})

    def state_for(self, options: Mapping[str, Any]) -> Any:
        """Run the setup with the options that it names, once for each set of values."""
        named = {name: value for name, value in (self.defaults | dict(options)).items() if name in self.setup_options}
        if (key := repr(sorted(named.items()))) not in self._states:
            self._states[key] = self.about["setup"](**named) if self.about["setup"] else None
        return self._states[key]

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
        return short_hash(fingerprint.of_function(self.function) + (fingerprint.of(setup) if setup else ""))


def metric(
    function: Callable[..., Any] | None = None,
    *,
    higher_is_better: bool = True,
    name: str | None = None,
    version: int | str | None = None,
    range: tuple[float | None, float | None] = (None, None),
    setup: Callable[..., Any] | None = None,
    values: Sequence[str] | Mapping[str, type | int] = (),
    size: int | None = None,
    text: bool = False,
    batch: int | None = None,
    resources: Mapping[str, float] | None = None,
    columns: Sequence[str] = (),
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
        Runs once in each worker. A parameter `state` of the function gets what it returns. Its own parameters,
        such as the path of a checkpoint, are options too.
    values : sequence of str, or dict, optional
        The function returns a dictionary with these keys, and each is a metric `NAME_KEY`. As a dictionary, this gives
        the kind of each: `float`, `str`, or the length of a vector.
    size : int, optional
        The function returns this many numbers, which become one variable with a second dimension.
    text : bool, optional
        The function returns text, such as a label.
    batch : int, optional
        The function gets lists of up to this many images, and returns as many results.
    resources : dict, optional
        The Dask resources that a worker needs for it, such as `{"GPU": 1}`.
    columns : sequence of str, optional
        Carried columns, such as a caption, that it gets as keywords. In a batch each is a list.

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
    if size is not None and not _is_count(size):
        raise UsageError(f"size= takes how many numbers the metric returns, such as 64, not {size!r}.")
    if batch is not None and not _is_count(batch):
        raise UsageError(f"batch= takes the most images for one call, such as 32, not {batch!r}.")
    kind = str if text else size or float
    kinds = dict(values) if isinstance(values, Mapping) and values else dict.fromkeys(values or [""], kind)
    if wrong := [one for one in kinds.values() if one not in (float, int, str) and not _is_count(one)]:
        raise UsageError(f"In values=, a kind is float, str or the length of a vector, not {wrong[0]!r}.")
    amounts = resources.values() if isinstance(resources, Mapping) else [resources or 1]
    if (resources and not isinstance(resources, Mapping)) or not all(map(_is_amount, amounts)):
        raise UsageError(f"resources= takes names and amounts, such as {{'GPU': 1}}, not {resources!r}.")
    about: dict[str, Any] = {
        "higher_is_better": higher_is_better,
        "name": name,
        "version": version,
        "range": tuple(range),
        "setup": setup,
        "values": kinds,
        "batch": None if batch is None else int(batch),
        "resources": tuple(sorted((resources or {}).items())),
        "columns": (columns,) if isinstance(columns, str) else tuple(columns),
    }
    return (lambda function: Definition(function, about)) if function is None else Definition(function, about)


def _is_count(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value >= 1)


def _is_amount(value: object) -> bool:
    return isinstance(value, int | float) and 0 < value < math.inf


def _named_parameters(setup: Callable[..., Any] | None) -> dict[str, Any]:
    try:
        parameters = inspect.signature(setup).parameters.values() if setup else ()
    except ValueError:  # a function of Python's own may not tell
        return {}
    return {one.name: one.default for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)}
