"""Makes the system calls on chosen files fail, in the driver and in every worker, as a bad disk would."""

import os
from contextlib import contextmanager

_REAL_OPEN = os.open


def _set_faults(faults):
    def failing_open(path, *arguments, **options):
        for ending, number in faults.items():
            if os.fspath(path).endswith(ending):
                raise OSError(number, os.strerror(number), path)
        return _REAL_OPEN(path, *arguments, **options)

    os.open = failing_open if faults else _REAL_OPEN


@contextmanager
def failing(client, faults):
    """`faults` has an errno for each ending of a path."""
    client.run(_set_faults, faults)
    _set_faults(faults)
    try:
        yield
    finally:
        _set_faults({})
        client.run(_set_faults, {})
