"""From SOURCE and --reference to a corpus."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.corpus.columns import with_direction
from iqa_dask.corpus.corpus import FILES, Corpus, Selection, side_by_side
from iqa_dask.corpus.databases import open_database
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.listing import OTHER_FILES, list_images, litter_of, selected, split_glob
from iqa_dask.corpus.manifest import locate, read_manifest
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.pairing import pair, wanted_stems
from iqa_dask.corpus.sheet_files import SUFFIXES
from iqa_dask.errors import UsageError
from iqa_dask.storage.base import Entry
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import read_marker
from iqa_dask.tables import from_rows, valid, where


def open_corpus(
    source: Location, reference: Location | None, selection: Selection, data_range: float | None = None
) -> Corpus:
    if selection.match and not reference:
        raise UsageError("--match pairs copies with references, so it needs --reference too.")
    if selection.pair_by != "path" and not reference:
        raise UsageError("--pair-by pairs copies with references, so it needs --reference too.")
    if entry := source.stat():
        if source.suffix in SUFFIXES:
            corpus = _selected(_from_manifest(source, reference, selection), selection)
        else:
            corpus = _paired(_one_file(source, entry), source.parent, reference, selection, Counter())
    elif packaged := _self_contained(source, reference, selection, data_range):
        corpus = _selected(packaged, selection)
    else:
        folder, images, skipped = _listed(source, selection, outside=reference)
        corpus = _paired(images, folder, reference, selection, skipped)
        corpus.litter = litter_of(folder, selection, source.url.removeprefix(folder.url))
    if not len(corpus.rows):
        raise _nothing_in(source, corpus.skipped)
    if selection.opinion_direction and "opinion" in corpus.carried.column_names:
        corpus.carried = with_direction(corpus.carried, selection.opinion_direction)
    return corpus


def _self_contained(
    source: Location, reference: Location | None, selection: Selection, data_range: float | None
) -> Corpus | None:
    """A pack store, pixel arrays or a rated database: sources that bring their own references."""
    if split_glob(source) and not next(source.walk(), None):
        return None
    if marker := read_marker(source):
        if marker["kind"] != "pack":
            raise UsageError(f"{source} holds results, not images; give the images as SOURCE.")
        from iqa_dask.corpus.pack_store import open_pack

        corpus = open_pack(source)
    elif any((source / name).stat() for name in ("zarr.json", ".zgroup", ".zarray")):
        from iqa_dask.corpus.pixel_store import open_pixel_store

        corpus = open_pixel_store(source, selection, data_range)
    else:
        return None if reference else open_database(source)
    if reference:
        raise UsageError(f"{source} is a zarr store, which holds its own references; leave out --reference.")
    return corpus


def _from_manifest(manifest: Location, reference: Location | None, selection: Selection) -> Corpus:
    paths, reference_paths, carried = read_manifest(manifest, selection, reference)
    images = locate(paths, manifest.parent)
    if reference_paths is None:
        return replace(_paired(images, manifest.parent, reference, selection, Counter()), carried=carried)
    if selection.match or selection.pair_by != "path" or (reference and reference.stat()):
        raise UsageError(f"{manifest} names its references; --reference can only be the folder that holds them.")
    folder = reference or manifest.parent
    unpaired = where(reference_paths.is_null(), "The manifest names no reference for it; add one.")
    rows = side_by_side(images, locate(reference_paths, folder), unpaired)
    return Corpus(rows, FileReader(manifest.parent, folder), carried)


def _paired(
    images: pa.Table, folder: Location, reference: Location | None, selection: Selection, skipped: Counter[str]
) -> Corpus:
    if reference is None:
        return Corpus(side_by_side(images), FileReader(folder, folder), skipped=skipped)
    if entry := reference.stat():
        if len(images) > 1 and (itself := reference.below(folder)):
            images = images.filter(pc.not_equal(images["name"], escaped(itself)))
        the_one = _one_file(reference, entry).take(np.zeros(len(images), int))
        return Corpus(side_by_side(images, the_one), FileReader(folder, reference.parent), skipped=skipped)
    every_reference = Selection(all_files=selection.all_files or bool(selection.include))
    inside = folder if folder.below(reference) else None
    reference_folder, references, _ = _listed(reference, every_reference, outside=inside)
    if reference_folder.below(folder) == "" and selection.match:  # one folder holds both
        references = references.filter(~valid(wanted_stems(references["name"], selection.match)))
        images = images.filter(valid(wanted_stems(images["name"], selection.match)) | valid(images["problem"]))
    if not len(references):
        raise _nothing_in(reference, Counter())
    found, unpaired, remarks, unused = pair(images["name"], references, selection.match, selection.pair_by == "name")
    rows = side_by_side(images, found, unpaired, remarks)
    return Corpus(rows, FileReader(folder, reference_folder), skipped=skipped, unused_references=unused)


def _listed(
    source: Location, selection: Selection, outside: Location | None
) -> tuple[Location, pa.Table, Counter[str]]:
    """A name with brackets or stars is a glob only if nothing is there under that very name."""
    skipped: Counter[str] = Counter()
    folder, pattern = source, ""
    if (glob := split_glob(source)) and not next(source.walk(), None):
        folder, pattern = glob
    return folder, list_images(folder, selection, skipped, pattern, outside), +skipped


def _one_file(file: Location, entry: Entry) -> pa.Table:
    path = file.url.rpartition("/")[2]
    return from_rows([(escaped(file.name), escaped(path), entry.size, entry.stamp, None, None)], FILES)


def _selected(corpus: Corpus, selection: Selection) -> Corpus:
    if not selection.include and not selection.exclude:
        return corpus
    chosen = selected(corpus.rows["image"], selection)
    corpus.skipped += Counter(excluded=int((~chosen).sum()))
    return corpus.only(chosen)


def _nothing_in(source: Location, skipped: Counter[str]) -> UsageError:
    if not skipped:
        return UsageError(f"{source} does not exist or holds no images; check the path.")
    cure = "use --all-files if images lack an extension" if skipped[OTHER_FILES] else "check the path and any globs"
    found = ", ".join(f"{kind}: {count:,}" for kind, count in skipped.items())
    return UsageError(f"{source} holds no images to score ({found}); {cure}.")
