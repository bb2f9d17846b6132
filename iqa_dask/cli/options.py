"""The flags that commands share. Each becomes the keyword of its name, and is left out unless it is given."""

import inspect
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import typer

from iqa_dask.bounds import nested_too_deeply
from iqa_dask.cli import console
from iqa_dask.cli.help import Command
from iqa_dask.errors import UsageError

PATHS = ("PATH", "FILE", "DIR", "SOURCE", "RESULTS", "STORE", "AUDITS", "MODEL", "ARCHIVE", "REFERENCE", "IMAGE")
"""A flag that is shown with one of these takes a path or a URL, which a job file writes relative to itself."""


@dataclass(frozen=True)
class Flag:
    name: str
    kind: Any
    metavar: str | None
    help: str
    keyword: str = ""
    panel: str = ""

    @cached_property
    def parameter(self) -> inspect.Parameter:
        kind = list[str] if self.kind is dict else self.kind
        option = typer.Option(
            f"--{self.name}",
            metavar=self.metavar or "",
            help=self.help,
            rich_help_panel=self.panel or None,
            show_default=False,
        )
        annotation, default = (kind, False) if kind is bool else (kind | None, None)
        name = self.keyword or self.name.replace("-", "_")
        return inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[annotation, option]
        )

    def converted(self, value: Any) -> Any:
        if self.kind is not dict:
            return value
        if wrong := [text for text in value if "=" not in text]:
            raise UsageError(f"--{self.name} takes {self.metavar}, and '{wrong[0][:20]}' has no equals sign.")
        pairs = {key.strip(): text for key, _, text in (text.partition("=") for text in value)}
        return {key: _literal(key, text) for key, text in pairs.items()} if self.metavar == "KEY=VALUE" else pairs


def panel(title: str, *flags: Flag) -> tuple[Flag, ...]:
    return tuple(replace(flag, panel=title) for flag in flags)


def command(
    app: typer.Typer, *groups: Flag | Iterable[Flag], name: str = ""
) -> Callable[[Callable[..., int | None]], None]:
    """Registers a function that names its arguments, and takes these flags as keywords."""
    flags = [flag for group in (*groups, LOGGING) for flag in ([group] if isinstance(group, Flag) else group)]
    by_keyword = {flag.parameter.name: flag for flag in flags}

    def register(function: Callable[..., int | None]) -> None:
        def call(**values: Any) -> int | None:
            given = {
                name: value
                for name, value in values.items()
                if value is not None and value is not False and value != []
            }
            set_logging(given.pop("log_format", None), given.pop("debug", False))
            return function(
                **{
                    name: by_keyword[name].converted(value) if name in by_keyword else value
                    for name, value in given.items()
                }
            )

        own = [
            p
            for p in inspect.signature(function).parameters.values()
            if p.name not in by_keyword and p.kind != p.VAR_KEYWORD
        ]
        parameters = [*(p.replace(kind=p.KEYWORD_ONLY) for p in own), *(flag.parameter for flag in flags)]
        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        app.command(name or function.__name__, cls=Command, help=function.__doc__)(call)

    return register


def set_logging(log_format: str | None, debug: bool) -> None:
    if log_format not in (None, "text", "json"):
        raise UsageError(f"--log-format takes 'text' or 'json', not '{log_format}'.")
    console.adjust(log_format, debug)


def only(flags: Iterable[Flag], *names: str) -> tuple[Flag, ...]:
    return tuple(flag for flag in flags if flag.name in names)


def _literal(key: str, text: str) -> Any:
    """Numbers, true, false and JSON lists or tables. Names and secrets stay text, whatever they look like."""
    try:
        value = json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text
    except RecursionError:
        raise nested_too_deeply(f"The value of {key}") from None
    return text if key in _ALWAYS_TEXT and not isinstance(value, str) else value


_ALWAYS_TEXT = ("key", "secret", "token", "password", "username", "profile", "account", "queue", "walltime")

