"""From the names, options and models that a caller gives to configured metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from iqa_dask.audits.findings import NAMES as FINDINGS
from iqa_dask.errors import UsageError, unknown
from iqa_dask.metrics import registry, user
from iqa_dask.metrics.base import Metric
from iqa_dask.metrics.user import Definition, UserMetric, from_entry_point, installed
from iqa_dask.results.limits import STATUSES
from iqa_dask.results.plan import RESERVED
from iqa_dask.storage.location import Location, Where
from iqa_dask.workflows.keywords import Names

metric = user.metric
_MOST_METRICS = 30  # a row's needs are the bits of one integer


@dataclass(frozen=True)
class Choice:
    names: Names = None
    options: Mapping[str, Any] | None = None
    models: Mapping[str, Where] | None = None

    def check(self, storage_options: Mapping[str, Any]) -> None:
        """Find mistakes before a long listing."""
        self.configured(self._named() or [*registry.METRICS, *self._implied()], storage_options)

    def metrics(
        self, has_references: bool, storage_options: Mapping[str, Any], for_audit: bool = False
    ) -> tuple[Metric, ...]:
        """Without names: the defaults, and whichever metrics are given a model or an option.

        An audit without references always has the metric that judges photographs, and by default no other.
        """
        defaults = registry.DEFAULT_WITH_REFERENCE if has_references else registry.DEFAULT_WITHOUT_REFERENCE
        required = [registry.FOR_AUDITS] if for_audit and not has_references else []
        metrics = self.configured(
            [*required, *(self._named() or [*(required or defaults), *self._implied()])], storage_options
        )
        if not has_references and (needy := [m.info.name for m in metrics if m.info.needs_reference]):
            blind = ", ".join(name for name, kind in registry.METRICS.items() if not kind.about.needs_reference)
            raise UsageError(
                f"{needy[0]} compares a copy with its reference; give --reference, or choose from {blind}."
            )
        return metrics

    def configured(self, names: Sequence[str | Definition], storage_options: Mapping[str, Any]) -> tuple[Metric, ...]:
        models = []
        for kind, where in (self.models or {}).items():
            file = Location.of(where, storage_options)
            models.append(registry.trained_class(kind).parse_model(file.read(), str(file)))
        options, theirs, ours = dict(self.options or {}), list[Metric](), []
        for name in dict.fromkeys(names):
            if isinstance(name, Definition):
                theirs += _users(name, options)
            elif name not in registry.METRICS and name in installed():
                theirs += _users(from_entry_point(name), options, name)
            else:
                ours.append(name)
        chosen = (*registry.configure(ours, options, models), *theirs)
        if len({metric.info.name for metric in chosen}) < len(chosen) or len(chosen) > _MOST_METRICS:
            raise UsageError(f"A job takes up to {_MOST_METRICS} metrics, each with a name of its own; give name=.")
        return chosen

    def _named(self) -> list[str | Definition]:
        given = [self.names] if isinstance(self.names, str) or callable(self.names) else self.names or ()
        if strangers := [one for one in given if not isinstance(one, str | Definition)]:
            raise UsageError(f"{strangers[0]!r} is no metric; give a name, or decorate it with @iqa_dask.metric.")
        named: list[str | Definition] = []
        for one in given:
            named += [one] if isinstance(one, Definition) else listed(str(one))
        return named

    def _implied(self) -> list[str]:
        return [*(self.models or ()), *(path.partition(".")[0] for path in self.options or ())]


def _users(definition: Definition, options: dict[str, Any], entry_point: str = "") -> list[UserMetric]:
    """Its own options are taken out of `options`."""
    if taken := set(definition.names) & {*RESERVED, *registry.column_names(), *STATUSES, *FINDINGS, "total"}:
        raise UsageError(f"iqa-dask uses the name '{min(taken)}' itself; give the metric another name=.")
    own = {}
    for path in [path for path in options if path.partition(".")[0] in (definition.name, entry_point)]:
        option, value = path.partition(".")[2], options.pop(path)
        if option not in definition.defaults:
            raise unknown(f"{definition.name} option", option, definition.defaults)
        kind = type(definition.defaults[option])
        is_written = isinstance(value, str) and kind in (bool, int, float)
        own[option] = registry.typed(path, kind, value) if is_written else value
    return UserMetric.all_of(definition, own, entry_point)


def described() -> list[dict[str, Any]]:
    """Ours, and those of installed packages."""
    theirs = [metric for name in installed() for metric in UserMetric.all_of(from_entry_point(name), {}, name)]
    return [registry.described(metric) for metric in (*(kind() for kind in registry.METRICS.values()), *theirs)]


def listed(names: str | Sequence[str] | None) -> list[str]:
    groups = [names] if isinstance(names, str) else names or ()
    return [name for group in groups for name in group.replace(",", " ").split()]
