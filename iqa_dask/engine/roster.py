"""Which of a cluster's workers get work. One that is unfit or frozen is named once, and left out."""

import asyncio
import logging
import math
import pkgutil
import socket
import time
from collections.abc import Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

from distributed import Client

from iqa_dask.engine.deadlines import ask_scheduler, in_background
from iqa_dask.engine.on_scheduler import WorkerFacts, describe_workers
from iqa_dask.engine.worker import VERSION_NAME, TaskContext, check_worker, other_version
from iqa_dask.errors import IqaError, UnfinishedError, UsageError
from iqa_dask.metrics.base import Metric
from iqa_dask.options.shared import ClusterOptions

_SILENT_SECONDS = 5.0  # after which a worker gets no new task
_FROZEN_SECONDS = 60.0  # after which its tasks run elsewhere, unless --timeout or --wait is shorter
_CHECK_SECONDS = 5.0  # for which the job waits on a check, if it has other workers
_CHECK_AGAIN_SECONDS = 30.0  # a mount or the storage may come back
_SHORTEST_SCHEDULER_PATIENCE = 15.0
log = logging.getLogger(__name__)


class Roster:
    """`usable` has the threads of each worker that may get a task now."""

    def __init__(self, client: Client, options: ClusterOptions, context: TaskContext) -> None:
        self._client = client
        self._options = options
        self._context = context
        self._metrics: list[Metric] = []
        self._workers: dict[str, WorkerFacts] = {}
        self._checks: dict[str, tuple[float, Future[IqaError | None]]] = {}  # with when each began
        self._unfit: dict[str, IqaError] = {}
        self._avoided: set[str] = set()
        self._named: set[str] = set()
        self._given_up: set[str] = set()
        self._last_had_a_worker = time.monotonic()
        self.usable: dict[str, int] = {}
        self.unfit_found_at = -math.inf
        self.patience = min(options.timeout, options.wait, _FROZEN_SECONDS) + _SILENT_SECONDS
        self.scheduler_patience = max(options.wait, _SHORTEST_SCHEDULER_PATIENCE)

    @property
    def is_everyone_usable(self) -> bool:
        return len(self.usable) == len(self._workers)

    @property
    def frozen(self) -> list[str]:
        return [address for address, worker in self._workers.items() if worker.silence > self.patience]

    def require(self, metric: Metric) -> None:
        """Have every worker checked anew, also for this metric."""
        self._metrics.append(metric)
        self.check_again()

    def check_again(self) -> None:
        self._checks.clear()
        self._unfit.clear()

    def leave_out(self, address: str, cause: IqaError) -> None:
        """Take a worker's own word that it is unfit."""
        verdict: Future[IqaError | None] = Future()
        verdict.set_result(cause)
        self._checks[address] = time.monotonic(), verdict

    def avoid(self, address: str) -> None:
        """Give no more tasks to a worker whose reads stall, for as long as there are others."""
        self._avoided.add(address)

    def update(self, waits_for_checks: bool = False) -> None:
        """Look at the cluster again. Raise if it has had no usable worker for --wait."""
        self._workers = ask_scheduler(self.scheduler_patience, self._client.run_on_scheduler, describe_workers)
        self._start_checks()
        if waits_for_checks:
            young = [check for since, check in self._checks.values() if time.monotonic() < since + _CHECK_SECONDS]
            wait(young, _CHECK_SECONDS)
        self._take_verdicts()
        self._note_frozen()
        fit = {
            address: worker.threads
            for address, worker in self._workers.items()
            if self._checks[address][1].done() and address not in self._unfit and worker.silence < _SILENT_SECONDS
        }
        self.usable = {address: fit[address] for address in fit.keys() - self._avoided} or fit
        if self.usable:
            self._last_had_a_worker = time.monotonic()
            for address, cause in self._unfit.items():
                who = "It" if address in str(cause) else f"The worker {address}"
                if not isinstance(cause, LacksResourceError):
                    self._warn_once(address, f"{cause} {who} is left out.")
        elif time.monotonic() > self._last_had_a_worker + self._time_without_workers():
            raise self._no_worker()

    @property
    def refusal(self) -> IqaError | None:
        """Return why the first worker is unfit, if every one is."""
        causes = sorted(self._unfit.values(), key=lambda cause: isinstance(cause, LacksResourceError))
        return causes[0] if causes and len(causes) == len(self._workers) else None

    def _start_checks(self) -> None:
        now = time.monotonic()
        self._checks = {address: check for address, check in self._checks.items() if address in self._workers}
        for address in self._workers:
            since, check = self._checks.get(address, (now, None))
            if check is None or (address in self._unfit and check.done() and now > since + _CHECK_AGAIN_SECONDS):
                if self._options.is_local and not self._metrics:  # they have what the driver has
                    self._checks[address] = now, Future()
                    self._checks[address][1].set_result(None)
                else:
                    self._checks[address] = now, in_background(self._check, address, tuple(self._metrics))

    def _check(self, address: str, metrics: Sequence[Metric]) -> IqaError | None:
        run = partial(self._client.run, workers=[address])
        try:
            # A function of the standard library, since one of ours may not load there.
            if (version := run(pkgutil.resolve_name, VERSION_NAME)[address]) != self._context.version:
                return other_version(f"The worker {address}", version, self._context.version)
            run(_check_here, self._context, metrics, address)
        except IqaError as error:
            return error
        except (ImportError, AttributeError, TypeError):
            return not_installed(f"The worker {address}")
        except Exception as error:
            return _UnansweredError(f"The worker {address} could not be checked ({type(error).__name__}).")
        return None

    def _take_verdicts(self) -> None:
        verdicts = {address: check.result() for address, (_, check) in self._checks.items() if check.done()}
        for address in [address for address, cause in verdicts.items() if isinstance(cause, _UnansweredError)]:
            del verdicts[address]  # it is probably dying, and is asked again if not
            self._checks[address] = time.monotonic(), in_background(self._check, address, tuple(self._metrics))
        still_asked = {one: cause for one, cause in self._unfit.items() if one in self._checks and one not in verdicts}
        unfit = still_asked | {address: cause for address, cause in verdicts.items() if cause}
        if unfit.keys() - self._unfit.keys():
            self.unfit_found_at = time.monotonic()
        self._unfit = unfit

    def _note_frozen(self) -> None:
        frozen = self.frozen
        for address in frozen:
            self._warn_once(address, f"The worker {address} does not answer, so its work is run elsewhere.")
        # One that answers again was only busy in a long call, which would be given up wherever it ran.
        if self._given_up & self._workers.keys() - set(frozen):
            self.patience *= 2
        self._given_up = set(frozen)

    def _warn_once(self, address: str, message: str) -> None:
        if address not in self._named:
            self._named.add(address)
            log.warning(message)

    def _time_without_workers(self) -> float:
        """Return --wait, or more while a worker that may only be busy or starting is there."""
        return max(self._options.wait, self.patience) if len(self._workers) > len(self._unfit) else self._options.wait

    def _no_worker(self) -> UnfinishedError:
        kind = "usable worker" if self._workers else "worker"
        cause = f" {next(iter(self._unfit.values()))}" if self._unfit else ""
        return UnfinishedError(
            f"The cluster has had no {kind} for {self._options.wait:.0f} s; start some, or raise --wait.{cause}"
        )


class LacksResourceError(UsageError):
    """Many clusters have such workers on purpose, so they are not named. The message is for when all are such."""


class _UnansweredError(UnfinishedError):
    pass


def not_installed(who: str) -> UsageError:
    return UsageError(f"{who} lacks iqa-dask or a package it needs; install it on the scheduler and every worker.")


async def _check_here(context: TaskContext, metrics: Sequence[Metric], address: str, dask_worker: Any) -> None:
    for metric in metrics:
        for name, amount in metric.info.resources:
            if dask_worker.state.total_resources.get(name, 0) < amount:
                raise LacksResourceError(
                    f"{metric.info.name} needs a worker with the resource {name}={amount:g}, and none has it; "
                    f"start workers with --resources {name}={amount:g}."
                )
    # In a thread, so that slow storage does not stop the worker's heartbeat.
    await asyncio.to_thread(check_worker, context)
    for metric in metrics:
        if problem := await asyncio.to_thread(metric.problem_here):
            raise UsageError(f"The worker {address} on {socket.gethostname()} {problem}.")
