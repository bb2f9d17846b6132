"""The commands. Each calls one workflow and prints what it returns."""

import sys
from functools import cache
from typing import Annotated, Any

import typer

import iqa_dask
from iqa_dask.cli import console, output, texts
from iqa_dask.cli.help import Group
from iqa_dask.cli.options import (
    CALIBRATION,
    CLUSTER,
    DECODING,
    DRIVER,
    DRY_RUN,
    JSON,
    JUDGING,
    METRICS,
    REFERENCE,
    RETRY,
    SELECTING,
    STORAGE,
    WEIGHTS,
    Flag,
    command,
    only,
    panel,
    set_logging,
)

app = typer.Typer(
    cls=Group,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="A folder or prefix, a glob, an image, a manifest, shards, a rated database or a zarr store.",
    ),
]
Results = Annotated[str, typer.Argument(metavar="RESULTS", help="The --out of a score or audit run.")]
OPINIONS = Flag("opinions", str, "FILE", "A table of opinions to join on by image name.")
OPINION_RANGE = Flag(
    "opinion-range", tuple[float, float], "LOW HIGH", "The ends of the opinions' scale. Default: their extremes."
)
CREDIT = Flag("credit", str, "TEXT", "Whom the model's card credits for the data.")
SEED = Flag("seed", int, "N", "For every random choice. Default: 0.")
READ_AND_WRITE = only(STORAGE, "source-option", "out-option")


@cache
def parser() -> Any:
    return typer.main.get_command(app)


@app.callback(invoke_without_command=True)
def root(
    version: Annotated[bool, typer.Option("--version", metavar="", help="Print the version.")] = False,
    log_format: Annotated[str | None, typer.Option(hidden=True)] = None,
    debug: Annotated[bool, typer.Option("--debug", hidden=True)] = False,
) -> None:
    """Perceptual image quality for folders, buckets and zarr stores, on Dask.

    Start with 'iqa-dask demo'. Exit codes: 0 finished, 1 not finished or no score, 2 wrong usage, 3 past --fail-on.
    """
    set_logging(log_format, debug)
    if version:
        print(f"iqa-dask {iqa_dask.__version__}")


@command(app, only(CLUSTER, "workers"))
def demo(
    out: Annotated[str, typer.Option(metavar="DIR", help="Where the images and results go.")] = "iqa-demo",
    **settings: Any,
) -> int:
    """Score and audit sample images, and show where the results are."""
    from iqa_dask.workflows import demo

    with console.progress() as progress:
        summary, encoders, places = demo.run(out, progress=progress, **settings)
    output.show(*texts.scores(summary), "", "Which encoder setting?", *texts.groups(encoders), "")
    output.show(*texts.table(list(places.items()), texts=2))
    return 0


@command(app, JSON)
def metrics(as_json: bool = False) -> None:
    """List the metrics: kind, range, direction, smallest size and paper."""
    from iqa_dask.workflows.metrics import described

    output.result(described(), as_json, texts.metric_list)


@command(
    app,
    METRICS,
    JSON,
    Flag("maps", str, "DIR", "Write a heat map of where the copy is worse, for each metric."),
    CALIBRATION,
    DECODING,
    only(STORAGE, "source-option"),
)
def compare(
    reference: Annotated[str, typer.Argument(metavar="REFERENCE", help="The original.")],
    image: Annotated[str, typer.Argument(metavar="IMAGE", help="The copy.")],
    as_json: bool = False,
    **keywords: Any,
) -> int:
    """Score one pair, without a cluster."""
    from iqa_dask.workflows.compare import compare

    found = compare(reference, image, **keywords)
    output.result(found, as_json, texts.comparison)
    return int(len(found["reasons"]) == len(found["scores"]))


@command(
    app,
    REFERENCE,
    Flag("report", str, "FILE", "Also write an HTML page of the worst images."),
    JUDGING,
    JSON,
    DRY_RUN,
    METRICS,
    SELECTING,
    DECODING,
    CLUSTER,
    RETRY,
    STORAGE,
)
def score(
    source: Source,
    out: Annotated[
        str, typer.Option(metavar="RESULTS", help="Where the results go. Running again scores only what is new.")
    ],
    as_json: bool = False,
    dry_run: bool = False,
    **keywords: Any,
) -> int:
    """Score every image of a source."""
    from iqa_dask.workflows import score

    with console.progress() as progress, score.prepared(source, out=out, progress=progress, **keywords) as request:
        if dry_run:
            return output.outlook(request.job.outlook(), as_json)
        summary, verdict = score.run_and_summarise(request)
    output.result(summary, as_json, texts.scores)
    output.mention(Results=request.job.folder and request.job.folder.location, Report=request.report)
    return output.exit_code(verdict)


@command(app, JSON, DRIVER, only(STORAGE, "source-option"))
def status(results: Results, as_json: bool = False, **keywords: Any) -> None:
    """Show a job's progress, and counts by status and reason."""
    from iqa_dask.workflows.results import status

    output.result(status(results, **keywords), as_json, texts.status)


