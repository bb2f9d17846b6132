"""Workers that have only S3 in common, under seeded mixtures of faults. IQA_DASK_FAULTY_RUNS=50 runs that many."""

import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest
from distributed import Client

import iqa_dask
from iqa_dask.commands import score
from iqa_dask.commands.options import ScoreOptions
from tests.support.clusters import Apart
from tests.support.commands import finish, start, until
from tests.support.pictures import crop, encoded
from tests.support.proxy import Answer

pytestmark = pytest.mark.slow
IMAGES = 90
UNFIT = {
    "another version": {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr(["import iqa_dask\niqa_dask.__version__ = '0'\n"])},
    "not installed": {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr(["import sys\nsys.modules['iqa_dask'] = None\n"])},
    "wrong keys": {"AWS_SECRET_ACCESS_KEY": "wrong"},
}


def slow_metric(seconds):
    @iqa_dask.metric(version=1)
    def brightness(image):
        time.sleep(seconds)
        return image.mean()

    return brightness


class Site:
    """Three good workers, which are replaced when they die, and what can befall them."""

    def __init__(self, cluster, client):
        self.cluster, self.client, self.names = cluster, client, count()
        self.good, self.spent = [], []
        self.tidy()

    def add(self, **environment):
        return self.cluster.worker(f"worker-{next(self.names)}", is_hidden=True, waits=False, **environment)

    def replace_the_dead(self):
        self.good = [worker for worker in self.good if worker.poll() is None]
        self.good += [self.add() for _ in range(3 - len(self.good))]

    def tidy(self):
        for worker in self.spent:
            worker.kill(), worker.wait()
        self.spent = []
        until(lambda: self.replace_the_dead() or len(self.client.nthreads()) == 3)

    def kill(self, chance, proxy):
        chance.choice(self.good).kill()

    def freeze(self, chance, proxy):
        self.spent.append(self.good.pop(chance.randrange(len(self.good))))
        self.spent[-1].send_signal(signal.SIGSTOP)

    def add_unfit(self, chance, proxy):
        self.spent.append(self.add(**UNFIT[chance.choice(list(UNFIT))]))

    def slow_reads(self, chance, proxy):
        proxy.delay = 0.2

    def lose_files(self, chance, proxy):
        end = time.monotonic() + chance.choice([0.3, 2, 1000])
        proxy.script = lambda asked: (
            Answer(404, "NoSuchKey") if ".png" in asked.path and time.monotonic() < end else None
        )

    def second_job(self, chance, proxy):
        """It has slow tasks, and one that ends each worker that Dask gives it to."""
        self.theirs = self.client.map(time.sleep, [0.5, 0.6, 0.7], pure=False)
        self.theirs.append(self.client.submit(os._exit, 1, pure=False))


@pytest.fixture(scope="module")
def site(tmp_path_factory, server):
    with Apart(tmp_path_factory.mktemp("site")) as cluster, Client(cluster.address, set_as_default=False) as client:
        site = Site(cluster, client)
        site.images = server.folder()
        for number in range(IMAGES):
            site.images.write(f"{number:02}.png", encoded(crop(number, 32, 32)))
        site.clean = iqa_dask.score(site.images / "", metrics=slow_metric(0), client=client)
        yield site
        site.tidy()


def run(site, bucket, proxy, faults, chance, seconds=0.15):
    """Returns the table, or None where the command would exit 1."""
    settings = {"out": bucket / "out", "source_options": proxy.options, "timeout": 3, "wait": 60}
    settings["scheduler"] = site.cluster.address
    with ThreadPoolExecutor() as pool:
        job = pool.submit(score.run, ScoreOptions(site.images / "", metrics=slow_metric(seconds), **settings))
        for fault in faults:
            time.sleep(chance.uniform(0, 1.5))
            site.replace_the_dead()
            getattr(site, fault)(chance, proxy)
        until(lambda: site.replace_the_dead() or job.done())
    with suppress(iqa_dask.UnfinishedError):
        if not job.result()[1].problem:
            return iqa_dask.open_results(bucket / "out")
    with suppress(iqa_dask.UnfinishedError):  # it may have stopped before it had a plan
        assert "crashed" not in iqa_dask.open_results(bucket / "out").status
    return None


@pytest.mark.parametrize("seed", range(int(os.environ.get("IQA_DASK_FAULTY_RUNS", "3"))))
def test_a_run_ends_with_the_clean_table_or_resumes_to_it(seed, site, bucket, proxy):
    chance = random.Random(seed)
    faults = chance.choices(["kill", "freeze", "add_unfit", "slow_reads", "lose_files", "second_job"], k=3)
    table = run(site, bucket, proxy, faults, chance)
    site.theirs, proxy.script, proxy.delay = [], lambda asked: None, 0
    site.tidy()
    if table is None:
        assert "lose_files" in faults, faults
        table = run(site, bucket, proxy, [], chance, seconds=0)
    assert table.equals(site.clean), faults


def test_unfit_and_frozen_workers_are_named_once_and_left_out(site, bucket, proxy, logged):
    site.freeze(chance := random.Random(0), proxy)
    site.spent += [site.add(**environment) for environment in UNFIT.values()]
    assert run(site, bucket, proxy, [], chance, seconds=0.4).equals(site.clean)
    site.tidy()
    told = ["has iqa-dask 0,", "lacks iqa-dask", "check the credentials", "does not answer"]
    assert [logged.text.count(words) for words in told] == [1] * 4, logged.text


@pytest.mark.parametrize(
    ("moment", "number"), [("to score", signal.SIGKILL), ("Running on", signal.SIGKILL), ("Running on", signal.SIGSTOP)]
)
def test_a_scheduler_that_dies_or_freezes_gives_a_sentence(moment, number, tmp_path, pairs):
    with Apart(tmp_path) as cluster:
        cluster.worker("only")
        flags = "--metrics", "nferm", "--scheduler", cluster.address, "--wait", 3
        job = start("score", pairs / "copies", "--out", tmp_path / "out", *flags)
        assert any(moment in line for line in job.stderr)
        cluster.scheduler.send_signal(number)
        try:
            told = finish(job, code=1).err
        finally:
            cluster.scheduler.kill()
    assert ("scheduler" in told.splitlines()[-1], "Traceback" in told, "Unexpected" in told) == (True, False, False), (
        told
    )
