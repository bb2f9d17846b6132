"""What each page shows. A page is a function of its address, so Back, reloading and bookmarks work."""

import math
import shlex
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from typing import Any

from iqa_dask.audits.findings import BY_NAME
from iqa_dask.audits.marking import decide
from iqa_dask.errors import IqaError, UsageError
from iqa_dask.options.declaration import Pairs
from iqa_dask.reports.attention import doubts, sentence_of
from iqa_dask.web.catalog import PAGE_SIZE, Catalog, Row, View
from iqa_dask.web.comparisons import GROUPS_PER_PAGE, KINDS, MEMBERS_PER_PAGE, Groups, differences
from iqa_dask.web.events import Events
from iqa_dask.web.lookalikes import Lookalikes
from iqa_dask.web.originals import Originals
from iqa_dask.web.thresholds import Threshold

Query = Mapping[str, str]
Context = dict[str, Any]

_PREVIEWED = 6
_SIMILAR_SHOWN = 12
_SUBFOLDERS_SHOWN = 200
_TO_QUARANTINE = ("rejected", "duplicate", "near_duplicate")
_SHOWN_ELSEWHERE = (
    "image",
    "reference",
    "reference_bytes",
    "width",
    "height",
    "bytes",
    "poor",
    "status",
    "group",
    "keep",
    "copy_of",
)


