"""What differs between two audits of an archive."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.results.grades import Grades
from iqa_dask.tables import (
    TEXT,
    Column,
    among,
    attributes,
    described,
    firsts,
    groups,
    joined,
    mapped,
    mask,
    numbers,
    positions,
    where,
)

CHANGES = ("corrupted", "newly_damaged", "worse", "changed", "removed", "moved", "new")
FINDINGS = pa.schema({"finding": TEXT, "image": TEXT, "score": pa.float64(), "detail": TEXT})
WORSE_BY, SMALLER_BY = 5.0, 2.0  # points of 100; times the pixels


def snapshot(table: pa.Table, paths: Column, stamps: Column, grades: Grades) -> pa.Table:
    """What the next audit needs to know of each file."""
    files = table.select(["image", "status", "reason", "sha256", "bytes", "width", "height"])
    files = files.append_column("stamp", stamps.fill_null(0)).append_column("score", pa.array(grades.values))
    files = files.take(firsts(joined(files["image"], paths, between="\0")))
    # Different pictures may share a label, and the next audit must tell them apart.
    number = _running_numbers(files["image"])
    numbered = joined(files["image"], where(number > 0, joined(" (", pa.array(number + 1).cast(TEXT), ")")))
    return described(files.set_column(0, "image", numbered), {"identity": grades.identity})


def with_unseen(now: pa.Table, before: pa.Table) -> pa.Table:
    """Files in a folder that could not be listed, or that could not be read, are taken to be as they were."""
    unread = pc.is_in(before["image"], now["image"].filter(among(now["status"], "unavailable")))
    unseen = mask(unread)
    for folder in now["image"].filter(pc.ends_with(now["image"], "/")).to_pylist():
        unseen |= mask(pc.starts_with(before["image"], folder))
    kept = before.filter(unseen)
    if attributes(now.schema) != attributes(before.schema):
        kept = kept.drop_columns("score").append_column("score", pa.array(np.full(len(kept), np.nan)))
    return pa.concat_tables([now.filter(pc.invert(pc.is_in(now["image"], kept["image"]))), kept])


def changes(now: pa.Table, before: pa.Table, is_graded: bool) -> pa.Table:
    """A finding for each change. A file can have several, such as `changed` and `worse`."""
    now, before = (files.filter(pc.invert(pc.ends_with(files["image"], "/"))) for files in (now, before))
    earlier = numbers(positions(now["image"], before["image"]), -1).copy()
    stayed = earlier >= 0
    gone = np.flatnonzero(np.bincount(earlier[stayed], minlength=len(before)) == 0)
    arrived = np.flatnonzero(~stayed)
    origin = numbers(positions(_occurrences(now.take(arrived)), _occurrences(before.take(gone))), -1)
    earlier[arrived[origin >= 0]] = gone[origin[origin >= 0]]
    was = before.take(pa.array(earlier, mask=earlier < 0))

    same_fingerprint = mask(pc.and_(pc.equal(now["bytes"], was["bytes"]), pc.equal(now["stamp"], was["stamp"])))
    hashed = ~among(now["sha256"], "") & ~among(was["sha256"], "")
    changed = stayed & np.where(hashed, mask(pc.not_equal(now["sha256"], was["sha256"])), ~same_fingerprint)
    damaged = among(now["status"], "damaged") & ~among(was["status"], "damaged")
    has_same_scale = attributes(now.schema) == attributes(before.schema)
    silent = "The content changed, but the size and date did not; compare it with a backup."
    found = {
        "corrupted": finding("corrupted", now, changed & same_fingerprint, silent),
        "newly_damaged": finding("newly_damaged", now, damaged, now["reason"]),
        "worse": _worse(now.filter(changed), was.filter(changed), is_graded and has_same_scale),
        "changed": finding("changed", now, changed),
        "removed": finding("removed", before.take(gone), ~np.isin(gone, earlier)),
        "moved": finding("moved", now, ~stayed & (earlier >= 0), joined("from ", was["image"])),
        "new": finding("new", now, earlier < 0),
    }
    return pa.concat_tables(found.values())


def duplicates(files: pa.Table) -> pa.Table:
    """Each content that several files have: `images`, `bytes` of one, and `wasted` by the rest, most first."""
    files = files.filter(~among(files["sha256"], "") & (numbers(files["bytes"]) > 0))
    group = groups(files["sha256"])
    shared = files.filter(np.bincount(group)[group] > 1)
    found = shared.group_by("sha256", use_threads=False).aggregate([("image", "list"), ("bytes", "max")])
    wasted = pc.multiply(found["bytes_max"], pc.subtract(pc.list_value_length(found["image_list"]), 1))
    table = pa.table({"images": found["image_list"], "bytes": found["bytes_max"], "wasted": wasted})
    return table.sort_by([("wasted", "descending")])


def duplicate_findings(found: pa.Table) -> pa.Table:
    """Every file of a group but its first."""
    lists = found["images"].combine_chunks()
    names, first = pc.list_flatten(lists), pc.list_element(lists, 0).take(pc.list_parent_indices(lists))
    files = pa.table({"image": names, "score": np.full(len(names), np.nan)})
    return finding("duplicate", files, mask(pc.not_equal(names, first)), joined("same content as ", first))


def finding(kind: str, files: pa.Table, chosen: Array, detail: str | Column = "") -> pa.Table:
    files, every = files.select(["image", "score"]).filter(chosen), np.ones(int(chosen.sum()), bool)
    details = where(every, detail) if isinstance(detail, str) else detail.filter(chosen)
    return pa.table([where(every, kind), files["image"], files["score"], details], schema=FINDINGS)


def _worse(now: pa.Table, was: pa.Table, comparable: bool) -> pa.Table:
    def pixels(files: pa.Table) -> Array:
        return np.asarray(numbers(files["width"]).astype(float) * numbers(files["height"]))

    def both(name: str) -> Iterator[Column]:
        return (files[name] for files in (was, now))

    def told(old: float, new: float, old_width: int, width: int, old_height: int, height: int) -> str:
        sizes = f"{old_width} x {old_height} became {width} x {height}" * ((old_width, old_height) != (width, height))
        return "; ".join(filter(None, [f"score {old:.0f} became {new:.0f}" * (comparable and old > new), sizes]))

    lower = comparable & (numbers(now["score"]) <= numbers(was["score"]) - WORSE_BY)
    smaller = (pixels(now) > 0) & (pixels(now) * SMALLER_BY <= pixels(was))
    return finding("worse", now, lower | smaller, mapped(told, TEXT, *both("score"), *both("width"), *both("height")))


def _occurrences(files: pa.Table) -> Column:
    """Each hash with a running number, so that of equal files each that left matches one that arrived."""
    number = pa.array(_running_numbers(files["sha256"])).cast(TEXT)
    return where(~among(files["sha256"], ""), joined(files["sha256"], number))


def _running_numbers(values: Column) -> Array:
    group = groups(values)
    order = np.argsort(group, kind="stable")
    number = np.empty(len(group), int)
    number[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return number
