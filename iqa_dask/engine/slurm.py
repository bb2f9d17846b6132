"""Workers from Slurm."""

import getpass
import logging
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client

from iqa_dask.engine.remote import security_of
from iqa_dask.errors import UsageError
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.text import counted

POLL_SECONDS = 20.0  # seconds; a busy Slurm controller dislikes more
log = logging.getLogger(__name__)


@contextmanager
def slurm_client(options: ClusterOptions) -> Iterator[Client]:
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise UsageError("Slurm needs an extra; run: pip install 'iqa-dask[slurm]'") from None
    given: dict[str, Any] = {"cores": 1, "memory": "4GB", "job_name": "iqa-dask", **(options.slurm or {})}
    given.setdefault("processes", max(given["cores"] // options.threads, 1))
    given["scheduler_options"] = {"dashboard_address": "127.0.0.1:0", **given.get("scheduler_options", {})}
    try:
        cluster = SLURMCluster(**({"security": security_of(options)} | given))
    except (TypeError, ValueError, OSError) as error:
        cause = str(error).partition(". ")[0]
        raise UsageError(f"The Slurm settings are not accepted ({cause}); see dask-jobqueue's SLURMCluster.") from error
    with cluster, Client(cluster, set_as_default=False) as client:
        _check_accepted(cluster.job_script())
        cluster.scale(options.workers or 1)
        if options.max_workers:
            cluster.adapt(minimum=options.workers or 1, maximum=options.max_workers)
        with _replacing_ended_jobs(cluster):
            yield client


def _check_accepted(script: str) -> None:
    """Ask Slurm whether it takes the script, since dask-jobqueue only logs a refusal and would leave us waiting."""
    try:
        subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True, check=True)
    except OSError:
        raise UsageError("Slurm's sbatch cannot be run here; start the job on a node that may submit.") from None
    except subprocess.CalledProcessError as error:
        cause = "; ".join(error.stderr.replace("sbatch: error: ", "").strip().splitlines())
        raise UsageError(f"Slurm does not take the workers' jobs ({cause}); check the --slurm settings.") from None


@contextmanager
def _replacing_ended_jobs(cluster: Any) -> Iterator[None]:
    """Submit jobs again that have reached their wall time, which dask-jobqueue goes on counting as workers."""
    stop = threading.Event()

    async def resubmit(ended: dict[Any, Any]) -> None:
        for name, job in ended.items():
            if cluster.workers.get(name) is job:
                del cluster.workers[name]
        await cluster  # which starts every job that it wants and lacks

    def watch() -> None:
        while not stop.wait(POLL_SECONDS):
            submitted = {name: job for name, job in dict(cluster.workers).items() if job.job_id}
            with suppress(OSError, RuntimeError, subprocess.SubprocessError):  # the next look may fare better
                queued = _queued_jobs()
                if ended := {name: job for name, job in submitted.items() if job.job_id not in queued}:
                    log.info(f"{counted(len(ended), 'Slurm job has', 'Slurm jobs have')} ended; submitting again.")
                cluster.sync(resubmit, ended)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join(POLL_SECONDS)


def _queued_jobs() -> list[str]:
    command = ["squeue", "--noheader", "--all", "--format=%i", f"--user={getpass.getuser()}"]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=POLL_SECONDS).stdout.split()
