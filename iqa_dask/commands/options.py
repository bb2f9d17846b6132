"""Each command's own options. They are apart from the commands so that `--help` imports none of those."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import IO, Annotated, Any

from iqa_dask.errors import UsageError
from iqa_dask.options.declaration import Option, Options, Pairs
from iqa_dask.options.shared import (
    CalibrationFile,
    ClusterOptions,
    DecodingOptions,
    DriverOptions,
    JobOptions,
    MetricOptions,
    MetricSettings,
    OutStorage,
    Reference,
    ScoringOptions,
    ShowProgress,
    SourceStorage,
    TableOptions,
    Weights,
    Workers,
)
from iqa_dask.storage.location import Where

Source = Annotated[
    Any, Option("A folder or prefix, a glob, an image, a manifest, shards, a rated database or a zarr store.", "SOURCE")
]
Results = Annotated[Where, Option("The --out of a score or audit run.", "RESULTS")]
Audits = Annotated[Where, Option("The --out of an audit.", "AUDITS")]
Opinions = Annotated[Where | None, Option("A table of opinions to join on by image name.", "FILE")]
OpinionRange = Annotated[
    tuple[float, float] | None, Option("The ends of the opinions' scale. Default: their extremes.", "LOW HIGH")
]
Credit = Annotated[str, Option("Whom the model's card credits for the data.", "TEXT")]
Conditions = Annotated[
    str | Sequence[str],
    Option("Only rows that meet it, such as 'photo>=50 and aspect<2' or 'status=ok,poor=false'.", "CONDITION"),
]
Rehearse = Annotated[bool, Option("Say what would be done, and change nothing.")]
Seed = Annotated[int, Option("For every random choice.", "N")]


@dataclass(frozen=True)
class DemoOptions(Options):
    _: KW_ONLY
    out: Annotated[Where, Option("Where the images and results go.", "DIR")] = "iqa-demo"
    workers: Workers = None
    progress: ShowProgress = False


@dataclass(frozen=True)
class CompareOptions(MetricOptions, DecodingOptions):
    reference: Annotated[Where, Option("The original.", "REFERENCE")]
    image: Annotated[Where, Option("The copy.", "IMAGE")]
    _: KW_ONLY
    maps: Annotated[Where | None, Option("Write a heat map of where the copy is worse, for each metric.", "DIR")] = None
    calibration: CalibrationFile = None
    source_options: SourceStorage = None


@dataclass(frozen=True)
class ScoreOptions(ScoringOptions):
    source: Source
    _: KW_ONLY
    out: Annotated[
        Where | None,
        Option("Where the results go. Running again scores only what is new.", "RESULTS", is_required_flag=True),
    ] = None


@dataclass(frozen=True)
class StatusOptions(DriverOptions):
    results: Results
    _: KW_ONLY
    source_options: SourceStorage = None


@dataclass(frozen=True)
class ExportOptions(DriverOptions):
    results: Results
    _: KW_ONLY
    to: Annotated[
        Where | IO[bytes] | None,
        Option(
            "A .csv, .parquet, .jsonl or .sha256 file, or - for CSV on standard output.", "FILE", is_required_flag=True
        ),
    ] = None
    calibrated: Annotated[bool, Option("Add each metric's predicted opinion, from 0 to 100.")] = False
    where: Conditions = ()
    calibration: CalibrationFile = None
    source_options: SourceStorage = None
    out_options: OutStorage = None


@dataclass(frozen=True)
class SummarizeOptions(DriverOptions):
    results: Results
    _: KW_ONLY
    by: Annotated[
        str | Sequence[str],
        Option("A column, a named group of --match, folder, format or variant (the usual default).", "COLUMN"),
    ] = ()
    target: Annotated[
        str | Sequence[str],
        Option("Also choose each master's smallest copy that meets this: 'ssimulacra2>=80'.", "LIMIT"),
    ] = ()
    to: Annotated[
        Where | None,
        Option("Write those choices to a .csv, .parquet or .jsonl file, and not to standard output.", "FILE"),
    ] = None
    bd_rate: Annotated[
        str | None, Option("Also give each codec's BD-rate against an anchor, as in codec=jpeg.", "COLUMN=ANCHOR")
    ] = None
    report: Annotated[Where | None, Option("Also write an HTML page with the curves.", "FILE")] = None
    match: Annotated[
        str | None, Option(r"Has the named groups, as in '_(?P<quality>q\d+)'. Default: that of the job.", "REGEX")
    ] = None
    source_options: SourceStorage = None
    out_options: OutStorage = None


@dataclass(frozen=True)
class PackOptions(JobOptions):
    unused = ("resize", "max_pixels", "retry_failed", "weights")

    source: Source
    _: KW_ONLY
    out: Annotated[Where, Option("The zarr store. Running again adds what is new.", "STORE")]
    reference: Reference = None
    weights: Weights = None


@dataclass(frozen=True)
class EvaluateOptions(TableOptions):
    sources: Annotated[
        Sequence[Where], Option("Results or tables of scores, one for each database.", "RESULTS", is_variadic=True)
    ]
    _: KW_ONLY
    opinions: Opinions = None
    metrics: Annotated[str | Sequence[str] | None, Option("Only these metrics or columns.", "A,B")] = None
    report: Annotated[Where | None, Option("Also write an HTML page with scatter plots and fitted curves.", "FILE")] = (
        None
    )
    to: Annotated[Where | None, Option("Also write the table to a .csv, .md or .tex file.", "FILE")] = None
    by_distortion: Annotated[bool, Option("Give that table each kind of distortion too.")] = False
    logistic: Annotated[int, Option("The parameters of the logistic fit.", "4|5", panel="Statistics")] = 5
    bootstrap: Annotated[int, Option("Samples for the intervals; 0 for none.", "N", panel="Statistics")] = 1000
    splits: Annotated[int, Option("Random 80/20 splits for the t-test; 0 for none.", "N", panel="Statistics")] = 1000
    seed: Seed = 0
    save_calibration: Annotated[Where | None, Option("Save each metric's mapping onto these opinions.", "FILE")] = None
    opinion_range: OpinionRange = None
    credit: Credit = ""
    source_options: SourceStorage = None
    out_options: OutStorage = None


@dataclass(frozen=True, kw_only=True)
class CardOptions(Options):
    panel = "The model's card"

    data: Annotated[str | None, Option("What the training data is. Default: its file name.", "TEXT")] = None
    credit: Credit = ""
    note: Annotated[str, Option("What users should know.", "TEXT")] = ""


@dataclass(frozen=True, kw_only=True)
class Recipe(Options):
    """How a model is fitted. Each option applies to some kinds of model only."""

    panel = "Fitting"

    blocks: Annotated[
        int | None, Option("For sff and sss: blocks to learn from. Default: 18,000 for sff and 50,000 for sss.", "N")
    ] = None
    grey: Annotated[bool, Option("For sff: a detector that sees luminance alone.")] = False
    opinions: Opinions = None
    opinion_range: OpinionRange = None
    options: MetricSettings = None
    splits: Annotated[
        int, Option("For nferm: also give medians over N random 80/20 splits by reference, as its paper does.", "N")
    ] = 0
    features: Annotated[
        str | None,
        Option("For nferm: f01-f13, f14-f19 or f20-f23 of the paper's Table IX, or names such as x1,x2.", "GROUP"),
    ] = None
    search: Annotated[bool, Option("For nferm: choose cost and gamma by cross-validation.")] = False
    # These three defaults are the authors'.
    svr_cost: Annotated[float, Option("For nferm: the regressor's cost.", "N")] = 16000
    svr_gamma: Annotated[float, Option("For nferm: the gamma of its kernel.", "N")] = 0.05
    svr_epsilon: Annotated[float, Option("For nferm: the error that it ignores.", "N")] = 0.1


@dataclass(frozen=True)
class TrainOptions(CardOptions, Recipe, JobOptions):
    unused = ("match", "pair_by", "resize", "retry_failed", "reference_options")

    kind: Annotated[str, Option("The metric to train.", "sff|sss|nferm|photo")]
    source: Annotated[
        Where,
        Option("Images; with opinions for nferm and photo. For nferm, also results or a table of features.", "SOURCE"),
    ]
    _: KW_ONLY
    out: Annotated[Where, Option("The model file, such as model.npz.", "MODEL")]
    seed: Seed = 0
    weights: Weights = None


@dataclass(frozen=True)
class AuditOptions(ScoringOptions):
    archive: Annotated[Where, Option("Any source. It is only read.", "ARCHIVE")]
    _: KW_ONLY
    out: Annotated[Where, Option("Where results, history and latest/report.html go.", "AUDITS")]
    verify: Annotated[
        float | str, Option("Reread this share of unchanged files, such as 0.1, to find silent corruption.", "SHARE")
    ] = 0
    keep: Annotated[int, Option("How many runs to keep.", "N")] = 52
    protect: Annotated[
        Sequence[str], Option("Never call files that match waste, though they may be keepers. May be repeated.", "GLOB")
    ] = ()
    other_files: Annotated[bool, Option("Also hash and verify videos, sidecars and all else that is no image.")] = False
    checksums: Annotated[
        Sequence[Where], Option("Check the files against what md5sum or sha256sum wrote. May be repeated.", "FILE")
    ] = ()
    against: Annotated[
        Where | None, Option("The audit of another corpus, such as a test set, to find the overlap with.", "AUDITS")
    ] = None
    notify: Annotated[
        Sequence[str],
        Option("An Apprise URL that is told of a passed limit or a failure. Default: $IQA_DASK_NOTIFY.", "URL"),
    ] = field(default=(), repr=False)  # it holds a secret

    def __post_init__(self) -> None:
        super().__post_init__()
        # One string would otherwise be taken letter by letter.
        for name in ("protect", "checksums", "notify"):
            value = getattr(self, name)
            values = [value] if isinstance(value, str | os.PathLike) else value
            object.__setattr__(self, name, tuple(map(os.fspath, values)))
        if self.keep < 1:
            raise UsageError(f"--keep must be at least 1, not {self.keep}.")


@dataclass(frozen=True)
class AcceptOptions(DriverOptions):
    audits: Audits
    images: Annotated[
        str | Sequence[str], Option("Files or folders, as findings.csv names them or `list` prints them.", "NAME")
    ] = ()
    _: KW_ONLY
    all: Annotated[
        bool, Option("Accept every file that is corrupted, conflicting or in doubt, and forget all that have gone.")
    ] = False
    out_options: OutStorage = None


@dataclass(frozen=True)
class ListOptions(DriverOptions):
    audits: Audits
    _: KW_ONLY
    finding: Annotated[
        str | Sequence[str], Option("Such as duplicate, near_duplicate, poor, damaged or corrupted.", "NAME")
    ]
    null: Annotated[bool, Option("End each with a zero byte, for xargs -0 or rsync --from0.")] = False
    xmp: Annotated[
        Where | None,
        Option("Also write a sidecar for each, with a rating and keywords, into this mirror of the archive.", "DIR"),
    ] = None
    source_options: SourceStorage = None
    out_options: OutStorage = None


@dataclass(frozen=True)
class MarkOptions(DriverOptions):
    audits: Audits
    images: Annotated[str | Sequence[str], Option("Files, as the table names them or `list` prints them.", "NAME")] = ()
    _: KW_ONLY
    keep: Annotated[bool, Option("Never list them as waste, poor or outdone.")] = False
    reject: Annotated[bool, Option("Give them the finding rejected.")] = False
    clear: Annotated[bool, Option("Take either decision back.")] = False
    yes: Annotated[bool, Option("Confirm that every file of a group is to be rejected.")] = False
    out_options: OutStorage = None


@dataclass(frozen=True)
class QuarantineOptions(DriverOptions):
    audits: Audits
    _: KW_ONLY
    finding: Annotated[str | Sequence[str], Option("Such as duplicate,near_duplicate,rejected.", "NAMES")]
    to: Annotated[Where, Option("The mirror of the archive that the files go to.", "DIR")]
    dry_run: Rehearse = False
    source_options: SourceStorage = None
    out_options: OutStorage = None


@dataclass(frozen=True)
class RestoreOptions(DriverOptions):
    unused = ("driver_memory",)

    folder: Annotated[Where, Option("The --to of a quarantine run.", "DIR")]
    images: Annotated[str | Sequence[str], Option("Files or folders, by their paths. Default: all.", "NAME")] = ()
    _: KW_ONLY
    dry_run: Rehearse = False
    source_options: SourceStorage = None
    out_options: OutStorage = None


@dataclass(frozen=True)
class RepairOptions(DriverOptions):
    audits: Audits
    _: KW_ONLY
    backup: Annotated[
        Where | None, Option("Where to look besides the archive itself. Names there do not matter.", "DIR", flag="from")
    ] = None
    finding: Annotated[
        str | Sequence[str],
        Option("What to repair. With vanished or lost, files that have gone come back too.", "NAMES"),
    ] = "corrupted,damaged"
    dry_run: Rehearse = False
    source_options: SourceStorage = None
    backup_options: Annotated[
        Pairs | None,
        Option("For the backup, if they differ from the source.", "KEY=VALUE", flag="from-option", panel="Storage"),
    ] = None
    out_options: OutStorage = None


@dataclass(frozen=True)
class FilterOptions(ClusterOptions):
    unused = ("batch_size", "tile_above", "timeout")

    results: Results
    _: KW_ONLY
    out: Annotated[Where | None, Option("Where the data set goes. Running again resumes.", "DIR")] = None
    where: Conditions = ()
    drop: Annotated[
        str | Sequence[str], Option("Leave out the rows with these findings, such as duplicate,overlap.", "NAMES")
    ] = ()
    format: Annotated[str, Option("WebDataset tars, or Parquet files.", "tar|parquet")] = "tar"
    rows_per_shard: Annotated[int | None, Option("At most. Default: about 250 MB, and up to 10,000.", "N")] = None
    dry_run: Rehearse = False
    source_options: SourceStorage = None
    out_options: OutStorage = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format not in ("tar", "parquet"):
            raise UsageError(f"--format takes 'tar' or 'parquet', not '{self.format}'.")
        if self.rows_per_shard is not None and self.rows_per_shard < 1:
            raise UsageError(f"--rows-per-shard must be at least 1, not {self.rows_per_shard}.")
        if self.out is None and not self.dry_run:
            raise UsageError("Give --out for the data set, or --dry-run for the counts alone.")


@dataclass(frozen=True)
class ReviewOptions(DriverOptions):
    results: Results
    _: KW_ONLY
    port: Annotated[int | None, Option("On 127.0.0.1. Default: any that is free.", "N")] = None
    no_browser: Annotated[bool, Option("Do not open the page.")] = False
    source_options: SourceStorage = None
    out_options: OutStorage = None


@dataclass(frozen=True)
class SimilarOptions(DriverOptions):
    results: Results
    image: Annotated[Where, Option("A name in those results, or any file.", "NAME")]
    _: KW_ONLY
    top: Annotated[int, Option("How many to give.", "N")] = 10
    weights: Weights = None
    source_options: SourceStorage = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.top < 1:
            raise UsageError(f"--top must be at least 1, not {self.top}.")


@dataclass(frozen=True)
class FetchOptions(Options):
    _: KW_ONLY
    weights: Weights = None
