"""Inside the supervisor: loading what workers need, forking them, and replacing those that die.

It starts no thread and scores nothing itself, which is what makes forking safe. The environment must be set before
NumPy loads, so the heavy imports are inside the functions.
"""

import gc
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple, NoReturn

import psutil

_ONE_THREAD = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")  # since the workers fill the cores
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"  # the libraries of macOS do not survive a fork
_WATCH_SECONDS = 0.1
_SHARE_OF_THE_LIMIT = 0.95  # of its memory, at which a worker is ended before the system chooses a victim
_CANNOT_START = 78  # an exit code


class WorkerSettings(NamedTuple):
    scheduler: str
    keywords: dict[str, Any]  # of Dask's `Worker`
    configuration: bytes  # the driver's, pickled
    log_level: int


def serve(driver: Connection) -> NoReturn:
    """Load, and then follow the driver's orders until it says stop or is gone."""
    for name in _ONE_THREAD:
        os.environ.setdefault(name, "1")
    gc.disable()  # imports make no garbage
    _load_scoring()
    orders: dict[str, Callable[..., None]] = {one.__name__: one for one in (load_dask, keep_workers, call_once)}
    with suppress(EOFError, OSError):
        while (order := driver.recv())[0] != "stop":
            name, arguments = order
            orders[name](driver, *arguments)
    os._exit(0)


def load_dask(driver: Connection) -> None:
    """Import Dask while the driver does, so that the workers can start as soon as its scheduler has."""
    import_module("distributed")


def keep_workers(driver: Connection, count: int, settings: WorkerSettings) -> None:
    """Keep so many Dask workers alive, until the driver speaks again."""
    load_dask(driver)
    workers = [_fork(_run_worker, settings, place, False) for place in range(count)]
    try:
        while driver not in wait([driver, *(worker.sentinel for worker in workers)], _WATCH_SECONDS):
            for place, worker in enumerate(workers):
                if worker.exitcode == _CANNOT_START:
                    raise ChildProcessError
                if worker.exitcode is not None:
                    worker.close()
                    workers[place] = _fork(_run_worker, settings, place, True)
                else:
                    _kill_if_too_large(worker, settings.keywords["memory_limit"])
    finally:
        _end(workers)


def call_once(driver: Connection, memory_limit: int, function: Callable[..., None], *arguments: Any) -> None:
    """Call a function in a child, which may send to the driver. If that dies or raises, send False for it."""
    child = _fork(_quietly, function, driver, *arguments)
    try:
        while not wait([driver, child.sentinel], _WATCH_SECONDS):
            _kill_if_too_large(child, memory_limit)
    finally:
        _end([child])
    if child.exitcode != 0 and not driver.poll():
        driver.send(False)


def _load_scoring() -> None:
    from iqa_dask.tables import spare_pandas

    spare_pandas()
    import_module("iqa_dask.engine.batch_task")
    import_module("iqa_dask.kernels.compiler").load_numba()


def _fork(function: Callable[..., None], *arguments: Any) -> BaseProcess:
    gc.freeze()  # or the child's collections would walk, and so copy, all that it shares
    context: Any = multiprocessing.get_context(_START_METHOD)
    child: BaseProcess = context.Process(target=_as_child, args=(function, *arguments))
    child.start()
    return child


def _as_child(function: Callable[..., None], *arguments: Any) -> None:
    import numpy as np

    gc.enable()
    np.random.seed()  # or users' metrics would draw the same numbers in every worker
    threading.Thread(target=_end_with_the_supervisor, daemon=True).start()
    function(*arguments)


def _end_with_the_supervisor() -> None:
    supervisor = multiprocessing.parent_process()
    assert supervisor
    supervisor.join()
    os._exit(1)


def _quietly(function: Callable[..., None], *arguments: Any) -> NoReturn:
    try:
        function(*arguments)
    except Exception:
        os._exit(1)  # the driver has the work done again, where its error can be explained
    os._exit(0)


def _run_worker(settings: WorkerSettings, name: int, is_replacement: bool) -> NoReturn:
    """Run a Dask worker. They are named 0, 1 and so on, by which a metric can choose its GPU."""
    import asyncio
    import logging
    import pickle

    import dask.config
    from distributed import Worker

    async def work() -> None:
        try:
            worker = await Worker(settings.scheduler, name=name, **settings.keywords)
        except Exception:
            logging.getLogger("distributed").exception("A worker could not start.")
            if not is_replacement:
                os._exit(_CANNOT_START)
            await asyncio.sleep(_WATCH_SECONDS)  # the scheduler may still give its name to the one that died
            return
        await worker.finished()

    dask.config.update(dask.config.config, pickle.loads(settings.configuration))
    for variable, value in dask.config.get("distributed.nanny.environ").items():
        if value is not None:
            os.environ.setdefault(variable, str(value))
    logging.getLogger("distributed").setLevel(settings.log_level)
    asyncio.run(work())
    os._exit(0)


def _kill_if_too_large(child: BaseProcess, memory_limit: int) -> None:
    with suppress(psutil.Error):  # it has just ended
        if psutil.Process(child.pid).memory_info().rss > _SHARE_OF_THE_LIMIT * memory_limit:
            child.kill()


def _end(children: list[BaseProcess]) -> None:
    for child in children:
        child.kill()
    for child in children:
        child.join()
