"""On a worker: whole samples, as their source has them. No image is decoded, and each is checked by its hash."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from tempfile import SpooledTemporaryFile
from typing import IO, Any, NamedTuple

import pyarrow as pa

from iqa_dask.corpus.corpus import Reader, file_of
from iqa_dask.corpus.names import escaped, unescaped
from iqa_dask.corpus.shard_formats import shard_format
from iqa_dask.corpus.sources.shards import parquet, tar
from iqa_dask.corpus.sources.shards import zip as zips
from iqa_dask.corpus.sources.shards.belonging import Held, is_word, owners_of, without_repeats
from iqa_dask.corpus.sources.shards.members import Member, Shard, is_member, locate_member
from iqa_dask.corpus.sources.shards.samples import key_and_ending
from iqa_dask.errors import RowError
from iqa_dask.storage.base import REQUESTS_AT_ONCE, MissingError
from iqa_dask.storage.location import Location
from iqa_dask.storage.ranges import LARGE_BLOCK

Row = dict[str, Any]

_IN_MEMORY = 1 << 27  # bytes of a source shard's wanted members; more go to a temporary file
_REPEAT = re.compile(r" \(\d+\)$")  # which a row's name has if its shard holds that name twice


class Sample(NamedTuple):
    """`members` are by their endings. A row of Parquet has `columns`, of which that named `ending` has the image."""

    image: bytes
    ending: str
    members: dict[str, bytes]
    columns: pa.Table | None = None


def read_samples(reader: Reader, places: pa.Table) -> Iterator[Sample | None]:
    """Yield each row's sample, or None where the damage of a shard may have taken a part of it."""
    for path, together in groupby(places.to_pylist(), lambda row: _shard_of(row["image_path"])):
        rows = list(together)
        if path is None:
            found = _loose(reader, rows)
        elif shard_format(path.name) == "parquet":
            found = _of_parquet(reader.root("image"), path, rows)
        else:
            found = _of_archive(reader.root("image"), path, rows)
        for row, sample in zip(rows, found, strict=True):
            if sample and hashlib.sha256(sample.image).hexdigest() != row["sha256"]:
                raise _changed(row["image"])
            yield sample


def _changed(name: str) -> RowError:
    return RowError("unavailable", f"{name} has changed or gone since it was scored; run its job again first.")


def _shard_of(path: str) -> Shard | None:
    return locate_member(path)[0] if is_member(path) else None


def _loose(reader: Reader, rows: Sequence[Row]) -> Iterator[Sample | None]:
    read = reader.session([file_of(row, "image") for row in rows])

    def sample_of(row: Row) -> Sample:
        images = row["siblings"] or [row["image"]]
        group = [_held(Member(name), name in images) for name in dict.fromkeys([*images, *(row["sidecars"] or ())])]
        ending, owned = _members_of(next(held for held in group if held.name == row["image"]), group, is_loose=True)
        try:
            image = read(file_of(row, "image"))
            members = {name: (reader.root("image") / unescaped(one.name)).read() for name, one in owned.items()}
        except MissingError:
            raise _changed(row["image"]) from None
        assert isinstance(image, bytes)
        return Sample(image, ending, members)

    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        for start in range(0, len(rows), 2 * REQUESTS_AT_ONCE):
            yield from pool.map(sample_of, rows[start : start + 2 * REQUESTS_AT_ONCE])


def _of_parquet(folder: Location, shard: Shard, rows: Sequence[Row]) -> Iterator[Sample | None]:
    file = parquet.opened(shard.stream(folder, 0))
    for detail, together in groupby(rows, lambda row: locate_member(row["image_path"])[1]):
        for columns, image in parquet.whole_rows(file, detail, [row["image_at"] for row in together]):
            yield Sample(image, detail.partition(" ")[2], {}, columns) if columns is not None else None


