"""`audit`: a scoring job, compared with what the last one remembered."""

import logging
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from iqa_dask.audits import history as names
from iqa_dask.audits.acting.receipts import Receipts, dismiss_files
from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.comparison import Comparison, RunInfo
from iqa_dask.audits.decisions.store import DecisionStore
from iqa_dask.audits.duplicates.confirming import Confirmer
from iqa_dask.audits.duplicates.standings import Standings
from iqa_dask.audits.findings import FINDINGS, RECOMMENDED_LIMITS, Evidence
from iqa_dask.audits.findings_table import find_all
from iqa_dask.audits.fixity.guard import Guard
from iqa_dask.audits.history import History
from iqa_dask.audits.kinship import Kinship
from iqa_dask.audits.notifier import Notice, Notifier
from iqa_dask.audits.protection import Globs
from iqa_dask.audits.sightings import files_seen, masters_seen, unlisted_folders
from iqa_dask.audits.similarity.matching import Matcher
from iqa_dask.audits.similarity.overlap import OtherCorpus
from iqa_dask.audits.stored import Found, StoredAudit
from iqa_dask.audits.summary import COUNTS, count_all, describe_run, extend_trend
from iqa_dask.audits.verification import Verification, parse_share
from iqa_dask.commands.options import AuditOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.job.dry_run import DryRun
from iqa_dask.job.faults import StorageFaults
from iqa_dask.job.outcome import ExitStatus
from iqa_dask.job.prepare import prepare_job
from iqa_dask.job.run import Job
from iqa_dask.metrics import registry
from iqa_dask.reports.report import Report
from iqa_dask.reports.thumbnails import update_thumbnails
from iqa_dask.results.columns import FOR_AUDITS
from iqa_dask.storage.location import Location

_BASELINE_IS_LOST = (
    "What the last audit remembered is lost, so corruption that stood or is new cannot be told; "
    "see its findings.csv under runs/. The next audit goes on from this one."
)
_OVERLAP_IS_UNCONFIRMED = (
    "Some possible overlaps could not be confirmed, so there may be more; check that the workers can read both "
    "corpora, and that neither has changed since its audit."
)
_Outcome = tuple[dict[str, Any], ExitStatus, Notice | None]
log = logging.getLogger(__name__)


@takes(AuditOptions)
def audit(options: AuditOptions) -> dict[str, Any]:
    """Score what is new or changed in an archive, compare it with the last audit, and write a report under `out`.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        What `latest/summary.json` holds. Limits in `fail_on` that were passed are under "breaches".

    Examples
    --------
    >>> from pathlib import Path
    >>> from sklearn.datasets import load_sample_images
    >>> archive = Path(load_sample_images().filenames[0]).parent
    >>> summary = audit(archive, out="audits", workers=1)
    >>> summary["counts"]["total"], summary["counts"]["damaged"]
    (2, 0)
    """
    return run(options)[0]


def run(options: AuditOptions) -> tuple[dict[str, Any], ExitStatus]:
    notifier = Notifier(options.notify, str(options.archive))
    notifier.prepare()
    if notifier and not options.fail_on:
        log.warning(f"Without limits, only a failed run sends a notice; add --fail-on '{RECOMMENDED_LIMITS}'.")
    try:
        summary, exit_status, notice = _run(options)
    except BaseException as error:
        notifier.send(Notice.of_error(error, str(options.out)))
        raise
    if notice:
        notifier.send(notice)
    return summary, exit_status


def dry_run(options: AuditOptions) -> DryRun:
    parse_share(options.verify)
    Notifier(options.notify, str(options.archive)).prepare()
    with _prepare(options) as job:
        Guard(job, options.other_files, options.checksums)
        _other_corpus(job, options)
        return job.dry_run()


def history_of(options: AuditOptions) -> History:
    return History(Location.of(options.out, options.out_options))


def _prepare(options: AuditOptions) -> AbstractContextManager[Job]:
    Globs(options.protect)  # so that a bad one is refused before any work is done
    return prepare_job(
        options,
        options.archive,
        options.out,
        required_metrics=[registry.FOR_AUDITS],
        hidden_columns=FOR_AUDITS,
        counts=COUNTS,
        graded_counts=[finding.name for finding in FINDINGS if finding.needs_grades],
        keeps_left_out=True,
        guards_other_files=options.other_files,
    )


def _run(options: AuditOptions) -> _Outcome:
    share = parse_share(options.verify)
    with _prepare(options) as job:
        guard = Guard(job, options.other_files, options.checksums)
        if not share and any(limit.name.endswith("corrupted") for limit in job.limits):
            log.warning("Without --verify no unchanged file is read again, so the limit on corrupted can find little.")
        against = _other_corpus(job, options)
        with job.writing():
            return _audit(job, guard, against, options, share)


def _other_corpus(job: Job, options: AuditOptions) -> OtherCorpus | None:
    if options.against is not None:
        return OtherCorpus(job, options.against)
    if any(limit.name.startswith("overlap") for limit in job.limits):
        raise UsageError("A limit on overlap cannot be judged without another corpus; give its audit as --against.")
    return None


