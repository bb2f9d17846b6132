"""The options that several commands share: single ones as annotated types, and groups as dataclasses."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from iqa_dask.errors import UsageError
from iqa_dask.options.declaration import Option, Options, Pairs
from iqa_dask.storage.location import Where
from iqa_dask.text_files import check_encoding

MetricNames = str | Callable[..., Any] | Sequence[str | Callable[..., Any]] | None
"""The names of metrics, or functions that `@metric` has decorated."""
ProgressCallback = Callable[[int, int], None]
"""Is called with how many images are done, and how many there are to do."""

_CHOOSING = "Choosing and pairing images"

Reference = Annotated[Where | None, Option("The originals: a folder or prefix, a glob, or one image for all.", "PATH")]
CalibrationFile = Annotated[
    Where | None, Option("An opinion scale saved by evaluate, in place of the shipped one.", "FILE")
]
Weights = Annotated[
    Where | None, Option("Has the weights of photo's network. Default: $IQA_DASK_WEIGHTS, or the hub's cache.", "DIR")
]
MetricSettings = Annotated[
    Pairs | None, Option("Set a metric's option, as in sparq.symmetric=true.", "METRIC.OPTION=VALUE", flag="set")
]
Encoding = Annotated[str | None, Option("Of text that is not Unicode, such as cp1251, gbk, cp932 or cp949.", "NAME")]
Workers = Annotated[
    int | None,
    Option(
        "Local or Slurm workers. Default: as many as cores and memory allow, or one on Slurm.", "N", panel="Cluster"
    ),
]
ShowProgress = Annotated[
    bool | ProgressCallback,
    Option("True shows a line of progress. A function is called with the number done and the total.", has_flag=False),
]
SourceStorage = Annotated[
    Pairs | None,
    Option(
        "For what is read: endpoint, profile, region, anonymous or requester_pays.",
        "KEY=VALUE",
        flag="source-option",
        panel="Storage",
    ),
]
OutStorage = Annotated[
    Pairs | None, Option("For what is written, and for models.", "KEY=VALUE", flag="out-option", panel="Storage")
]


@dataclass(frozen=True, kw_only=True)
class MetricOptions(Options):
    panel = "Metrics"

    metrics: Annotated[
        MetricNames,
        Option(
            "See 'iqa-dask metrics'. Default: fsimc,sff,ssimulacra2 with references; else photo, and for score nferm.",
            "A,B",
        ),
    ] = None
    options: MetricSettings = None
    models: Annotated[
        Mapping[str, Where] | None,
        Option("Replace a shipped model, as in sff=detector.npz.", "METRIC=FILE", flag="model"),
    ] = None
    weights: Weights = None


@dataclass(frozen=True, kw_only=True)
class TableOptions(Options):
    """How a manifest or a table of opinions is read."""

    panel = _CHOOSING

    columns: Annotated[
        Mapping[str, str],
        Option(
            "The table's column for image, reference, opinion, opinion_std, distortion or bytes; or members' ending.",
            "ROLE=NAME",
            flag="column",
        ),
    ] = field(default_factory=dict)
    encoding: Encoding = None
    opinion_direction: Annotated[
        str | None, Option("Which opinions are better. Default: higher, but lower for dmos.", "higher|lower")
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_encoding(self.encoding)
        if self.opinion_direction not in (None, "higher", "lower"):
            raise UsageError(f"--opinion-direction takes 'higher' or 'lower', not '{self.opinion_direction}'.")


@dataclass(frozen=True, kw_only=True)
class Selection(TableOptions):
    """Which images a source has, and how they are paired."""

    panel = _CHOOSING

    match: Annotated[
        str | None,
        Option(
            r"Its first group, found in a copy's path, is the reference's path without extension: '(.+)_q\d+'.", "REGEX"
        ),
    ] = None
    pair_by: Annotated[str, Option("With name, a reference is found in whichever folder it lies.", "path|name")] = (
        "path"
    )
    include: Annotated[Sequence[str], Option("Only files that match. May be repeated.", "GLOB")] = ()
    exclude: Annotated[Sequence[str], Option("Leave out files or folders that match. May be repeated.", "GLOB")] = ()
    all_files: Annotated[bool, Option("Also try files with no extension, or an unknown one.")] = False
    open_archives: Annotated[bool, Option("Also read the images inside a folder's tar, zip and Parquet files.")] = False
    carry: Annotated[
        Sequence[str],
        Option("Of shards: fields of each sample's .json, or columns. Default: Parquet's plain ones.", "A,B"),
    ] = ()
    allow_missing_chunks: Annotated[
        bool, Option("In pixel arrays, read an absent chunk as the fill value, not as damage.")
    ] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pair_by not in ("path", "name"):
            raise UsageError(f"--pair-by takes 'path' or 'name', not '{self.pair_by}'.")
        # One string would otherwise be taken letter by letter.
        for name in ("include", "exclude", "carry"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, (value,))


@dataclass(frozen=True, kw_only=True)
class DecodingOptions(Options):
    panel = "Decoding"

    resize: Annotated[str, Option("Scale a reference to the size of its copy, by Lanczos.", "reference|none")] = "none"
    data_range: Annotated[
        float | None,
        Option("The value of white: in floats, such as 1 or 255, or in 16-bit files that use less, such as 1023.", "N"),
    ] = None
    max_pixels: Annotated[int, Option("Larger images are too_large.", "N")] = 500_000_000
    max_bytes: Annotated[int, Option("Larger files are too_large.", "N")] = 2_000_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resize not in ("none", "reference"):
            raise UsageError(f"--resize takes 'reference' or 'none', not '{self.resize}'.")
        for name in ("max_pixels", "max_bytes", "data_range"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise UsageError(f"--{name.replace('_', '-')} must be above 0, not {value}.")


@dataclass(frozen=True, kw_only=True)
class DriverOptions(Options):
    panel = "Cluster"

    scratch: Annotated[
        Where | None,
        Option("A local folder for the driver's tables. Default: $IQA_DASK_SCRATCH, or the temporary one.", "DIR"),
    ] = None
    driver_memory: Annotated[
        str | int | None,
        Option("What the driver's database may hold before it spills to scratch. Default: 500MB.", "SIZE"),
    ] = None


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(DriverOptions):
    """Where and how work runs. These are also the keys of a job file's [cluster] table."""

    panel = "Cluster"

    client: Annotated[Any, Option("A Dask client to run on, which is left open.", has_flag=False)] = None
    workers: Workers = None
    threads: Annotated[int, Option("Threads of each worker that is started.", "N")] = 1
    resources: Annotated[
        Pairs | None, Option("Give each local worker a Dask resource that a metric needs, such as GPU=1.", "NAME=N")
    ] = None
    scheduler: Annotated[str | None, Option("Use this Dask scheduler, which is left running.", "ADDRESS")] = None
    tls_ca_file: Annotated[str | None, Option("The authority's certificate, for a tls:// scheduler.", "FILE")] = None
    tls_cert: Annotated[str | None, Option("This client's certificate.", "FILE")] = None
    tls_key: Annotated[str | None, Option("Its private key.", "FILE")] = None
    slurm: Annotated[
        Pairs | None,
        Option("Start workers through Slurm, with an argument of dask-jobqueue's SLURMCluster.", "KEY=VALUE"),
    ] = None
    max_workers: Annotated[int | None, Option("Let a Slurm cluster grow from --workers to this many.", "N")] = None
    wait: Annotated[float, Option("How long the cluster may be without its scheduler or a worker.", "SECONDS")] = 600
    timeout: Annotated[float, Option("How long one image or tile may take.", "SECONDS")] = 600
    batch_size: Annotated[int, Option("The most images in a task. Batches are also cut by bytes and time.", "N")] = 2000
    tile_above: Annotated[int, Option("Larger images are spread over the cluster as tiles.", "PIXELS")] = 40_000_000
    progress: ShowProgress = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("workers", "max_workers", "threads", "wait", "timeout", "batch_size", "tile_above"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise UsageError(f"--{name.replace('_', '-')} must be above 0, not {value}.")
        clusters_given = [self.client is not None, bool(self.scheduler), self.slurm is not None]
        if sum(clusters_given) > 1:
            raise UsageError("More than one cluster is given; keep one of client, --scheduler and --slurm.")
        if self.resources and not self.is_local:
            raise UsageError("--resources is for local workers; give those of another cluster theirs as they start.")
        if wrong := [one for one in (self.resources or {}).values() if not re.fullmatch(r"\d+(\.\d+)?", str(one))]:
            raise UsageError(f"--resources takes an amount, as in GPU=1, not '{wrong[0]}'.")
        if self.max_workers and (self.slurm is None or self.max_workers < (self.workers or 0)):
            raise UsageError(
                "--max-workers makes a Slurm cluster adaptive; give --slurm, and no more --workers than it."
            )
        if (self.tls_cert or self.tls_key or self.tls_ca_file) and not (self.tls_cert and self.tls_ca_file):
            raise UsageError("TLS needs both --tls-ca-file and --tls-cert; give the other too.")

    @property
    def is_local(self) -> bool:
        return self.client is None and not self.scheduler and self.slurm is None


@dataclass(frozen=True, kw_only=True)
class JobOptions(Selection, DecodingOptions, ClusterOptions):
    """What every command takes that reads a source on a cluster."""

    retry_failed: Annotated[bool, Option("Try damaged and other failed rows again.", panel="Cluster")] = False
    source_options: SourceStorage = None
    reference_options: Annotated[
        Pairs | None,
        Option(
            "For the references, if they differ from the source.", "KEY=VALUE", flag="reference-option", panel="Storage"
        ),
    ] = None
    out_options: OutStorage = None


@dataclass(frozen=True, kw_only=True)
class ScoringOptions(MetricOptions, JobOptions):
    """What `score` and `audit` both take."""

    reference: Reference = None
    report: Annotated[Where | None, Option("Also write the HTML report to this file.", "FILE")] = None
    fail_on: Annotated[
        str | Sequence[str], Option("Exit with 3 past a limit, such as 'damaged>0', 'poor>5%' or 'fsimc<0.9'.", "LIMIT")
    ] = ()
    poor_below: Annotated[
        float | None,
        Option("Call images poor below this, of 100. Default: 50 for copies, the model's own for photo.", "N"),
    ] = None
    min_pixels: Annotated[int | None, Option("Also call images poor whose width times height is below this.", "N")] = (
        None
    )
    calibration: CalibrationFile = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.poor_below is not None and not math.isfinite(self.poor_below):
            raise UsageError(f"--poor-below takes a number, such as 50, not {self.poor_below}.")
        if self.min_pixels is not None and not 0 <= self.min_pixels < 2**62:
            raise UsageError(f"--min-pixels takes width times height, such as 250000, not {self.min_pixels}.")
