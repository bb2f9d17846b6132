"""The field's rated databases, as downloaded."""

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.corpus.corpus import FILES, Corpus
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.indexes import Index
from iqa_dask.corpus.listing import FolderListing
from iqa_dask.corpus.pairing import find_names
from iqa_dask.corpus.request import SourceRequest
from iqa_dask.corpus.sheets.roles import with_direction
from iqa_dask.database.connection import Database
from iqa_dask.database.spool import Spool
from iqa_dask.errors import UsageError
from iqa_dask.options.shared import Selection
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT
from iqa_dask.text_files import decode_text

_LIVE_FOLDERS = {"jp2k": 227, "jpeg": 233, "wn": 174, "gblur": 174, "fastfading": 174}
Ratings = tuple[list[str], list[str], pa.Table]


def open_rated_database(request: SourceRequest) -> Corpus | None:
    """Open LIVE or TID as downloaded. With --reference, their folder is one like any other."""
    if request.reference or request.is_glob:
        return None
    database, folder, selection = request.database, request.location, request.selection
    read_index = next((reader for marker, reader in _LAYOUTS.items() if (folder / marker).stat()), None)
    if read_index is None:
        return None
    images, references, carried = read_index(folder)
    listing = FolderListing(database, folder, Selection())
    listing.wait()
    files = database.fetch_arrow(f"FROM {listing.files}").select(FILES.names).cast(FILES)
    images_found, references_found = _find(database, images, files), _find(database, references, files)
    index = Index(database, selection)
    kept = index.selected(images_found["name"])
    index.add(images_found.filter(kept), references_found.filter(kept))
    return index.corpus(FileReader(folder, folder), Spool.of(database, [carried.filter(kept)]))


def _find(database: Database, names: list[str], files: pa.Table) -> pa.Table:
    """Find the named files, whatever the letter case and the extension."""
    absent = {
        "status": "missing",
        "problem": "The database's index names this file, but it is absent; unpack it again.",
    }
    listed = files.to_pylist()
    places = find_names(database, names, files["name"].to_pylist())
    rows = [
        absent | {"name": name} if place is None else listed[place] for name, place in zip(names, places, strict=True)
    ]
    return pa.Table.from_pylist(rows, FILES)


def _live(folder: Location) -> Ratings:
    """Read LIVE's index, with the realigned opinions where they are present.

    Entries flagged in `orgs` are undistorted.
    """
    realigned = (folder / "dmos_realigned.mat").stat()
    scores = _matlab(folder / ("dmos_realigned.mat" if realigned else "dmos.mat"))
    kinds = np.repeat(list(_LIVE_FOLDERS), list(_LIVE_FOLDERS.values()))
    images = np.array([f"{kind}/img{n}.bmp" for kind, count in _LIVE_FOLDERS.items() for n in range(1, count + 1)])
    try:
        kept = scores["orgs"] == 0
        references = [f"refimgs/{name}" for name in _matlab(folder / "refnames_all.mat")["refnames_all"][kept]]
        opinions = {"opinion": scores["dmos_new" if realigned else "dmos"][kept].astype(float)}
        opinions |= {"dmos": opinions["opinion"]} | ({"opinion_std": scores["dmos_std"][kept]} if realigned else {})
        carried = pa.table(opinions | {"distortion": pa.array(kinds[kept], TEXT)})
    except (KeyError, IndexError):
        raise UsageError(f"The .mat files in {folder} are not those of LIVE Release 2; download it again.") from None
    return images[kept].tolist(), references, with_direction(carried, "lower")


def _matlab(file: Location) -> dict[str, Any]:
    from scipy.io import loadmat

    data = file.read()
    try:
        return dict(loadmat(io.BytesIO(data), squeeze_me=True))
    except Exception:
        raise UsageError(f"{file} is damaged; download the database again.") from None


def _tid(folder: Location) -> Ratings:
    index = folder / "mos_with_names.txt"
    rows = []
    for number, line in enumerate(decode_text(index.read(), str(index)).split("\n"), 1):
        if found := re.fullmatch(r"(?i)\s*(\d+(?:[.,]\d*)?)\s+((i\d+)_(\d+)_\d+\.\w+)\s*", line):
            rows.append(found)
        elif line.strip():
            raise UsageError(f"Line {number} of {index} is not like '5.51429 I01_01_1.bmp'; correct it.")
    opinions = pa.array([float(row[1].replace(",", ".")) for row in rows], pa.float64())
    columns = {"opinion": opinions, "mos": opinions, "distortion": pa.array([row[4] for row in rows], TEXT)}
    spreads = decode_text((folder / "mos_std.txt").read_if_present() or b"", "mos_std.txt").split()
    if len(spreads) == len(rows) and all(re.fullmatch(r"\d+\.?\d*", spread) for spread in spreads):
        columns["opinion_std"] = pa.array(map(float, spreads), pa.float64())
    images, references = (
        [f"distorted_images/{row[2]}" for row in rows],
        [f"reference_images/{row[3]}.BMP" for row in rows],
    )
    return images, references, with_direction(pa.table(columns), "higher")


_LAYOUTS: dict[str, Callable[[Location], Ratings]] = {"refnames_all.mat": _live, "mos_with_names.txt": _tid}
