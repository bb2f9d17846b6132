"""Keeping the backbone's graph between runs, since building it takes longer than all else in a small job.

A file is named by what the graph is made from, and starts with the hash of the graph. So one that is stale or damaged
is never used, and losing it costs only a second or two.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from iqa_dask.kernels.private_folder import private_folder
from iqa_dask.models.backbone.weights import SHA256

_DIGEST_BYTES = 32


def cached_graph(taps: range, build: Callable[[], bytes]) -> bytes:
    """Return the graph that an earlier run kept, or build it and keep it."""
    if (file := _file_for(taps)) is None:
        return build()
    with suppress(OSError):
        kept = file.read_bytes()
        graph = kept[_DIGEST_BYTES:]
        if hashlib.sha256(graph).digest() == kept[:_DIGEST_BYTES]:
            return graph
    graph = build()
    draft = file.with_suffix(f".{os.getpid()}")
    with suppress(OSError):
        try:
            draft.write_bytes(hashlib.sha256(graph).digest() + graph)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    return graph


def _file_for(taps: range) -> Path | None:
    source = files("iqa_dask.models.backbone").joinpath("graph.py")
    if not (folder := private_folder()) or not source.is_file():
        return None
    recipe = hashlib.sha256(f"{SHA256} {taps}".encode() + source.read_bytes()).hexdigest()
    return Path(folder, f"backbone-{recipe[:32]}.graph")