@command(
    app,
    Flag("calibrated", bool, None, "Add each metric's predicted opinion, from 0 to 100."),
    Flag(
        "where", list[str], "CONDITION", "Only rows that meet it, such as 'photo>=50' or 'poor=false'. May be repeated."
    ),
    CALIBRATION,
    DRIVER,
    READ_AND_WRITE,
)
def export(
    results: Results,
    to: Annotated[
        str, typer.Option(metavar="FILE", help="A .csv, .parquet or .jsonl file, or - for CSV on standard output.")
    ],
    **keywords: Any,
) -> None:
    """Write results as a table."""
    from iqa_dask.workflows.results import export

    export(results, sys.stdout.buffer if to == "-" else to, **keywords)


@command(
    app,
    Flag(
        "by", list[str], "COLUMN", "A column, a named group of --match, folder, format or variant (the usual default)."
    ),
    Flag("target", list[str], "LIMIT", "Also choose each master's smallest copy that meets this: 'ssimulacra2>=80'."),
    Flag("to", str, "FILE", "Write those choices to a .csv, .parquet or .jsonl file, and not to standard output."),
    Flag("match", str, "REGEX", r"Has the named groups, as in '_(?P<quality>q\d+)'. Default: that of the job."),
    JSON,
    DRIVER,
    READ_AND_WRITE,
)
def summarize(results: Results, as_json: bool = False, **keywords: Any) -> None:
    """Compare groups of copies, such as an encoder's settings, by bytes and quality."""
    output.result(iqa_dask.summarize(results, **keywords), as_json, texts.groups)


@command(app, REFERENCE, JSON, DRY_RUN, SELECTING, only(DECODING, "data-range", "max-bytes"), CLUSTER, STORAGE)
def pack(
    source: Source,
    out: Annotated[str, typer.Option(metavar="STORE", help="The zarr store. Running again adds what is new.")],
    as_json: bool = False,
    dry_run: bool = False,
    **keywords: Any,
) -> int:
    """Pack many small files into a zarr store of few large chunks."""
    from iqa_dask.workflows.pack import pack, pack_outlook

    if dry_run:
        return output.outlook(pack_outlook(source, out=out, **keywords), as_json)
    with console.progress() as progress:
        found = pack(source, out=out, progress=progress, **keywords)
    output.result(found, as_json, texts.pack)
    return 0


@command(
    app,
    OPINIONS,
    Flag("metrics", list[str], "A,B", "Only these metrics or columns."),
    JSON,
    Flag("report", str, "FILE", "Also write an HTML page with scatter plots and fitted curves."),
    panel(
        "Statistics",
        Flag("logistic", int, "4|5", "The parameters of the logistic fit. Default: 5."),
        Flag("bootstrap", int, "N", "Samples for the intervals; 0 for none. Default: 1,000."),
        Flag("splits", int, "N", "Random 80/20 splits for the t-test; 0 for none. Default: 1,000."),
        SEED,
    ),
    panel(
        "Opinion scale",
        Flag("save-calibration", str, "FILE", "Save each metric's mapping onto these opinions."),
        OPINION_RANGE,
        CREDIT,
    ),
    only(SELECTING, "column", "encoding", "opinion-direction"),
    READ_AND_WRITE,
)
def evaluate(
    source: Annotated[
        list[str], typer.Argument(metavar="RESULTS", help="Results or tables of scores, one for each database.")
    ],
    as_json: bool = False,
    **keywords: Any,
) -> int:
    """Measure how well scores agree with people."""
    found = iqa_dask.evaluate(*source, **keywords)
    output.result(found, as_json, texts.evaluation)
    return 0


@command(
    app,
    JSON,
    DRY_RUN,
    SEED,
    panel(
        "The model's card",
        Flag("data", str, "TEXT", "What the training data is. Default: its file name."),
        CREDIT,
        Flag("note", str, "TEXT", "What users should know."),
    ),
    panel(
        "For sff and sss",
        Flag("blocks", int, "N", "Blocks to learn from. Default: 18,000 for sff and 50,000 for sss."),
        Flag("grey", bool, None, "An sff detector that sees luminance alone."),
    ),
    panel("For nferm and photo", OPINIONS),
    panel("For photo", OPINION_RANGE, *only(METRICS, "set", "weights")),
    panel(
        "For nferm",
        Flag("splits", int, "N", "Also run the paper's protocol: medians over N random 80/20 splits by reference."),
        Flag("features", str, "GROUP", "f01-f13, f14-f19 or f20-f23 of the paper's Table IX, or names such as x1,x2."),
        Flag("search", bool, None, "Choose cost and gamma by cross-validation."),
        Flag("svr-cost", float, "N", "Default: 16000."),
        Flag("svr-gamma", float, "N", "Default: 0.05."),
        Flag("svr-epsilon", float, "N", "Default: 0.1."),
    ),
    only(
        SELECTING,
        "include",
        "exclude",
        "all-files",
        "column",
        "encoding",
        "opinion-direction",
        "allow-missing-chunks",
        "carry",
        "open-archives",
    ),
    only(DECODING, "data-range", "max-pixels", "max-bytes"),
    CLUSTER,
    READ_AND_WRITE,
)
def train(
    kind: Annotated[str, typer.Argument(metavar="sff|sss|nferm|photo", help="The metric to train.")],
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="Images; with opinions for nferm and photo. For nferm, also results or a table of features.",
        ),
    ],
    out: Annotated[str, typer.Option(metavar="MODEL", help="The model file, such as model.npz.")],
    as_json: bool = False,
    dry_run: bool = False,
    **keywords: Any,
) -> int:
    """Fit a model to your own images or ratings."""
    from iqa_dask.workflows.train import train, train_outlook

    if dry_run:
        return output.outlook(train_outlook(kind, source, out=out, **keywords), as_json)
    with console.progress() as progress:
        card = train(kind, source, out=out, progress=progress, **keywords)
    output.result(card, as_json, texts.model_card)
    output.mention(Model=f"{out}; use it with --model {kind}={out}")
    return 0


