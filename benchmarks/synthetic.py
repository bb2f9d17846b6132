"""A listing and a metric that cost nothing, around the real planning, scheduling, journal and publishing."""

from dataclasses import dataclass

import numpy as np

from iqa_dask.corpus.corpus import FILES, Corpus, Reader, side_by_side
from iqa_dask.metrics.base import Info, Metric, Score
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location
from iqa_dask.tables import from_rows
from iqa_dask.workflows.job import Job
from iqa_dask.workflows.settings import Settings


class Pixels(Reader):
    def root(self, side):
        return Location("/synthetic")

    def witness(self, file):
        return Location(__file__)

    def session(self):
        return lambda file: np.frombuffer(file.stamp.to_bytes(4), np.uint8).reshape(2, 2)


@dataclass(frozen=True)
class Corner(Metric):
    about = Info("corner", "", "", range=(0, 255), cost=0, needs_reference=False)

    def score(self, reference, distorted):
        return Score(float(distorted.pixels[-1, -1, 0]))


def job(count, out, edition=0, **settings):
    """Each edition changes another hundredth of the files."""

    def row(number):
        name = f"{number // 50000 + 2000}/event-{number // 500:05}/IMG_{number:08}.jpg"
        return name, name, 4, number + count * (number % 100 < edition), None, None

    corpus = Corpus(side_by_side(from_rows(map(row, range(count)), FILES)), Pixels())
    return Job(corpus, [Corner()], ResultsFolder(Location.of(out)), Settings.of(**settings))


def run(job):
    with job.writing():
        return job.run()[1]
