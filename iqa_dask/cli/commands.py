"""The commands. Each calls its file in `commands/`, which it imports only then, and prints what that returns."""

import sys
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, partial
from typing import Annotated, Any

import typer

from iqa_dask.cli import console, output, texts
from iqa_dask.cli.flags import DRY_RUN, JSON, command, set_logging
from iqa_dask.cli.help import Group
from iqa_dask.commands import options as declared
from iqa_dask.errors import Stopped
from iqa_dask.options.declaration import Option, Options
from iqa_dask.options.shared import Encoding, SourceStorage
from iqa_dask.version import __version__

app = typer.Typer(
    cls=Group,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
        print(f"iqa-dask {__version__}")


@command(app, declared.DemoOptions)
def demo(options: declared.DemoOptions) -> None:
    """Score and audit sample images, and show where the results are."""
    from iqa_dask.commands import demo

    with console.progress() as progress:
        found = demo.run(replace(options, progress=progress))
    output.show(*texts.scores(found.scores), "", "Which encoder setting?", *texts.groups(found.settings), "")
    output.show(*texts.table(list(found.places.items()), texts=2))


@command(app, Options, JSON)
def metrics(options: Options, as_json: bool) -> None:
    """List the metrics: kind, range, direction, smallest size and paper."""
    from iqa_dask.commands.list_metrics import list_metrics

    output.result(list_metrics(), as_json, texts.metric_list)


@command(app, declared.CompareOptions, JSON)
def compare(options: declared.CompareOptions, as_json: bool) -> int:
    """Score one pair, without a cluster."""
    from iqa_dask.commands import compare

    found = compare.run(options)
    output.result(found, as_json, texts.comparison)
    has_no_score = len(found["reasons"]) == len(found["scores"])
    return 1 if has_no_score else 0


@command(app, declared.ScoreOptions, JSON, DRY_RUN)
def score(options: declared.ScoreOptions, as_json: bool, dry_run: bool) -> int:
    """Score every image of a source."""
    from iqa_dask.commands import score

    if dry_run:
        return output.dry_run(score.dry_run(options), as_json)
    with console.progress() as progress:
        summary, exit_status = score.run(replace(options, progress=progress))
    output.result(summary, as_json, texts.scores)
    output.mention_places(Results=options.out, Report=options.report)
    return output.exit_code(exit_status)


@command(app, declared.StatusOptions, JSON)
def status(options: declared.StatusOptions, as_json: bool) -> None:
    """Show a job's progress, and counts by status and reason."""
    from iqa_dask.commands import status

    output.result(status.run(options), as_json, texts.status)


@command(app, declared.ExportOptions)
def export(options: declared.ExportOptions) -> None:
    """Write results as a table."""
    from iqa_dask.commands import export

    export.run(replace(options, to=sys.stdout.buffer) if options.to == "-" else options)


@command(app, declared.SummarizeOptions, JSON)
def summarize(options: declared.SummarizeOptions, as_json: bool) -> None:
    """Compare groups of copies, such as an encoder's settings, by bytes and quality."""
    from iqa_dask.commands import summarize

    output.result(summarize.run(options), as_json, texts.groups)


@command(app, declared.PackOptions, JSON, DRY_RUN)
def pack(options: declared.PackOptions, as_json: bool, dry_run: bool) -> int:
    """Pack many small files into a zarr store of few large chunks."""
    from iqa_dask.commands import pack

    if dry_run:
        return output.dry_run(pack.dry_run(options), as_json)
    with console.progress() as progress:
        found = pack.run(replace(options, progress=progress))
    output.result(found, as_json, texts.pack)
    return 0


@command(app, declared.EvaluateOptions, JSON)
def evaluate(options: declared.EvaluateOptions, as_json: bool) -> None:
    """Measure how well scores agree with people."""
    from iqa_dask.commands import evaluate

    output.result(evaluate.run(options), as_json, texts.evaluation)


@command(app, declared.TrainOptions, JSON, DRY_RUN)
def train(options: declared.TrainOptions, as_json: bool, dry_run: bool) -> int:
    """Fit a model to your own images or ratings."""
    from iqa_dask.commands import train

    if dry_run:
        return output.dry_run(train.dry_run(options), as_json)
    with console.progress() as progress:
        card = train.run(replace(options, progress=progress))
    output.result(card, as_json, texts.model_card)
    output.mention(Model=f"{options.out}; use it with --model {options.kind}={options.out}")
    return 0


@command(app, declared.AuditOptions, JSON, DRY_RUN)
def audit(options: declared.AuditOptions, as_json: bool, dry_run: bool) -> int:
    """Report what is bad, broken or changed in an archive."""
    from iqa_dask.commands import audit

    if dry_run:
        return output.dry_run(audit.dry_run(options), as_json)
    with console.progress() as progress:
        summary, exit_status = audit.run(replace(options, progress=progress))
    output.result(summary, as_json, texts.audit)
    output.mention(Report=audit.history_of(options).report)
    return output.exit_code(exit_status)


@command(app, declared.AcceptOptions, JSON)
def accept(options: declared.AcceptOptions, as_json: bool) -> None:
    """Take the present content of corrupted files as good, and vanished folders as meant to be gone."""
    from iqa_dask.commands import accept

    output.result(accept.run(options), as_json, texts.acceptance)


@command(app, declared.ListOptions, name="list")
def list_files(options: declared.ListOptions) -> None:
    """Print the full path or URL of each file that has a finding. A copy is listed only if its keeper is intact."""
    from iqa_dask.commands import list_findings

    output.paths(list_findings.run(options, is_for_lines=not options.null), b"\0" if options.null else b"\n")


@command(app, declared.ReviewOptions)
def review(options: declared.ReviewOptions) -> None:
    """Serve a web application in which to look through results, and to keep or reject files."""
    from iqa_dask.commands import review

    with review.run(options) as server, suppress(Stopped):
        print(server.url, flush=True)
        review.open_browser(server, options)
        output.mention(Stop="Ctrl-C. Decisions are stored as they are made.")
        server.wait()


@command(app, declared.MarkOptions, JSON)
def mark(options: declared.MarkOptions, as_json: bool) -> None:
    """Keep or reject files of an audit, or clear that."""
    from iqa_dask.commands import mark

    output.result(mark.run(options), as_json, texts.decisions)


@command(app, declared.QuarantineOptions, JSON)
def quarantine(options: declared.QuarantineOptions, as_json: bool) -> int:
    """Move the files that have a finding out of the archive, so that restore can put them back."""
    from iqa_dask.commands import quarantine

    return output.action(partial(quarantine.run, options), as_json, "Moved", "Would move")


@command(app, declared.RestoreOptions, JSON)
def restore(options: declared.RestoreOptions, as_json: bool) -> int:
    """Put quarantined files back, and never over another file."""
    from iqa_dask.commands import restore

    return output.action(partial(restore.run, options), as_json, "Put back", "Would put back")


@command(app, declared.RepairOptions, JSON)
def repair(options: declared.RepairOptions, as_json: bool) -> int:
    """Bring back the last good content of corrupted and damaged files, by its hash."""
    from iqa_dask.commands import repair

    return output.action(partial(repair.run, options), as_json, "Repaired", "Would repair")


@command(app, declared.FilterOptions, JSON, name="filter")
def filter_rows(options: declared.FilterOptions, as_json: bool) -> None:
    """Write the rows that pass as a data set, in WebDataset tars or Parquet."""
    from iqa_dask.commands import filter_rows

    with console.progress() as progress:
        summary = filter_rows.run(replace(options, progress=progress))
    output.result(summary, as_json, texts.data_set)


@command(app, declared.SimilarOptions, JSON)
def similar(options: declared.SimilarOptions, as_json: bool) -> None:
    """Find the images that look most like one."""
    from iqa_dask.commands import similar

    output.result(similar.run(options), as_json, texts.similar)


@command(app, declared.FetchOptions, JSON)
def fetch(options: declared.FetchOptions, as_json: bool) -> None:
    """Download the weights of photo's network ahead of time, and check them."""
    from iqa_dask.commands import fetch

    output.result({"weights": str(fetch.run(options))}, as_json, texts.weights)


@dataclass(frozen=True)
class RunOptions(Options):
    job: Annotated[str, Option("Its keys are 'command', 'source' and the flags.", "JOB.toml")]
    _: KW_ONLY
    encoding: Encoding = None
    source_options: SourceStorage = None


@command(app, RunOptions, DRY_RUN, JSON)
def run(options: RunOptions, dry_run: bool, as_json: bool) -> int:
    """Run any of these commands from a job file."""
    from iqa_dask.cli.job_file import read_job

    name, arguments = read_job(options.job, options.source_options or {}, parser().commands, options.encoding)
    chosen = parser().commands[name]
    # The flags of `run` itself are passed on to a command that has them.
    known = {flag for parameter in chosen.params for flag in parameter.opts}
    own = {"--dry-run": dry_run, "--json": as_json, f"--encoding={options.encoding}": bool(options.encoding)}
    passed_on = [flag for flag, is_given in own.items() if is_given and flag.partition("=")[0] in known]
    with chosen.make_context(f"iqa-dask {name}", [*passed_on, *arguments]) as context:
        if dry_run and "--dry-run" not in known:
            output.show(f"The job is valid. {name} has no images to count, and was not run.")
            return 0
        return int(chosen.invoke(context) or 0)