@command(
    app,
    REFERENCE,
    Flag("verify", str, "SHARE", "Reread this share of unchanged files, such as 0.1, to find silent corruption."),
    Flag("keep", int, "N", "How many runs to keep. Default: 52."),
    JUDGING,
    JSON,
    DRY_RUN,
    METRICS,
    SELECTING,
    DECODING,
    CLUSTER,
    RETRY,
    STORAGE,
)
def audit(
    source: Annotated[str, typer.Argument(metavar="ARCHIVE", help="Any source. It is only read.")],
    out: Annotated[str, typer.Option(metavar="AUDITS", help="Where results, history and latest/report.html go.")],
    as_json: bool = False,
    dry_run: bool = False,
    **keywords: Any,
) -> int:
    """Report what is bad, broken or changed in an archive."""
    from iqa_dask.workflows import audit

    with console.progress() as progress, audit.prepared(source, out=out, progress=progress, **keywords) as request:
        if dry_run:
            return output.outlook(request.scoring.job.outlook(), as_json)
        summary, verdict = audit.run(request)
    output.result(summary, as_json, texts.audit)
    output.mention(Report=request.history.report)
    return output.exit_code(verdict)


@command(
    app,
    Flag("all", bool, None, "Accept every file that is corrupted, and forget all that have gone."),
    JSON,
    DRIVER,
    only(STORAGE, "out-option"),
)
def accept(
    results: Annotated[str, typer.Argument(metavar="AUDITS", help="The --out of an audit.")],
    images: Annotated[
        list[str] | None, typer.Argument(metavar="NAME", help="Images or folders, as findings.csv names them.")
    ] = None,
    as_json: bool = False,
    **keywords: Any,
) -> None:
    """Take the present content of corrupted files as good, and vanished folders as meant to be gone."""
    output.result(iqa_dask.accept(results, images or (), **keywords), as_json, texts.acceptance)


@command(
    app,
    Flag("null", bool, None, "End each with a zero byte, for xargs -0 or rsync --from0."),
    Flag(
        "xmp", str, "DIR", "Also write a sidecar for each, with a rating and keywords, into this mirror of the archive."
    ),
    DRIVER,
    READ_AND_WRITE,
    name="list",
)
def list_files(
    results: Annotated[str, typer.Argument(metavar="AUDITS", help="The --out of an audit.")],
    finding: Annotated[
        list[str], typer.Option(metavar="NAME", help="Such as duplicate, near_duplicate, poor, damaged or corrupted.")
    ],
    null: bool = False,
    **keywords: Any,
) -> None:
    """Print the full path or URL of each file that has a finding. A copy is listed only if its keeper is intact."""
    from iqa_dask.workflows.list_findings import list_findings

    output.paths(list_findings(results, finding, allow_line_breaks=null, **keywords), b"\0" if null else b"\n")


@command(app, WEIGHTS, JSON)
def fetch(weights: str | None = None, as_json: bool = False) -> None:
    """Download the weights of photo's network ahead of time, and check them."""
    from iqa_dask.workflows.weights import fetch

    output.result({"weights": str(fetch(weights))}, as_json, texts.weights)


@command(app, DRY_RUN, JSON, only(SELECTING, "encoding"), only(STORAGE, "source-option"))
def run(
    job: Annotated[str, typer.Argument(metavar="JOB.toml", help="Its keys are 'command', 'source' and the flags.")],
    source_options: dict[str, Any] | None = None,
    encoding: str | None = None,
    dry_run: bool = False,
    as_json: bool = False,
) -> int:
    """Run any of these commands from a job file."""
    from iqa_dask.cli.job_file import read_job

    name, arguments = read_job(job, source_options or {}, parser().commands, encoding)
    chosen = parser().commands[name]
    wanted = {"--dry-run": dry_run, "--json": as_json, f"--encoding={encoding}": bool(encoding)}
    known = {flag for parameter in chosen.params for flag in parameter.opts}
    arguments = [*(flag for flag, given in wanted.items() if given and flag.partition("=")[0] in known), *arguments]
    with chosen.make_context(f"iqa-dask {name}", arguments) as context:
        if dry_run and "--dry-run" not in known:
            output.show(f"The job is valid. {name} has no images to count, and was not run.")
            return 0
        return int(chosen.invoke(context) or 0)
