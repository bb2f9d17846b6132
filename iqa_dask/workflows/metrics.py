"""From the names, options and models that a caller gives to configured metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from iqa_dask.errors import UsageError
from iqa_dask.metrics import registry
from iqa_dask.metrics.base import Metric
from iqa_dask.storage.location import Location, Where


@dataclass(frozen=True)
class Choice:
    names: str | Sequence[str] | None = None
    options: Mapping[str, Any] | None = None
    models: Mapping[str, Where] | None = None

    def check(self, storage_options: Mapping[str, Any]) -> None:
        """Find mistakes before a long listing."""
        self.configured(listed(self.names) or list(registry.METRICS), storage_options)

    def metrics(
        self, has_references: bool, storage_options: Mapping[str, Any], for_audit: bool = False
    ) -> tuple[Metric, ...]:
        """Without names: the defaults, and whichever metrics are given a model or an option.

        An audit without references always has the metric that judges photographs, and by default no other.
        """
        implied = [*(self.models or ()), *(path.partition(".")[0] for path in self.options or ())]
        defaults = registry.DEFAULT_WITH_REFERENCE if has_references else registry.DEFAULT_WITHOUT_REFERENCE
        required = [registry.FOR_AUDITS] if for_audit and not has_references else []
        metrics = self.configured(
            [*required, *(listed(self.names) or [*(required or defaults), *implied])], storage_options
        )
        if not has_references and (needy := [m.info.name for m in metrics if m.info.needs_reference]):
            blind = ", ".join(name for name, kind in registry.METRICS.items() if not kind.about.needs_reference)
            raise UsageError(
                f"{needy[0]} compares a copy with its reference; give --reference, or choose from {blind}."
            )
        return metrics

    def configured(self, names: Sequence[str], storage_options: Mapping[str, Any]) -> tuple[Metric, ...]:
        models = []
        for name, where in (self.models or {}).items():
            file = Location.of(where, storage_options)
            models.append(registry.trained_class(name).parse_model(file.read(), str(file)))
        return registry.configure(names, self.options or {}, models)


def listed(names: str | Sequence[str] | None) -> list[str]:
    groups = [names] if isinstance(names, str) else names or ()
    return [name for group in groups for name in group.replace(",", " ").split()]