def _audit(job: Job, guard: Guard, against: OtherCorpus | None, options: AuditOptions, share: float) -> _Outcome:
    started = datetime.now(UTC)
    history = history_of(options)
    database = job.database

    # Load what the last audit remembered.
    previous = history.previous()
    remembered = history.baseline(database, previous, names.FILES)
    has_baseline = remembered is not None
    old_files = remembered or Baseline.empty(database)
    old_masters = history.baseline(database, previous, names.MASTERS) or Baseline.empty(database)
    decisions = DecisionStore(database, history.root)
    receipts = Receipts(history.root)
    dismiss_files(old_files, decisions, receipts, history.table(database, previous, names.DUPLICATES_TABLE))
    if previous and previous["format_version"] < names.FIRST_VERSION_WITH_EMBEDDINGS:
        log.warning("This audit reads every image once more, to record all that it holds. Later ones will not.")

    # Score what is new or changed, and read a share of the rest again.
    verification = Verification(share, old_files, old_masters)
    job.believe(old_files.accepted_payloads())
    rows = job.run(verification.choose)

    # Hash the other files, and check the manifests.
    unlisted = unlisted_folders(rows)
    fixity = guard.run(rows, old_files, unlisted, share, history.hashes)
    job.faults = StorageFaults(job.faults.outage or fixity.outage)

    # Compare the files and their masters with what was remembered.
    name = History.name(rows.plan.run, started)
    old_trend = previous["trend"] if previous else []
    kept_runs = [*(point["run"] for point in old_trend), name][-options.keep :]
    this_run = RunInfo(rows.plan.run, name, started, kept_runs[0], job.grading.identity)
    seen = files_seen(rows, job.corpus.has_unique_names, fixity.files)
    files = Comparison(seen, old_files, unlisted, guard.is_in_scope, this_run)
    old_files.table.drop()
    # Masters are seen only through their copies, so none is ever taken to have gone.
    masters = Comparison(masters_seen(rows), old_masters, unlisted, lambda *_: False, this_run)

    # Find the copies, crops, bursts and overlap, and then the findings.
    confirmer = Confirmer(job, history.table(database, previous, names.CONFIRMED))
    standings = Standings(rows, job.corpus.reader, files.present, options.protect)
    matcher = Matcher(job, history.table(database, previous, names.MATCHES))
    kinship = Kinship.of(job, rows, files.present, standings, confirmer, matcher, against)
    evidence = Evidence(rows, files, masters, kinship, fixity, bool(job.faults.outage))
    findings = find_all(evidence, has_baseline)

    # Apply the owner's decisions, with any that were made meanwhile, and sum it up.
    decisions.refresh()
    summary = describe_run(this_run, job, evidence)
    baseline = files.next_baseline(kinship.duplicates, kinship.conflicts)
    stored = StoredAudit(summary, Found(findings, kinship.duplicates, kinship.bursts), baseline, decisions)
    counts = count_all(evidence, stored.findings, job.scored, verification.count(rows))
    exit_status = ExitStatus.of(rows, job.faults, job.limits, counts)
    if previous and not has_baseline and not exit_status.problem:
        exit_status = replace(exit_status, problem=_BASELINE_IS_LOST)
    if kinship.overlap and kinship.overlap.unconfirmed and not exit_status.problem:
        exit_status = replace(exit_status, problem=_OVERLAP_IS_UNCONFIRMED)
    summary["counts"] = counts
    summary["previous"] = previous["run"] if previous and has_baseline else None
    summary["breaches"] = exit_status.breaches
    summary["wasted_bytes"] = stored.wasted_bytes
    summary["against"] = against.name if against else None
    summary["protect"] = Globs(options.protect).spellings
    summary["trend"] = extend_trend(old_trend, old_files.identity, summary, this_run.scale)[-options.keep :]
    summary["has_new_scale"] = has_baseline and not files.has_same_scale
    report = Report(rows, stored)
    page = report.render(update_thumbnails(job, report), history.root)
    csv_files = stored.write_csv_files()

    # Store the run. Its summary goes last, since that is what makes it the one that the next audit goes on from.
    job.confirm_lease()
    if not job.faults.outage:
        history.remember(name, names.FILES, stored.files)
        history.remember(name, names.MASTERS, masters.next_baseline())
        history.remember(name, names.FINDINGS_TABLE, findings)
        history.remember(name, names.DUPLICATES_TABLE, kinship.duplicates)
        history.remember(name, names.BURSTS_TABLE, kinship.bursts)
        history.remember(name, names.MATCHES, matcher.matches)
        history.remember(name, names.CONFIRMED, confirmer.verdicts)
    history.record(summary, page, csv_files)
    if job.report:
        job.report.write(page)
    if job.faults.outage:
        unfinished = history.folder(name) / names.REPORT
        raise UnfinishedError(f"The audit is not finished, and {unfinished} has it so far: {job.faults.outage}")
    history.prune(kept_runs)
    decisions.roll_up(baseline, this_run.number)
    receipts.discard()
    return summary, exit_status, Notice.of_run(exit_status, stored.findings, history.report)
