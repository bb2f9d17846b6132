"""Where and how work runs. Each field is the flag of its name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from iqa_dask.errors import UsageError


@dataclass(frozen=True)
class ClusterOptions:
    client: Any = None
    scheduler: str | None = None
    slurm: Mapping[str, Any] | None = None
    workers: int | None = None
    max_workers: int | None = None
    threads: int = 1
    wait: float = 600
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    timeout: float = 600
    batch_size: int = 2000
    tile_above: int = 40_000_000

    def __post_init__(self) -> None:
        for name in ("workers", "max_workers", "threads", "wait", "timeout", "batch_size", "tile_above"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise UsageError(f"--{name.replace('_', '-')} must be above 0, not {value}.")
        if (self.client is not None) + bool(self.scheduler) + (self.slurm is not None) > 1:
            raise UsageError("More than one cluster is given; keep one of client, --scheduler and --slurm.")
        if self.max_workers and (self.slurm is None or self.max_workers < (self.workers or 0)):
            raise UsageError(
                "--max-workers makes a Slurm cluster adaptive; give --slurm, and no more --workers than it."
            )
        if (self.tls_cert or self.tls_key or self.tls_ca_file) and not (self.tls_cert and self.tls_ca_file):
            raise UsageError("TLS needs both --tls-ca-file and --tls-cert; give the other too.")

    @property
    def is_local(self) -> bool:
        return self.client is None and not self.scheduler and self.slurm is None

    @property
    def condition(self) -> str:
        """What a row records when it ran out of time."""
        return f"timeout={self.timeout:g}"
