"""How well a job uses many workers. They sleep, so that a small machine can run them."""

import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import get_task_stream

import iqa_dask
from benchmarks.measuring import report
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.options.shared import ClusterOptions
from tests.support.pictures import crop, encoded

WORKERS = 48
SECONDS = 40  # of sleep for each worker


def _sleeping(seconds):
    @iqa_dask.metric(version=1, values=["start", "end"])
    def sleep(image):
        start = time.time()
        time.sleep(seconds)
        return {"start": start, "end": time.time()}

    return sleep


def busy():
    data = encoded(crop(0, 16, 16), "BMP")
    with tempfile.TemporaryDirectory() as scratch, open_cluster(ClusterOptions(workers=WORKERS)) as cluster:
        client = cluster.client
        # The first job only has the workers load their modules, which takes 48 of them a while on two cores.
        for title, seconds, each in (("", 1, 4), ("2 s", 2, SECONDS), ("20 ms", 0.02, SECONDS)):
            (folder := Path(scratch, str(seconds))).mkdir()
            for number in range(int(WORKERS * each / seconds)):
                (folder / f"{number}.bmp").write_bytes(data)
            started = time.time()
            with get_task_stream(client) as stream:
                results = iqa_dask.score(folder, metrics=_sleeping(seconds), out=f"{folder}-out", client=client)
            whole = time.time() - started
            if title:
                _report(f"{WORKERS} workers, {title} an image", stream.data, results, whole)


def _report(title, tasks, results, whole):
    steps = (step for task in tasks for step in task["startstops"] if step["action"] == "compute")
    starts, stops = np.array([(step["start"], step["stop"]) for step in steps]).T
    span, working = stops.max() - starts.min(), np.sum(stops - starts) / WORKERS
    report(f"{title}: in a task, from the first to the last", working / span, at_least=0.9)
    report("  over the whole call, with listing and publishing", working / whole)
    report("  inside the metric itself", float((results.sleep_end - results.sleep_start).sum()) / WORKERS / span)
    report("  tasks a second", len(starts) / span)