def _of_archive(folder: Location, shard: Shard, rows: Sequence[Row]) -> Iterator[Sample | None]:
    """Go through the whole shard once, since the members of a sample need not follow each other."""

    def name_of(image: str) -> str:
        return _REPEAT.sub("", image[len(shard.name) + 2 :])

    images = {name_of(name) for row in rows for name in row["siblings"] or [row["image"]]}
    with SpooledTemporaryFile(_IN_MEMORY) as spool:
        stretches = _spool_members(folder, shard, images, spool)

        def content(member: Member) -> bytes:
            spool.seek(int(member.detail))
            return spool.read(member.size)

        for row in rows:
            name, sample = name_of(row["image"]), None
            for group, is_doubtful in without_repeats(stretches[key_and_ending(name)[0]]):
                image = next((held for held in group if (held.name, held.member.at) == (name, row["image_at"])), None)
                if image and not is_doubtful and not any(held.member.error for held in group):
                    ending, owned = _members_of(image, group, is_loose=False)
                    sample = Sample(content(image.member), ending, {at: content(one) for at, one in owned.items()})
            yield sample


def _spool_members(folder: Location, shard: Shard, images: set[str], spool: IO[bytes]) -> dict[str, list[list[Held]]]:
    """Copy the members that have the key of one of these images. Each gets its place in the spool as `detail`."""
    stream = shard.stream(folder, LARGE_BLOCK)
    is_zip = shard_format(shard.name) == "zip"
    members: Iterable[Member] = zips.members(stream) if is_zip else tar.members(stream)
    stretches: dict[str, list[list[Held]]] = {key_and_ending(name)[0]: [] for name in images}
    last_key = "/"  # which no member has
    gap: Member | None = None  # of lost members, just before this one
    for member in members:
        if member.error and not member.detail:
            gap = member
            if last_key in stretches:
                stretches[last_key][-1].append(_held(gap, is_image=False))
            continue
        name = escaped(member.name)
        key = key_and_ending(name)[0]
        if key in stretches:
            if key != last_key:
                stretches[key].append([_held(gap, is_image=False)] if gap else [])
            offset, error = spool.tell(), member.error
            try:
                spool.write(b"" if error else _read(member, folder, shard))
            except RowError as found:
                error = found
            stored = member._replace(name=name, detail=str(offset), read=None, error=error)
            stretches[key][-1].append(_held(stored, name in images))
        last_key, gap = key, None
    return stretches


def _read(member: Member, folder: Location, shard: Shard) -> bytes:
    if member.read:
        return member.read()
    # A hard link in a compressed tar, whose target the stream has passed.
    return tar.Unpacked(shard.stream(folder, LARGE_BLOCK)).member(member.at, member.size)


def _held(member: Member, is_image: bool) -> Held:
    key, ending = key_and_ending(member.name)
    base = ".".join([key, *ending.split(".")[:-1]])
    return Held(0, member.name, "image" if is_image else None, base, member, {member.name: member}, {})


def _members_of(image: Held, group: Sequence[Held], is_loose: bool) -> tuple[str, dict[str, Member]]:
    """Return the ending that an image is to have, and the members that go with it by theirs.

    The only image of a key has all its members, as in WebDataset. Where there are several, or a dot is part of a name,
    `belonging` decides.
    """
    key, ending = key_and_ending(image.name)
    *middle, extension = ending.split(".")
    has_dots_in_its_name = bool(middle) if is_loose else not all(map(is_word, middle))
    if sum(held.side == "image" for held in group) == 1 and not has_dots_in_its_name:
        owned, starts = [held.member for held in group if held is not image], [key]
    else:
        owned = next(list(found.fields.values()) for held, found in owners_of(group) if held is image)
        ending, starts = extension, [image.base, key]
    members: dict[str, Member] = {}
    for member in sorted(owned, key=lambda member: (len(member.name), member.name)):
        # So that a.png.json and b.jpg.json end alike.
        endings = [
            member.name[len(start) + 1 :] for start in [image.name, *starts] if member.name.startswith(f"{start}.")
        ]
        free = (one for one in [*map(str.lower, endings), *endings] if one not in members)
        members[next(free, f"{len(members)}.{key_and_ending(member.name)[1]}")] = member
    return ending.lower(), members
