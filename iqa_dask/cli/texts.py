"""What each command prints for people to read."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from iqa_dask.text import counted, figure, in_bytes, kinds_not_judged, percent, printable

Lines = Iterator[str]


def table(rows: Sequence[Sequence[object]], texts: int = 1) -> Lines:
    """Lay out rows in columns. The first `texts` are aligned left, and the rest right."""
    cells = [[printable(f"{cell:,}" if isinstance(cell, int) else str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  ".join((cell.ljust if at < texts else cell.rjust)(widths[at]) for at, cell in enumerate(row)).rstrip()


def metric_list(metrics: Sequence[Mapping[str, Any]]) -> Lines:
    def row(about: Mapping[str, Any]) -> list[str]:
        low, high = about["range"]
        spans = {(True, True): "unbounded", (True, False): f"up to {high}", (False, True): f"{low} and up"}
        span = spans.get((low is None, high is None), f"{low} to {high}")
        return [
            about["name"],
            about["kind"],
            span,
            about["direction"],
            f"{about['smallest']} px",
            about["paper"] or "–",
        ]

    yield from table([["metric", "kind", "range", "better", "smallest", "paper"], *map(row, metrics)], texts=6)
    yield ""
    yield "Options for --set, with their defaults:"
    for about in (about for about in metrics if about["options"]):
        yield "  " + "  ".join(
            f"{about['name']}.{name}={'auto' if value is None else str(value).lower()}"
            for name, value in about["options"].items()
        )


def comparison(found: Mapping[str, Any]) -> Lines:
    rows = []
    for name, value in found["scores"].items():
        shown = counted(len(value), "number") if isinstance(value, list) else figure(value)
        rows.append([name, shown, figure(found["calibrated"].get(name), 0)])
    yield from table([["metric", "score", "opinion, of 100"], *rows])
    yield from (f"By {name}, the copy is {words}." for name, words in found["grades"].items())
    yield from found["reasons"].values()
    yield from (f"Note: {note}" for note in found["notes"])
    yield from (f"Map: {path}" for path in found["maps"].values())


def scores(summary: Mapping[str, Any]) -> Lines:
    yield f"{counted(summary['total'], 'image')}, {summary['scored']:,} scored in this run."
    keys = ("min", "p5", "median", "p95", "max")
    if scored := {name: about for name, about in summary["metrics"].items() if about["n"]}:
        rows = [
            [
                name,
                about["direction"],
                *_figures_alike([about[key] for key in keys]),
                figure(about["median_opinion"], 0),
            ]
            for name, about in scored.items()
        ]
        rows.insert(0, ["metric", "better", "lowest", "5%", "median", "95%", "highest", "median opinion, of 100"])
        calibrated = any(about["median_opinion"] is not None for about in scored.values())
        yield from ("", *table([row[: None if calibrated else -1] for row in rows], texts=2))
        yield from summary["notes"]
        yield from (f"{name} is by the model: {model}." for name, model in summary["models"].items())
        if summary["graded"]:
            yield f"Poor ({summary['ranked_by']} below {summary['poor_below']:g}): {summary['poor']:,}."
        yield from kinds_not_judged(summary["not_judged"])
        if summary["worst"]:
            yield from ("", f"Worst, by {summary['ranked_by']}:")
        for row in summary["worst"]:
            causes = f"  ({row['causes']})" if row["causes"] else ""
            yield f"  {figure(row['grade'], 1 if summary['graded'] else None):>6}  {row['image']}{causes}"
    yield from ("", *_statuses(summary))


def groups(summary: Mapping[str, Any]) -> Lines:
    """Describe groups of copies.

    The metric that decides what is poor stands beside the sizes, and each other has a table of its own.
    """
    judge = summary["poor"]["judged_by"].removesuffix(" score")
    first, *others = sorted(summary["metrics"], key=lambda metric: metric != judge)
    by, found = " / ".join(summary["by"]), summary["groups"]

    def scores(metric: str) -> list[list[str]]:
        tail, title = ("p5", "5%") if summary["metrics"][metric] == "higher" else ("p95", "95%")
        rows = [[figure(group[metric][key]) for key in ("median", tail, "worst")] for group in found.values()]
        return [[f"{metric} median", title, "worst"], *rows]

    sizes = [[by, "count", "bytes", "bits a pixel", "of masters", "poor"]]
    for name, group in found.items():
        shares = percent(group["share_of_masters"]), percent(group["poor"])
        sizes.append([name, group["count"], in_bytes(group["bytes"]), figure(group["bits_per_pixel"], 2), *shares])
    yield from table([left + right for left, right in zip(sizes, scores(first), strict=True)])
    for metric in others:
        yield from ("", *table([[name, *row] for name, row in zip([by, *found], scores(metric), strict=True)]))
    yield from summary["notes"]
    if "bd_rate" in summary:
        yield from ("", *_bd_rates(summary))
    if target := summary.get("target"):
        yield from ("", *_choices(target, first))


def _bd_rates(summary: Mapping[str, Any]) -> Lines:
    rows = [[f"against {summary['bd_rate_anchor']}", "metric", "BD-rate", "95% interval", "masters"]]
    for codec, own in summary["bd_rate_details"].items():
        for metric, details in own.items():
            rate = summary["bd_rate"][codec][metric]
            interval = " to ".join(f"{end:.1f}" for end in details["interval"] or ()) or "–"
            rows.append([codec, metric, "–" if rate is None else f"{rate:.1f}%", interval, details["masters"]])
    yield from table(rows)
    yield "Below zero, a codec needs fewer bytes for the same quality."
    yield from summary["bd_rate_notes"]


def _choices(target: Mapping[str, Any], metric: str) -> Lines:
    def row(one: Mapping[str, Any]) -> list[str]:
        if one["image"] is None:
            return [one["reference"], "(none passes)", "", ""]
        return [one["reference"], one["image"], in_bytes(one["bytes"]), figure(one[metric])]

    if "choices" in target:
        yield from table([["master", "smallest copy", "bytes", metric], *map(row, target["choices"])], texts=2)
    yield f"{target['met']:,} of {counted(target['masters'], 'master')} have a copy with {target['limit']}."
    if (saved := target["bytes_saved"]) is not None:
        change = f"which saves {in_bytes(saved)}" if saved >= 0 else f"which is {in_bytes(-saved)} more"
        copies, masters = in_bytes(target["bytes"]), in_bytes(target["reference_bytes"])
        yield f"Those copies take {copies}, and their masters {masters}, {change}."
    if target["larger_than_master"]:
        yield f"{counted(target['larger_than_master'], 'copy is', 'copies are')} larger than the master."
    if "file" in target:
        yield f"The choices are in {target['file']}."


def status(found: Mapping[str, Any]) -> Lines:
    state = "Finished" if found["finished"] else "Not finished (it is running, or the same command resumes it)"
    yield f"{state}: {found['done']:,} of {counted(found['total'], 'image')} done."
    yield from _statuses(found)


def pack(found: Mapping[str, Any]) -> Lines:
    yield f"Added {counted(found['files'], 'file')}, {in_bytes(found['bytes'])}."
    yield f"The store has {counted(found['total'], 'image')}."
    yield from _statuses(found)


def audit(summary: Mapping[str, Any]) -> Lines:
    from iqa_dask.reports.attention import attention  # which loads Arrow, and --help must not

    counts = summary["counts"]
    verified = f" and {counts['verified']:,} verified" if counts["verified"] else ""
    yield f"{counted(counts['total'], 'image')}, {counts['scored']:,} scored{verified} in this run."
    if counts["other_files"]:
        verified = f", {counts['other_verified']:,} verified in this run" if counts["other_verified"] else ""
        yield f"{counted(counts['other_files'], 'other file')} guarded{verified}."
    yield from attention(counts, summary, summary["score"]["poor_below"] is not None)
    yield from kinds_not_judged(summary["not_judged"])


def acceptance(found: Mapping[str, int]) -> Lines:
    if not any(found.values()):
        yield "None of these is corrupted, in doubt or gone, so nothing was changed."
        return
    yield f"Accepted {counted(found['accepted'], 'file')}, and forgot {found['forgotten']:,} that had gone."


def decisions(found: Mapping[str, str]) -> Lines:
    verb = {"keep": "Kept", "reject": "Rejected", "clear": "Cleared"}[next(iter(found.values()))]
    yield f"{verb} {counted(len(found), 'file')}. That holds at once, and latest/ shows it after the next audit."


def similar(found: Sequence[Mapping[str, Any]]) -> Lines:
    yield from (f"{one['similarity']:.3f}  {one['image']}" for one in found)


def weights(found: Mapping[str, str]) -> Lines:
    yield f"The weights are in {found['weights']}, and have the published SHA-256."


def model_card(card: Mapping[str, Any]) -> Lines:
    blocks = f"{card['blocks']:,} blocks of " if "blocks" in card else ""
    yield f"Trained on {blocks}{counted(card['images'], 'image')}."
    if card["left_out"]:
        yield "Left out: " + ", ".join(f"{count:,} {why}" for why, count in card["left_out"].items()) + "."
    if validated := card.get("cross_validated"):
        rows = {f"{validated['folds']}-fold cross-validation": validated}
        if splits := card.get("splits"):
            rows |= {f"median of {counted(splits['count'], 'split')}": splits} | {
                f"  {kind}": one for kind, one in splits["by_distortion"].items()
            }
        figures = [
            [title, *(figure(one.get(key), 4) for key in ("srcc", "krcc", "plcc", "rmse"))]
            for title, one in rows.items()
        ]
        yield from table([["", "Spearman", "Kendall", "Pearson", "RMSE"], *figures])
    if poor := card.get("poor"):
        yield f"The worst-rated tenth is found with an area under the ROC curve of {figure(poor['auc'], 3)}."
        yield f"Poor is below {poor['below']}: precision {poor['precision']:.2f}, recall {poor['recall']:.2f}."


def evaluation(found: Mapping[str, Any]) -> Lines:
    for name, database in found["databases"].items():
        yield from (name, *_agreement(database["metrics"]), "")
        if kinds := next(iter(database["metrics"].values())).get("by_distortion"):
            rows = [
                [kind, *(figure(one["by_distortion"][kind]["srcc"]) for one in database["metrics"].values())]
                for kind in kinds
            ]
            yield from (*table([["Spearman by distortion", *database["metrics"]], *rows]), "")
        for key, title in (("f_test", "F-test"), ("t_test", "t-test")):
            if tests := database[key]:
                rows = [
                    [one, *("=+-"[against[other]["verdict"]] if other in against else "" for other in tests)]
                    for one, against in tests.items()
                ]
                yield from (*table([[f"{title} (+: the row is better)", *tests], *rows]), "")
    if "weighted" in found:
        yield from (
            "Plain average",
            *_agreement(found["metrics"]),
            "",
            "Average weighted by size",
            *_agreement(found["weighted"]),
            "",
        )
    yield f"Pearson, RMSE, MAE and outliers follow the {found['logistic']}-parameter logistic fit."


def _agreement(metrics: Mapping[str, Any]) -> Lines:
    def row(name: str, one: Mapping[str, Any]) -> list[object]:
        interval = " to ".join(figure(end, 3) for end in one.get("intervals", {}).get("srcc", ())) or "–"
        rest = (figure(one[key], 4) for key in ("krcc", "plcc", "rmse", "mae", "outlier_ratio"))
        return [name, one["n"], one["left_out"], figure(one["srcc"]), interval, *rest]

    titles = ["metric", "rows", "left out", "Spearman", "95% interval", "Kendall", "Pearson", "RMSE", "MAE", "outliers"]
    yield from table([titles, *(row(*item) for item in metrics.items())])
    yield from (f"{name}: {one['note']}" for name, one in metrics.items() if "note" in one)


def _statuses(found: Mapping[str, Any]) -> Lines:
    for status, count in found["counts"].items():
        yield f"{status}: {count:,}"
        for one in (one for one in found.get("reasons", ()) if one["status"] == status):
            others = f" and {one['count'] - 1:,} more" if one["count"] > 1 else ""
            yield f"  {one['example']}{others}: {one['reason']}"


def _figures_alike(values: Sequence[float | None]) -> list[str]:
    """Format one metric's scores, all with the decimals that the largest would get."""
    decimals = 1 if any(abs(value or 0) >= 10 for value in values) else 4
    return [figure(value, decimals) for value in values]


def data_set(summary: Mapping[str, Any]) -> Iterator[str]:
    yield f"{summary['kept']:,} of {counted(summary['total'], 'row')} kept. Left out, by the first reason that holds:"
    for reason, count in summary["removed"].items():
        yield f"  {count:>9,}  {reason}"
    yield from summary["notes"]
    if shards := summary["shards"]:
        yield f"{counted(len(shards), 'shard')} and a data card are in {shards[0].rpartition('/')[0]}."
