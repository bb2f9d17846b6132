"""From an archive's members to rows.

As in WebDataset, members that agree up to the first dot of their name have one key. `belonging` says which of them go
together. They need not follow each other, unless a name occurs twice.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from iqa_dask.corpus.litter import Litter
from iqa_dask.corpus.sources.shards.belonging import Held, is_word, owners_of, without_repeats
from iqa_dask.corpus.sources.shards.members import Member, OnTheWay, Remarks, Sample, Wanted
from iqa_dask.errors import RowError
from iqa_dask.images.formats import EXTENSIONS, extension_of

_LONGEST_FIELD = 1 << 20  # bytes
_MOST_HELD = 1 << 28  # bytes of one key's images. The rest are read later, by the index.
_MOST_OFFERED = 200
_TEXTS = ("txt", "cls", "caption", "text")


def key_and_ending(name: str) -> tuple[str, str]:
    folder, slash, file = name.rpartition("/")
    stem, _, ending = file.partition(".")
    return folder + slash + stem, ending


def samples(members: Iterable[Member], wanted: Wanted, remarks: Remarks, on_the_way: OnTheWay) -> list[Sample]:
    """Group members into samples, in the order of their images."""
    reader = _Reader(wanted, remarks, keeps_contents=on_the_way is not None)
    stretches: dict[str, list[list[Held]]] = defaultdict(list)
    for key, stretch in groupby(reader.without_litter(members), lambda member: key_and_ending(member.name)[0]):
        held, contents = reader.read(stretch)
        stretches[key].append(held)
        if on_the_way:
            for _, sample in _samples_of(key, [held], Remarks()):
                sides = {"image": sample.image, "reference": sample.reference}
                at_hand = {side: contents[one.at] for side, one in sides.items() if one and one.at in contents}
                on_the_way(sample._replace(contents=at_hand))
    placed = (found for key, held in stretches.items() for found in _samples_of(key, held, remarks))
    return [sample for _, sample in sorted(placed, key=lambda found: found[0])]


def _samples_of(key: str, stretches: list[list[Held]], remarks: Remarks) -> Iterator[tuple[int, Sample]]:
    """Yield the samples of one key, each with its image's place in the shard."""
    for group, is_doubtful in without_repeats(stretches):
        for image, owned in owners_of(group):
            if is_doubtful or owned.is_doubtful:
                remarks.doubtful.append(image.member.name)
            yield image.place, Sample(key, image.member, owned.reference, owned.fields, {})


class _Reader:
    """Takes from each member what is wanted of it, since that cannot be read once the next has been asked for."""

    def __init__(self, wanted: Wanted, remarks: Remarks, keeps_contents: bool) -> None:
        self._wanted = wanted
        self._remarks = remarks
        self._keeps_contents = keeps_contents
        self._endings = {side: ending.lower().lstrip(".") for side, ending in wanted.endings.items()}
        self._seen: Counter[str] = Counter()
        self._count = 0
        self._sidecars: dict[int, tuple[dict[str, Any], dict[str, str]]] = {}  # by offset, for hard links

    def without_litter(self, members: Iterable[Member]) -> Iterator[Member]:
        litter = Litter("", [])
        for member in members:
            if litter.kind(member.name):
                self._remarks.skipped["other members"] += 1
            else:
                yield member

    def read(self, members: Iterable[Member]) -> tuple[list[Held], dict[int, bytes]]:
        """Return what matters of these members, and the bytes of their images by offset."""
        held: list[Held] = []
        contents: dict[int, bytes] = {}
        room = _MOST_HELD if self._keeps_contents else 0
        for member in members:
            self._count += 1
            name = member.name
            side, base = self._side_of(member)
            if side is None:
                self._remarks.skipped["other members"] += 1
                fields, texts = self._read_sidecar(member)
                if fields or texts:
                    held.append(Held(self._count, name, None, base, member._replace(read=None), fields, texts))
                continue
            self._seen[name] += 1  # a tar can hold one name twice
            if self._seen[name] > 1:
                member = member._replace(name=f"{name} ({self._seen[name]})")
            if member.read and 0 < member.size <= min(room, self._wanted.max_bytes):
                try:
                    contents[member.at] = member.read()
                except RowError as error:
                    member = member._replace(error=error)
                room -= member.size
            held.append(Held(self._count, name, side, base, member._replace(read=None), {}, {}))
        return held, contents

    def _side_of(self, member: Member) -> tuple[str | None, str]:
        """Tell whether a member is an image or a reference, and give its name without the ending that says so."""
        name = member.name
        if member.error and not member.detail:  # it stands for what is lost
            return "image", name
        key, ending = key_and_ending(name)
        parts = ending.split(".")
        # A part that is no word, as in "day 22.05.jpg", belongs to the name and not to the ending.
        for start in range(len(parts)):
            if start and is_word(parts[start - 1]):
                continue
            rest = ".".join(parts[start:]).lower()
            for side, chosen in self._endings.items():
                if chosen in (rest, rest.rpartition(".")[0]):
                    return side, ".".join([key, *parts[:start]])
        extension = extension_of(name)
        is_image = extension in EXTENSIONS or (self._wanted.all_files and extension not in ("json", *_TEXTS))
        return "image" if is_image and "image" not in self._endings else None, ".".join([key, *parts[:-1]])

    def _read_sidecar(self, member: Member) -> tuple[dict[str, Any], dict[str, str]]:
        """Read the wanted fields of a `.json`, and a member's text under each wanted ending that it may have."""
        carried = self._wanted.carried
        if not carried:
            return {}, {}
        ending = key_and_ending(member.name)[1].lower()
        endings = [name for name in carried if f".{ending}".endswith(f".{name.lower()}")]
        self._offer([extension_of(member.name), *endings])
        if member.read is None:
            return ({}, {}) if member.error else self._sidecars.get(member.at, ({}, {}))
        if not (endings or ending.endswith("json")) or member.size > _LONGEST_FIELD:
            return {}, {}
        try:
            text = member.read().decode("utf-8-sig", errors="replace")
        except RowError:
            text = ""
        record = _parse_record(text) if ending.endswith("json") else {}
        if record is None:
            self._remarks.skipped["members that are not valid JSON"] += 1
            self._remarks.skipped["other members"] -= 1
        self._offer(record or ())
        fields = {name: record[name] for name in carried if record and name in record}
        self._sidecars[member.at] = fields, dict.fromkeys(endings, text.strip())
        return self._sidecars[member.at]

    def _offer(self, names: Iterable[str]) -> None:
        offered = self._remarks.offered
        offered.update(name for name in names if len(offered) < _MOST_OFFERED or name in self._wanted.carried)


def _parse_record(text: str) -> dict[str, Any] | None:
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else {}