JSON = Flag("json", bool, None, "Print the result as JSON.", "as_json")
DRY_RUN = Flag("dry-run", bool, None, "Count the images, their bytes and those already done, and write nothing.")
REFERENCE = Flag("reference", str, "PATH", "The originals: a folder or prefix, a glob, or one image for all.")
CALIBRATION = Flag("calibration", str, "FILE", "An opinion scale saved by evaluate, in place of the shipped one.")
WEIGHTS = Flag(
    "weights", str, "DIR", "Has the weights of photo's network. Default: $IQA_DASK_WEIGHTS, or the hub's cache."
)
JUDGING = (
    Flag("fail-on", list[str], "LIMIT", "Exit with 3 past a limit, such as 'damaged>0', 'poor>5%' or 'fsimc<0.9'."),
    Flag(
        "poor-below",
        float,
        "N",
        "Call images poor below this, of 100. Default: 50 for copies, the model's own for photo.",
    ),
    Flag("min-pixels", int, "N", "Also call images poor whose width times height is below this."),
    CALIBRATION,
)
METRICS = panel(
    "Metrics",
    Flag(
        "metrics",
        list[str],
        "A,B",
        "See 'iqa-dask metrics'. Default: fsimc,sff,ssimulacra2 with references; else photo, and for score nferm.",
    ),
    Flag("set", dict, "METRIC.OPTION=VALUE", "Set a metric's option, as in sparq.symmetric=true.", "options"),
    Flag("model", dict, "METRIC=FILE", "Replace a shipped model, as in sff=detector.npz.", "models"),
    WEIGHTS,
)
SELECTING = panel(
    "Choosing and pairing images",
    Flag(
        "match",
        str,
        "REGEX",
        r"Its first group, found in a copy's path, is the reference's path without extension: '(.+)_q\d+'.",
    ),
    Flag("pair-by", str, "path|name", "With name, a reference is found in whichever folder it lies. Default: path."),
    Flag("include", list[str], "GLOB", "Only files that match. May be repeated."),
    Flag("exclude", list[str], "GLOB", "Leave out files or folders that match. May be repeated."),
    Flag("all-files", bool, None, "Also try files with no extension, or an unknown one."),
    Flag(
        "column",
        dict,
        "ROLE=NAME",
        "The table's column for image, reference, opinion, opinion_std or distortion; or members' ending.",
        "columns",
    ),
    Flag("open-archives", bool, None, "Also read the images inside a folder's tar, zip and Parquet files."),
    Flag(
        "carry",
        list[str],
        "A,B",
        "Of shards: fields of each sample's .json, or columns. Default: Parquet's plain ones.",
    ),
    Flag("encoding", str, "NAME", "Of text that is not Unicode, such as cp1251, gbk, cp932 or cp949."),
    Flag("opinion-direction", str, "higher|lower", "Which opinions are better. Default: higher, but lower for dmos."),
    Flag("allow-missing-chunks", bool, None, "In pixel arrays, read an absent chunk as the fill value, not as damage."),
)
DECODING = panel(
    "Decoding",
    Flag("resize", str, "reference|none", "Scale a reference to the size of its copy, by Lanczos. Default: none."),
    Flag("data-range", float, "N", "The value of white in floating-point images, such as 1 or 255."),
    Flag("max-pixels", int, "N", "Larger images are too_large. Default: 500,000,000."),
    Flag("max-bytes", int, "N", "Larger files are too_large. Default: 2,000,000,000."),
)
RETRY = panel("Cluster", Flag("retry-failed", bool, None, "Try crashed, damaged and other failed rows again."))
DRIVER = panel(
    "Cluster",
    Flag(
        "scratch",
        str,
        "DIR",
        "A local folder for the driver's tables. Default: $IQA_DASK_SCRATCH, or the temporary one.",
    ),
    Flag(
        "driver-memory", str, "SIZE", "What the driver's database may hold before it spills to scratch. Default: 500MB."
    ),
)
CLUSTER = DRIVER + panel(
    "Cluster",
    Flag("workers", int, "N", "Local or Slurm workers. Default: as many as cores and memory allow, or one on Slurm."),
    Flag("threads", int, "N", "Threads of each worker that is started. Default: 1."),
    Flag("scheduler", str, "ADDRESS", "Use this Dask scheduler, which is left running."),
    Flag("tls-ca-file", str, "FILE", "The authority's certificate, for a tls:// scheduler."),
    Flag("tls-cert", str, "FILE", "This client's certificate."),
    Flag("tls-key", str, "FILE", "Its private key."),
    Flag("slurm", dict, "KEY=VALUE", "Start workers through Slurm, with an argument of dask-jobqueue's SLURMCluster."),
    Flag("max-workers", int, "N", "Let a Slurm cluster grow from --workers to this many."),
    Flag("wait", float, "SECONDS", "How long the cluster may be without its scheduler or a worker. Default: 600."),
    Flag("timeout", float, "SECONDS", "How long one image or tile may take. Default: 600."),
    Flag(
        "batch-size", int, "N", "The most images in a task. Batches are also cut by bytes and pixels. Default: 2,000."
    ),
    Flag("tile-above", int, "PIXELS", "Larger images are spread over the cluster as tiles. Default: 40,000,000."),
)
STORAGE = panel(
    "Storage",
    Flag(
        "source-option",
        dict,
        "KEY=VALUE",
        "For what is read: endpoint, profile, region, anonymous or requester_pays.",
        "source_options",
    ),
    Flag(
        "reference-option",
        dict,
        "KEY=VALUE",
        "For the references, if they differ from the source.",
        "reference_options",
    ),
    Flag("out-option", dict, "KEY=VALUE", "For what is written, and for models.", "out_options"),
)
LOGGING = panel(
    "Messages",
    Flag("log-format", str, "text|json", "With json, every message is one JSON object on a line."),
    Flag("debug", bool, None, "Show tracebacks, and the messages of libraries."),
)
