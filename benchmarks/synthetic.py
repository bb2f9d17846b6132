"""The real command line, with a storage and a metric that cost next to nothing.

    python -m benchmarks.synthetic audit synthetic://archive --source-option count=1000 --out audits

The storage has `count` files with names of 60 characters. Those after the first `distinct` are copies, and each
`edition` changes another hundredth of them. The last line on standard error has the driver's peak memory, and the most
that its scratch folder and the journal held.
"""

import json
import os
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from benchmarks.measuring import peak_gigabytes
from iqa_dask.metrics import registry
from iqa_dask.metrics.base import Info, Metric, Score
from iqa_dask.storage import remote
from iqa_dask.storage.base import Blob, Entry, MissingError, Store

_SCRAMBLER = 0x9E3779B97F4A7C15
_UNSCRAMBLER = pow(_SCRAMBLER, -1, 2**64)


def name_of(number):
    return f"{number // 50000 + 1800}/holiday-by-the-sea-{number // 500:06}/camera-two/IMG_{number:010}.pgm"


def content_of(number, edition=0):
    return b"P5 4 2 255\n" + (number * _SCRAMBLER + edition).to_bytes(16)[8:]


def number_of(picture):
    """Of a file of the first edition."""
    return int.from_bytes(picture.pixels[..., 0].tobytes()) * _UNSCRAMBLER % 2**64


class Synthetic(Store):
    def __init__(self, options, base):
        self._count, self._edition = options.get("count", 0), options.get("edition", 0)
        self._distinct = options.get("distinct", self._count)

    def walk(self, folder):
        if folder.count("/") == 2:
            yield from (Entry(name_of(number), 19, self._stamp(number)) for number in range(self._count))

    def files_in(self, folder):
        first = int(folder.split("-")[-2].partition("/")[0]) * 500
        return (name_of(number).rpartition("/")[2] for number in range(first, min(first + 500, self._count)))

    def stat(self, path):
        return None

    def read(self, path, part=None):
        if not path.endswith(".pgm"):
            raise MissingError(path)
        number = int(path[-14:-4])
        return Blob(content_of(number % self._distinct, number % 100 < self._edition), 19, self._stamp(number))

    def _stamp(self, number):
        return 1_700_000_000 * 10**9 + number * 1_000_003 + (number % 100 < self._edition)


@dataclass(frozen=True)
class Corner(Metric):
    about = Info("corner", "", "", range=(0, 100), cost=0, needs_reference=False)

    @property
    def poor_below(self):
        return 1

    def score(self, reference, distorted):
        return Score(distorted.pixels[-1, -1, 0] / 2.55)


def dask_setup(worker=None):
    remote.FsspecStore = Synthetic
    registry.METRICS["corner"], registry.FOR_AUDITS = Corner, "corner"


def _watch(peaks, arguments):
    scratch, out = (Path(arguments[arguments.index(flag) + 1]) for flag in ("--scratch", "--out"))
    for turn in range(sys.maxsize):
        with suppress(OSError):
            peaks["objects"] = max(peaks["objects"], len(os.listdir(out / "journal")))  # noqa: PTH208
        with suppress(OSError):
            if turn % 10 == 0:
                peaks["scratch"] = max(peaks["scratch"], sum(file.stat().st_size for file in scratch.rglob("*")) / 1e9)
        time.sleep(0.1)


def run_command(module):
    """With what that module's `dask_setup` puts in place, here and on the workers."""
    from iqa_dask.cli.session import invoke

    os.environ["DASK_DISTRIBUTED__WORKER__PRELOAD"] = json.dumps([module])
    import_module(module).dask_setup()
    most = {"objects": 0, "scratch": 0}
    threading.Thread(target=_watch, args=(most, sys.argv), daemon=True).start()
    code = invoke(sys.argv[1:])
    print(json.dumps(most | {"memory": peak_gigabytes()}), file=sys.stderr)
    sys.exit(code)


if __name__ == "__main__":
    run_command("benchmarks.synthetic")
