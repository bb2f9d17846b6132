"""Real single-node Slurm on loopback, with a munge key and socket of its own."""

import getpass
import ipaddress
import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.support.commands import require, until
from tests.support.s3 import end, free_ports

_CONFIGURATION = """
ClusterName=tests
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=batch Nodes=ALL Default=YES State=UP
"""


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


@contextmanager
def slurm():
    munged, controller, node, _ = map(require, ("munged", "slurmctld", "slurmd", "sbatch"))
    host = socket.gethostname().partition(".")[0]
    if not ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
        pytest.skip("Slurm listens on the address of the host's name, which is not loopback here")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # a socket's path must be short
        log = stack.enter_context((folder / "log").open("w"))

        def daemon(*command):
            stack.callback(end, subprocess.Popen(command, stdout=log, stderr=log, cwd=folder))

        (folder / "key").write_bytes(os.urandom(128))
        files = {"key-file": "key", "socket": "munge", "pid-file": "munge.pid", "seed-file": "seed"}
        daemon(munged, "--foreground", "--force", *(f"--{flag}={folder / name}" for flag, name in files.items()))
        until((folder / "munge").exists, 30)

        settings = _CONFIGURATION.format(host=host, ports=free_ports(2), user=getpass.getuser(), folder=folder)
        (folder / "slurm.conf").write_text(settings)
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", str(folder / "slurm.conf"))
        daemon(controller, "-D")
        daemon(node, "-D")
        until(lambda: output("sinfo", "--noheader", "--format=%t") == "idle", 60)
        try:
            yield
        finally:
            output("scancel", "--partition=batch")
            until(lambda: not output("squeue", "--noheader"), 60)
