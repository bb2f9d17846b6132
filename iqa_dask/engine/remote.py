"""An existing scheduler, or workers from Slurm."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client, Security

from iqa_dask.engine.options import ClusterOptions
from iqa_dask.errors import UsageError
from iqa_dask.text import without_secrets

_CONNECT_SECONDS = 15


@contextmanager
def scheduler_client(options: ClusterOptions) -> Iterator[Client]:
    timeout = min(_CONNECT_SECONDS, options.wait)
    try:
        client = Client(options.scheduler, security=_security(options), timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {without_secrets(str(options.scheduler))} ({type(error).__name__}); "
            "check the address, and for tls:// the certificates."
        ) from error
    with client:
        yield client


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
        cluster = SLURMCluster(**({"security": _security(options)} | given))
    except (TypeError, ValueError, OSError) as error:
        cause = str(error).partition(". ")[0]
        raise UsageError(f"The Slurm settings are not accepted ({cause}); see dask-jobqueue's SLURMCluster.") from error
    with cluster, Client(cluster, set_as_default=False) as client:
        _check_accepted(cluster.job_script())
        cluster.scale(options.workers or 1)
        if options.max_workers:
            cluster.adapt(minimum=options.workers or 1, maximum=options.max_workers)
        yield client


def _check_accepted(script: str) -> None:
    """dask-jobqueue only logs a job that is refused, and would leave us waiting for it."""
    try:
        subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True, check=True)
    except OSError:
        raise UsageError("Slurm's sbatch cannot be run here; start the job on a node that may submit.") from None
    except subprocess.CalledProcessError as error:
        cause = "; ".join(error.stderr.replace("sbatch: error: ", "").strip().splitlines())
        raise UsageError(f"Slurm does not take the workers' jobs ({cause}); check the --slurm settings.") from None


def _security(options: ClusterOptions) -> Security | None:
    """Without flags, Dask's own configuration applies."""
    if not options.tls_cert:
        return None
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{part}": getattr(options, f"tls_{part}") for role in roles for part in ("cert", "key")}
    return Security(tls_ca_file=options.tls_ca_file, require_encryption=True, **files)
