"""Results on standard output, as text or JSON. All text passes `printable`, so names cannot steer a terminal."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from iqa_dask.cli import console
from iqa_dask.storage.location import Location, Where
from iqa_dask.text import counted, finite, in_bytes, printable

if TYPE_CHECKING:
    from iqa_dask.job.dry_run import DryRun
    from iqa_dask.job.outcome import ExitStatus

log = logging.getLogger(__name__)


def result(found: Any, as_json: bool, as_text: Callable[[Any], Iterator[str]]) -> None:
    """Print a command's result, as JSON or through `as_text`."""
    if as_json or console.logs_json():
        print(json.dumps(finite(found), indent=None if console.logs_json() else 2, allow_nan=False))
    else:
        show(*as_text(found))


def show(*lines: str) -> None:
    print(*map(printable, lines), sep="\n")


def paths(found: Iterable[str], end: bytes) -> None:
    """Write paths byte for byte for another program, and safely for a terminal."""
    is_terminal = sys.stdout.isatty()
    for path in found:
        sys.stdout.buffer.write(os.fsencode(printable(path) if is_terminal else path) + end)


def mention(**places: object) -> None:
    for label, place in places.items():
        if place:
            log.info(f"{label}: {place}")


def mention_places(**places: Where | None) -> None:
    """Log where things were written, as full paths or as URLs without their secrets."""
    mention(**{label: Location.of(place) for label, place in places.items() if place})


def dry_run(found: "DryRun", as_json: bool) -> int:
    left = found.images - found.done
    size = f"{counted(found.images, 'image')}, {in_bytes(found.bytes)}"
    line = f"{size}; {found.done:,} already done, {left:,} to do. Nothing was written."
    result(asdict(found), as_json, lambda _: iter([line]))
    return 0


def action(run: Callable[..., dict[str, Any]], as_json: bool, done: str, would: str) -> int:
    """Run a command that writes to an archive, print each file as it is done, and return the exit code."""

    def tell(file: dict[str, Any]) -> None:
        if not (as_json or console.logs_json()):
            print(printable(f"{file['from']} -> {file['to']}"), flush=True)

    def totals(found: dict[str, Any]) -> Iterator[str]:
        size = in_bytes(sum(file["bytes"] for file in found["done"]))
        counts = {"already done": found["already_done"], "left untouched": len(found["left"])}
        rest = "".join(f"; {count:,} {what}" for what, count in counts.items() if count)
        yield f"{would if found['dry_run'] else done} {counted(len(found['done']), 'file')}, {size}{rest}."
        if found["done"] and not found["dry_run"] and "kept_in" in found:
            yield f"The bad files are kept in {found['kept_in']}."

    result(found := run(tell), as_json, totals)
    return 1 if found["failed"] else 0


def exit_code(status: "ExitStatus") -> int:
    """Log why a job failed or which limits it passed, and return its exit code."""
    if problem := status.problem:
        log.error(problem)
        return 1
    for breach in status.breaches:
        log.error(f"Past the limit {breach}.")
    return 3 if status.breaches else 0
