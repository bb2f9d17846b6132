"""From the names, options and models that a caller gives to configured metrics."""

from collections.abc import Mapping, Sequence
from inspect import Parameter
from typing import Any

from iqa_dask.errors import UsageError, unknown
from iqa_dask.metrics import registry
from iqa_dask.metrics.base import Metric
from iqa_dask.metrics.bridges import bridged
from iqa_dask.metrics.definition import Definition
from iqa_dask.metrics.user import UserMetric, from_entry_point, installed
from iqa_dask.options.declaration import Pairs
from iqa_dask.options.shared import MetricOptions
from iqa_dask.results.carried import RESERVED_NAMES
from iqa_dask.results.plan import PLAN_COLUMNS
from iqa_dask.results.summary import ROW_COUNTS
from iqa_dask.storage.location import Location
from iqa_dask.text import is_bridged, split_names


def check_metrics(options: MetricOptions, storage_options: Pairs | None) -> None:
    """Find mistakes before a long listing, which is needed to know whether the source has references."""
    _configure(_named(options) or [*registry.METRICS, *_implied(options)], options, storage_options)


def choose_metrics(
    options: MetricOptions, has_references: bool, storage_options: Pairs | None, required: Sequence[str] = ()
) -> tuple[Metric, ...]:
    """Configure the named metrics. Without names, take the defaults and those that are given a model or an option.

    A source without references always gets the `required` metrics, which then are its defaults too.
    """
    if has_references:
        required, defaults = (), list(registry.DEFAULT_WITH_REFERENCE)
    else:
        defaults = list(required or registry.DEFAULT_WITHOUT_REFERENCE)
    names = _named(options) or [*defaults, *_implied(options)]
    metrics = _configure([*required, *names], options, storage_options)
    comparing = [metric.info.name for metric in metrics if metric.info.needs_reference]
    if comparing and not has_references:
        others = ", ".join(name for name, kind in registry.METRICS.items() if not kind.about.needs_reference)
        raise UsageError(
            f"{comparing[0]} compares a copy with its reference; give --reference, or choose from {others}."
        )
    return metrics


def _named(options: MetricOptions) -> list[str | Definition]:
    is_single = isinstance(options.metrics, str) or callable(options.metrics)
    given: Any = [options.metrics] if is_single else options.metrics or ()
    named: list[str | Definition] = []
    for one in given:
        if not isinstance(one, str | Definition):
            raise UsageError(f"{one!r} is no metric; give a name, or decorate it with @iqa_dask.metric.")
        named += [one] if isinstance(one, Definition) else split_names(one)
    return named


def _implied(options: MetricOptions) -> list[str]:
    """Name the metrics that are given a model or an option."""
    return [*(options.models or ()), *(path.partition(".")[0] for path in options.options or ())]


def _configure(
    names: Sequence[str | Definition], options: MetricOptions, storage_options: Pairs | None
) -> tuple[Metric, ...]:
    models = []
    for kind, where in (options.models or {}).items():
        file = Location.of(where, storage_options)
        models.append(registry.trained_class(kind).parse_model(file.read(), str(file)))
    settings = dict(options.options or {})
    built_in = []
    users: list[Metric] = []
    for name in dict.fromkeys(names):
        if isinstance(name, Definition):
            users += _configure_users(name, settings)
        elif is_bridged(name):
            users.append(bridged(name))
        elif name not in registry.METRICS and name in installed():
            users += _configure_users(from_entry_point(name), settings, entry_point=name)
        else:
            built_in.append(name)
    metrics = (*registry.configure(built_in, settings, models), *users)
    # A vector's second dimension takes a name too.
    taken = [metric.info.name for metric in metrics] + [f"{one.info.name}_dim" for one in metrics if one.info.size]
    if repeated := [name for name in taken if taken.count(name) > 1]:
        raise UsageError(f"Two metrics would use the name '{repeated[0]}'; give name= to one of them.")
    return metrics


def _configure_users(definition: Definition, settings: dict[str, Any], entry_point: str = "") -> list[UserMetric]:
    """Make the metrics of a user's function, and take its options out of `settings`."""
    ours = {*RESERVED_NAMES, *PLAN_COLUMNS, *ROW_COUNTS, *registry.column_names()}
    if clashes := set(definition.names) & ours:
        raise UsageError(f"iqa-dask uses the name '{min(clashes)}' itself; give the metric another name=.")
    paths = [path for path in settings if path.partition(".")[0] in (definition.name, entry_point)]
    own = {path.partition(".")[2]: _parse_setting(path, settings.pop(path), definition) for path in paths}
    unset = (name for name, default in definition.setup_options.items() if default is Parameter.empty)
    if absent := [name for name in unset if name not in own | definition.defaults]:
        raise UsageError(f"The setup of {definition.name} needs a value; give --set {definition.name}.{absent[0]}=...")
    return UserMetric.all_of(definition, own, entry_point)


def _parse_setting(path: str, value: Any, definition: Definition) -> Any:
    """Give text from the command line the type of the option's default."""
    defaults: Mapping[str, Any] = definition.setup_options | definition.defaults
    option = path.partition(".")[2]
    if option not in defaults:
        raise unknown(f"{definition.name} option", option, defaults)
    default_type = type(defaults[option])
    needs_parsing = isinstance(value, str) and default_type in (bool, int, float)
    return registry.typed(path, default_type, value) if needs_parsing else value