class Pages:
    """Each public method but `decide` takes an address's query, and returns the context of the template of its name."""

    def __init__(self, catalog: Catalog, storage_options: Pairs | None) -> None:
        self.catalog = catalog
        self.originals = Originals(catalog, storage_options)
        self._events = Events(catalog)
        self._lookalikes = Lookalikes(catalog)

    def frame(self) -> Context:
        """Return what every page shows, after taking in the decisions that were made elsewhere."""
        catalog = self.catalog
        self._take_decisions()
        is_outdated = catalog.is_stale
        with suppress(IqaError):
            is_outdated |= catalog.folder.marker["run"] != catalog.run
        return {
            "source": catalog.about.get("source", ""),
            "audit": catalog.audit.summary if catalog.audit else None,
            "judge": catalog.judge,
            "metrics": catalog.metrics,
            "group_counts": {name: len(Groups(catalog, name)) for name in KINDS},
            "is_outdated": is_outdated,
        }

    def overview(self, query: Query) -> Context:
        catalog, counts = self.catalog, self.catalog.counts()
        tasks, changes = [], {}
        for name, count in counts.items():
            finding = BY_NAME[name]
            if finding.stands or (finding.is_alarm and not name.startswith("newly_")):
                view = View(finding=name, sort="worst" if name == "poor" and catalog.judge else "name")
                items = catalog.page(view)[0][:_PREVIEWED]
                sentence = sentence_of(finding, count, catalog.size)
                tasks.append({"finding": finding, "sentence": sentence, "items": items, "sort": view.sort})
            elif finding.is_in_digest:
                changes[name] = count
        context = {"tasks": tasks, "changes": changes, "size": catalog.size, "doubts": [], "commands": {}}
        if audit := catalog.audit:
            context["doubts"] = doubts(Counter(audit.summary["counts"]), audit.summary)
            context |= {"commands": self._commands(counts), "wasted": audit.wasted_bytes}
            decided = f"SELECT decision, count(*) AS count FROM {audit.decisions} GROUP BY 1 ORDER BY 1"
            context["decided"] = {row["decision"]: row["count"] for row in catalog.database.fetch_rows(decided)}
        return context

    def files(self, query: Query) -> Context:
        catalog = self.catalog
        view, items, total, mistake = View(), list[Row](), 0, ""
        try:
            view = _view_of(query)
            items, total = catalog.page(view)
        except UsageError as error:
            mistake = str(error)
        pages = math.ceil(total / PAGE_SIZE)
        return {
            "view": view,
            "given": {name: value for name, value in asdict(view).items() if value != getattr(View, name)},
            "items": items,
            "total": total,
            "page": min(view.page, pages),
            "pages": pages,
            "mistake": mistake,
            "findings": catalog.counts(),
            "choices": catalog.choices,
            "subfolders": catalog.subfolders(view.folder, _SUBFOLDERS_SHOWN),
        }

    def file(self, query: Query) -> Context:
        item = self._item(query)
        row = self.catalog.published(item["id"])
        others = {name: value for name, value in row.items() if value not in ("", None) and value == value}
        return {
            "item": item,
            "reference": row.get("reference", ""),
            "columns": {
                name: value for name, value in others.items() if name not in (*_SHOWN_ELSEWHERE, *item["scores"])
            },
            "groups": {name: Groups(self.catalog, name).number_of(item["image"]) for name in KINDS},
        }

    def groups(self, query: Query) -> Context:
        groups, page = self._groups(query), _whole(query, "page")
        pages = math.ceil(len(groups) / GROUPS_PER_PAGE)
        return {"groups": groups, "shown": groups.page(page), "page": page, "pages": pages}

    def group(self, query: Query) -> Context:
        groups, number, page = self._groups(query), _whole(query, "number"), _whole(query, "page")
        members = groups.members(number, page)
        pages = math.ceil(members[0]["size"] / MEMBERS_PER_PAGE)
        return {
            "groups": groups,
            "number": number,
            "count": len(groups),
            "members": members,
            "page": page,
            "pages": pages,
        }

    def scores(self, query: Query) -> Context:
        catalog = self.catalog
        threshold = Threshold.of(catalog, query.get("metric") or catalog.judge, _number(query, "at"))
        words = "iqa-dask", "filter", str(catalog.folder.location), "--where", threshold.where, "--out", "CLEAN"
        return {
            "threshold": threshold,
            "command": shlex.join(words),
            "unscored": catalog.size - threshold.passing - threshold.failing,
        }

    # These parts of pages read files or much of the history, so they are fetched apart, and without the catalog's lock.

    def holdings(self, query: Query) -> Context:
        return {"holdings": self.originals.holdings(self._item(query)["id"])}

    def history(self, query: Query) -> Context:
        audit = self.catalog.audit
        return {"events": self._events.of(self._item(query)["image"]), "trend": audit.summary["trend"] if audit else []}

    def similar(self, query: Query) -> Context:
        found = self._lookalikes.of(self._item(query)["image"], _SIMILAR_SHOWN)
        with self.catalog.lock:
            return {"similarities": found, "items": self.catalog.named(list(found or ())), "judge": self.catalog.judge}

    def differences(self, query: Query) -> Context:
        with self.catalog.lock:
            members = self.group(query)["members"]
        differing, alike = differences(members, [self.originals.holdings(member["id"]) for member in members])
        return {"members": members, "differing": differing, "alike": alike}

    def decide(self, wanted: Mapping[str, str], is_confirmed: bool) -> dict[str, str]:
        """Record decisions by name, and return those that would undo them."""
        with self.catalog.lock:
            if (audit := self.catalog.audit) is None:
                raise UsageError("Decisions are stored with an audit, and these results are of a scoring job.")
            self._take_decisions()
            before = decide(audit, wanted, is_confirmed)
            audit.apply_decisions()
        return before

    def _take_decisions(self) -> None:
        if (audit := self.catalog.audit) and audit.store.refresh():
            audit.apply_decisions()

    def _item(self, query: Query) -> Row:
        """Find an item by its name, which outlasts a new run. Its `id` tells apart the rows of one name."""
        catalog = self.catalog
        name, hint = query.get("name", ""), query.get("id", "")[:18]
        with catalog.lock:
            hinted = catalog.take([int(hint)]) if hint.isdecimal() and int(hint) < len(catalog) else []
            found = [item for item in hinted if item["image"] == name] or catalog.named([name])
        if not found:
            raise UsageError("These results have no file of that name.")
        return found[0]

    def _groups(self, query: Query) -> Groups:
        if query.get("of") not in KINDS:
            raise UsageError("There are only groups of copies, and bursts.")
        return Groups(self.catalog, query["of"])

    def _commands(self, counts: Mapping[str, int]) -> dict[str, str]:
        """Write the commands that carry out what was decided, each under what it does."""
        assert self.catalog.audit
        summary, audits = self.catalog.audit.summary, str(self.catalog.folder.location)
        is_loose = bool(summary.get("places"))
        findings = ",".join(name for name in _TO_QUARANTINE if name in counts)
        commands = {}
        if findings and is_loose:
            words = ["quarantine", audits, "--finding", findings, "--to", _quarantine_of(summary["source"])]
            commands["Set aside what is rejected or proven to be waste"] = words
        elif findings:
            commands["Write the corpus without them"] = ["filter", audits, "--drop", findings, "--out", "CLEAN"]
        if is_loose and {"corrupted", "damaged"} & counts.keys():
            commands["Bring back what is corrupted or damaged"] = ["repair", audits, "--from", "BACKUP"]
        return {purpose: shlex.join(["iqa-dask", *words]) for purpose, words in commands.items()}


def _quarantine_of(archive: str) -> str:
    """Propose a folder beside the archive, or inside it if the archive is a whole bucket."""
    archive = archive.rstrip("/")
    is_bucket = "://" in archive and archive.count("/") == 2
    return f"{archive}/quarantine" if is_bucket else f"{archive}-quarantine"


def _view_of(query: Query) -> View:
    texts: dict[str, Any] = {field.name: query[field.name] for field in fields(View) if query.get(field.name)}
    if (folder := texts.get("folder")) and not folder.endswith("/"):
        texts["folder"] = f"{folder}/"
    texts.update(low=_number(query, "low"), high=_number(query, "high"), page=_whole(query, "page"))
    return View(**texts)


def _number(query: Query, name: str) -> float | None:
    if not query.get(name):
        return None
    with suppress(ValueError):
        if math.isfinite(value := float(query[name])):
            return value
    raise UsageError(f"'{query[name]}' is no number.")


def _whole(query: Query, name: str) -> int:
    return int(min(max(_number(query, name) or 1, 1), 1e12))
