"""The keywords that the workflows share, for type checkers and for `help()`. Each is the flag of its name."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar, get_args, get_type_hints

from iqa_dask.storage.location import Where

F = TypeVar("F", bound=Callable[..., Any])
Names = str | Callable[..., Any] | Sequence[str | Callable[..., Any]] | None
"""Of metrics; or the functions that `@metric` has made so."""


class DriverKeywords(TypedDict, total=False):
    scratch: Where | None
    driver_memory: str | int | None


class JobKeywords(DriverKeywords, total=False):
    # Choosing and pairing images
    match: str | None
    pair_by: str | None
    include: str | Sequence[str] | None
    exclude: str | Sequence[str] | None
    all_files: bool | None
    columns: Mapping[str, str] | None
    encoding: str | None
    opinion_direction: str | None
    allow_missing_chunks: bool | None
    carry: str | Sequence[str] | None
    open_archives: bool | None
    # Decoding
    resize: str | None
    data_range: float | None
    max_pixels: int | None
    max_bytes: int | None
    # The cluster
    client: Any
    scheduler: str | None
    slurm: Mapping[str, Any] | None
    workers: int | None
    max_workers: int | None
    threads: int | None
    wait: float | None
    tls_ca_file: str | None
    tls_cert: str | None
    tls_key: str | None
    timeout: float | None
    batch_size: int | None
    tile_above: int | None
    retry_failed: bool | None
    progress: bool | Callable[[int, int], None] | None
    # Storage
    source_options: Mapping[str, Any] | None
    reference_options: Mapping[str, Any] | None
    out_options: Mapping[str, Any] | None


class JudgingKeywords(JobKeywords, total=False):
    fail_on: str | Sequence[str]
    poor_below: float | None
    min_pixels: int | None
    weights: Where | None
    calibration: Where | None


class AuditKeywords(JudgingKeywords, total=False):
    metrics: Names
    options: Mapping[str, Any] | None
    models: Mapping[str, Where] | None
    verify: float | str
    keep: int


class TrainKeywords(JobKeywords, total=False):
    seed: int | None
    data: str | None
    credit: str | None
    note: str | None
    blocks: int | None
    grey: bool | None
    opinions: Where | None
    opinion_range: tuple[float, float] | None
    splits: int | None
    features: str | None
    search: bool | None
    svr_cost: float | None
    svr_gamma: float | None
    svr_epsilon: float | None
    options: Mapping[str, Any] | None
    weights: Where | None


OWN_KEYWORDS = {"reference", "out", "report", *get_type_hints(AuditKeywords), *get_type_hints(TrainKeywords)}
"""What a workflow may take beside its settings, for naming the one nearest to a mistake."""


class _Unset:
    def __repr__(self) -> str:
        return "..."


def showing_keywords(function: F) -> F:
    """Spells out a function's `**keywords: Unpack[...]` in its signature."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    (keywords,) = get_args(rest.annotation)
    spelled = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_Unset(), annotation=kind)
        for name, kind in get_type_hints(keywords).items()
    ]
    function.__signature__ = signature.replace(parameters=[*own, *spelled])  # type: ignore[attr-defined]
    return function
