"""Preloaded into workers: a file whose last bytes say so kills its worker, hangs it, or waits for a gate."""

import os
import signal
import time
import traceback
from pathlib import Path


def _is_inside(function):
    return any(frame.name == function for frame in traceback.extract_stack())


def dask_setup(worker):
    from iqa_dask.images import decode

    real = decode.open_header

    def open_header(data):
        if data.endswith(b"KILL"):
            os.kill(os.getpid(), signal.SIGKILL)
        if data.endswith(b"HANG"):
            Path(os.environ["GATE"]).with_name(f"hung-{os.getpid()}").touch()
            time.sleep(3600)
        # Scoring has passed these, and the second look at them is what fails.
        if data.endswith(b"KILL IN COPIES") and _is_inside("compare_cluster"):
            os.kill(os.getpid(), signal.SIGKILL)
        if data.endswith(b"HANG IN REPORT") and _is_inside("draw_pictures"):
            time.sleep(3600)
        if data.endswith(b"WAIT"):
            gate = Path(os.environ["GATE"])
            (gate.parent / f"waiting-{os.getpid()}").touch()
            while not gate.exists():
                time.sleep(0.05)
        return real(data)

    decode.open_header = open_header
