"""A bare matrix, as authors publish them: .npy, MATLAB's .mat, or rows of numbers in text."""

import io
import math
import re

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.bounds import check_growth
from iqa_dask.errors import CorruptError, UsageError, parsing
from iqa_dask.models.file import read_npy
from iqa_dask.text_files import decode_text


def read_matrix(data: bytes, name: str) -> Array:
    if not data.startswith((b"\x93NUMPY", b"MATLAB")):
        return _from_text(decode_text(data, name), name)
    try:
        with parsing():
            return _from_matlab(data, name) if data.startswith(b"MATLAB") else np.asarray(read_npy(data), float)
    except CorruptError as error:
        raise UsageError(
            f"{name} is damaged or does not hold exactly one matrix of numbers; "
            "save the matrix alone, as .csv, .npy or a .mat of version 7 or earlier."
        ) from error


def _from_matlab(data: bytes, name: str) -> Array:
    from scipy.io import loadmat, whosmat

    ((variable, shape, _),) = (found for found in whosmat(io.BytesIO(data)) if min(found[1]) > 1)
    check_growth(name, len(data), 8 * math.prod(shape))
    return np.asarray(loadmat(io.BytesIO(data), variable_names=[variable])[variable], float)


def _from_text(text: str, name: str) -> Array:
    rows: list[list[float]] = []
    for number, line in enumerate(text.replace("−", "-").split("\n"), 1):
        line = line.strip(" \t\xa0,;")
        if not line or line.startswith(("#", "%", "sep=")):
            continue
        separator = ";" if ";" in line else "\t" if "\t" in line else "," if "," in line else None
        cells = [re.sub(r'["\s]', "", cell).replace(",", ".") for cell in line.split(separator)]
        try:
            rows.append([float(cell) for cell in cells])
        except ValueError:
            raise UsageError(f"Line {number} of {name} is not a row of numbers; give the bare matrix.") from None
        if len(rows[-1]) != len(rows[0]):
            raise UsageError(f"Line {number} of {name} has {len(cells)} numbers, but the first has {len(rows[0])}.")
    return np.array(rows)
