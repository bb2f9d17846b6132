"""A scheduler and workers that are started apart, as on a real cluster."""

import datetime
import os
import subprocess
from contextlib import ExitStack
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.commands import BIN, until
from tests.support.s3 import end, free_ports


class Apart(ExitStack):
    """Each process has a working folder of its own."""

    def __init__(self, folder, tls=False, **environment):
        super().__init__()
        self.folder, self.environment = folder, environment
        self.flags = tls_flags(folder) if tls else []
        self.port = free_ports(1)[0]
        self.address = f"{'tls' if tls else 'tcp'}://127.0.0.1:{self.port}"

    def __enter__(self):
        self.scheduler = self._start("scheduler", ["scheduler", "--port", self.port], b"Scheduler at")
        return self

    def worker(self, name, threads=1, is_hidden=False, waits=True, flags=(), **environment):
        """One that `is_hidden` has its own mounts where the system allows it, and sees nothing of the test's folder."""
        words = ["worker", self.address, "--nthreads", threads, "--no-nanny", "--local-directory", ".", *flags]
        return self._start(name, words, b"Registered to" if waits else b"", is_hidden, **environment)

    def _start(self, name, words, sign, is_hidden=False, **environment):
        (home := self.folder / name).mkdir()
        loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command = list(map(str, [BIN / "dask", *words, *loopback, *self.flags]))
        if is_hidden and _can_unshare():
            script = 'mount -t tmpfs none "$0" && cd "$0" && exec "$@"'
            command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, str(self.folder), *command]
        with (home / "log").open("w") as log:
            environment = os.environ | self.environment | environment
            process = subprocess.Popen(command, cwd=home, env=environment, stdout=log, stderr=log)
        self.callback(end, process)
        until(lambda: sign in (home / "log").read_bytes() or process.poll())
        assert process.poll() is None, (home / "log").read_text()
        return process


@cache
def _can_unshare():
    trial = "unshare --map-root-user --mount mount -t tmpfs none /mnt"
    return subprocess.run(trial, shell=True, capture_output=True).returncode == 0


def tls_flags(folder):
    """One certificate that signs itself, for every party."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=tests"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    signed = builder.add_extension(x509.BasicConstraints(True, None), True).sign(key, hashes.SHA256())
    pem, certificate, secret = serialization.Encoding.PEM, folder / "cert.pem", folder / "key.pem"
    certificate.write_bytes(signed.public_bytes(pem))
    secret.write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    return ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", secret]
