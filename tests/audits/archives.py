"""Archives of tiny files, and what befalls them."""

import csv
import io
import os
from collections import defaultdict
from pathlib import Path

import numpy as np

from tests.support.pictures import encoded


def write(file, seed):
    """Files of one size, and each with a date of its own."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(encoded(np.random.default_rng(seed).integers(256, size=(24, 24), dtype=np.uint8), "BMP"))
    os.utime(file, ns=(0, 1_700_000_000 * 10**9 + 1_000_001 * (seed + 1)))
    return file


def write_other(file, seed=0, size=3000):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(np.random.default_rng(seed).bytes(size))
    return file


def overwrite(file, data):
    """Under the same date."""
    before = file.stat()
    file.write_bytes(data)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def rot(file, place=-1):
    """Returns the good content."""
    good = file.read_bytes()
    overwrite(file, good[:place] + bytes([good[place] ^ 1]) + good[place:][1:])
    return good


def findings(audits):
    """For each kind, each image's row."""
    found = defaultdict(dict)
    for row in csv.DictReader(io.StringIO((audits / "latest/findings.csv").read_bytes().decode())):
        found[row["finding"]][row["image"]] = row
    return found


def listed(cli, finding, *flags):
    return [Path(line).name for line in cli("list", "audits", "--finding", finding, *flags).out.splitlines()]


def kept(rows):
    return [name for name, row in rows.items() if row["keep"] == "true"]
