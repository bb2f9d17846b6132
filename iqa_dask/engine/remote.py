"""An existing scheduler."""

import logging
import socket
import time
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress

from distributed import Client, Security
from distributed.comm.addressing import get_address_host_port

from iqa_dask.engine.deadlines import in_background
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.text import without_secrets

_CONNECT_SECONDS = 15
log = logging.getLogger(__name__)


@contextmanager
def scheduler_client(options: ClusterOptions) -> Iterator[Client]:
    _wait_until_listening(options)
    timeout = min(_CONNECT_SECONDS, options.wait)
    try:
        client = Client(options.scheduler, security=security_of(options), timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {without_secrets(str(options.scheduler))} ({type(error).__name__}); "
            "check the address, and for tls:// the certificates."
        ) from error
    try:
        yield client
    finally:
        # The scheduler may be dead or frozen by now.
        wait([in_background(client.close)], _CONNECT_SECONDS)


def _wait_until_listening(options: ClusterOptions) -> None:
    """Wait for a scheduler that was started together with the job. A bad address is left to the client."""
    try:
        place = get_address_host_port(str(options.scheduler))
    except (ValueError, NotImplementedError):
        return
    deadline, has_said = time.monotonic() + options.wait, False
    shown = without_secrets(str(options.scheduler))
    while True:
        with suppress(OSError), socket.create_connection(place, timeout=min(_CONNECT_SECONDS, options.wait)):
            return
        if time.monotonic() > deadline:
            raise UnfinishedError(
                f"No Dask scheduler came up at {shown} in {options.wait:.0f} s; "
                "start it, check the address, or raise --wait."
            )
        if not has_said:
            log.info(f"Waiting up to {options.wait:.0f} s for the scheduler at {shown}.")
            has_said = True
        time.sleep(0.5)


def security_of(options: ClusterOptions) -> Security | None:
    """Build TLS settings from the flags. Without those, Dask's own configuration applies."""
    if not options.tls_cert:
        return None
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{part}": getattr(options, f"tls_{part}") for role in roles for part in ("cert", "key")}
    return Security(tls_ca_file=options.tls_ca_file, require_encryption=True, **files)
