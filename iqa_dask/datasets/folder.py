"""A data set's folder: its shards, its card, and a marker that says which rows they are of."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from iqa_dask.errors import UsageError
from iqa_dask.storage.lease import Lease
from iqa_dask.storage.local import UNFINISHED
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import FORMAT_VERSIONS, claim, inspect, write_marker

CARD = "README.md"

_KIND = "dataset"
_PREFIX, _LEFT_OUT = "shard-", "left-out-of-"


def shard_name(number: int, format: str) -> str:
    return f"{_PREFIX}{number:06}.{format}"


def list_beside(shard: Location) -> Location:
    """Name the list of the samples that a shard lacks, which is written before the shard."""
    return shard.parent / f"{_LEFT_OUT}{shard.name}.txt"


@dataclass(frozen=True)
class DatasetFolder:
    location: Location

    def check(self) -> None:
        inspect(self.location, _KIND)

    @contextmanager
    def writing(self, digest: str) -> Iterator[Lease]:
        """Take the folder for the data set with this digest. What an unfinished other one has left is cleared."""
        claim(self.location, _KIND)
        with Lease(self.location) as lease:
            marker = inspect(self.location, _KIND) or {}
            if marker.get("digest") != digest:
                if marker.get("finished"):
                    raise UsageError(
                        f"{self.location} holds a data set of other rows or scores; delete it, or choose another --out."
                    )
                self.location.delete_all(self.written())
                self._mark(digest, is_finished=False)
            yield lease

    def written(self) -> set[str]:
        return {name for name in self.location.files_here() if name.startswith((_PREFIX, _LEFT_OUT))}

    def left_out(self) -> list[str]:
        lists = sorted(name for name in self.written() if name.startswith(_LEFT_OUT))
        return [name for data in self.location.read_all(lists) for name in data.decode().splitlines()]

    def finish(self, digest: str, summary: Mapping[str, Any]) -> None:
        self.location.delete_all([name for name in self.location.files_here() if name.endswith(UNFINISHED)])
        (self.location / CARD).write("\n".join(_card(summary)).encode() + b"\n")
        self._mark(digest, is_finished=True)

    def _mark(self, digest: str, is_finished: bool) -> None:
        marker = {"kind": _KIND, "format_version": FORMAT_VERSIONS[_KIND], "digest": digest, "finished": is_finished}
        write_marker(self.location, marker)


def _card(summary: Mapping[str, Any]) -> Iterator[str]:
    """Write the data card. Its header tells Hugging Face which files are the data."""
    pattern = f"{_PREFIX}*.{summary['format']}"
    yield from ["---", "configs:", "- config_name: default", f'  data_files: "{pattern}"', "---", "", "# Data card", ""]
    yield f"These are {summary['kept']:,} of the {summary['total']:,} images of `{summary['source']}`."
    yield f"iqa-dask {summary['version']} chose them, and wrote them unchanged to `{pattern}`."
    yield from ["", "A row is counted under the first reason that holds for it.", ""]
    yield from ["| Left out | Rows |", "|---|---|"]
    for reason, count in summary["removed"].items():
        yield "| `{}` | {:,} |".format(" ".join(reason.split()).replace("|", r"\|"), count)
    yield from ["", "| Metric | Version | Key, with its options and model |", "|---|---|---|"]
    for name, about in summary["metrics"].items():
        yield f"| {name} | {about['version']} | `{about['key']}` |"
    for note in summary["notes"]:
        yield from ["", note]
