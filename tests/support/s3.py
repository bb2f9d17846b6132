"""SeaweedFS, a real S3 server, on loopback and without telemetry."""

import json
import os
import random
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

import psutil

KEY, LIMITED_KEY, SECRET, BUCKET = "AKIATESTKEY7", "AKIATESTKEY8", "testing-secret-7", "photos"


def confine_to_loopback():
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(
        AWS_EC2_METADATA_DISABLED="true",
        AWS_ACCESS_KEY_ID=KEY,
        AWS_SECRET_ACCESS_KEY=SECRET,
        AWS_DEFAULT_REGION="us-east-1",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        AWS_ENDPOINT_URL=f"http://127.0.0.1:{_PORTS[0]}",
    )


def free_ports(count):
    """Below the range that the system hands out, and free 10,000 higher too, where SeaweedFS also listens."""
    # Each of pytest's workers has a range of its own, since a port may be chosen long before it is used.
    first = 12000 + 2500 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 4)
    while True:
        ports = random.SystemRandom().sample(range(first, first + 2500), count)
        try:
            with ExitStack() as stack:
                for port in ports + [port + 10000 for port in ports]:
                    stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
        except OSError:
            continue
        return ports


_PORTS = free_ports(4)  # chosen early, so that workers started before the server know its address


def end(process):
    """A process that we started, and its children."""
    try:
        family = [*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)]
    except psutil.NoSuchProcess:
        family = []
    for member in family:
        try:
            member.kill()
        except psutil.NoSuchProcess:
            continue
    process.wait()


class Server:
    """With a policy, it is a second server, where LIMITED_KEY may do only what the policy allows."""

    def __init__(self, directory, policy=None):
        self.directory, self.policy = Path(directory), policy
        self.ports = free_ports(4) if policy else _PORTS
        self.port = self.ports[0]
        self.endpoint = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        import s3fs

        admin = {"name": "admin", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
        admin["actions"] = ["Admin", "Read", "Write", "List", "Tagging"]
        access = {"identities": [admin]}
        if self.policy:
            limited = {"name": "limited", "credentials": [{"accessKey": LIMITED_KEY, "secretKey": SECRET}]}
            access["identities"].append(limited | {"policyNames": ["limits"]})
            access["policies"] = [{"name": "limits", "content": self.policy}]
        (self.directory / "s3.json").write_text(json.dumps(access))
        self._sockets = tempfile.TemporaryDirectory()  # their paths must be short
        flags = {
            f"{part}.port": port for part, port in zip(("s3", "master", "volume", "filer"), self.ports, strict=True)
        }
        flags |= {"dir": ".", "ip": "127.0.0.1", "ip.bind": "127.0.0.1", "master.telemetry": "false", "s3": "true"}
        flags |= {"s3.port.iceberg": 0, "s3.port.lance": 0, "s3.config": "s3.json", "volume.preStopSeconds": 0}
        flags |= {"master.volumeSizeLimitMB": 512, "volume.max": 40}
        flags |= {f"{part}.localSocket": f"{self._sockets.name}/{part}" for part in ("filer", "s3")}
        command = [
            Path(sys.executable).with_name("weed"),
            "server",
            *(f"-{name}={value}" for name, value in flags.items()),
        ]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        environment["AWS_EC2_METADATA_DISABLED"] = "true"
        with (self.directory / "log").open("w") as log:
            self._process = subprocess.Popen(command, cwd=self.directory, env=environment, stdout=log, stderr=log)
        self.files = s3fs.S3FileSystem(endpoint_url=self.endpoint, use_listings_cache=False, skip_instance_cache=True)
        for _ in range(300):
            try:
                socket.create_connection(("127.0.0.1", self.port)).close()
                self.files.mkdirs(BUCKET, exist_ok=True)
                self.files.pipe_file(f"{BUCKET}/ready", b"ready" * 1000)
                return self
            except OSError:
                time.sleep(0.2)
        self.__exit__()
        raise RuntimeError((self.directory / "log").read_text()[-2000:])

    def __exit__(self, *error):
        end(self._process)
        self._sockets.cleanup()

    def folder(self):
        return Folder(self.files, f"{BUCKET}/{uuid.uuid4().hex[:8]}")


class Folder:
    """A prefix of its own. Dividing it gives a URL."""

    def __init__(self, files, path):
        self.files, self.path = files, path

    def __truediv__(self, name):
        return f"s3://{self.path}/{name}"

    def upload(self, folder, prefix=""):
        files = (file for file in Path(folder).rglob("*") if file.is_file())
        self.files.pipe({self / f"{prefix}{file.relative_to(folder)}": file.read_bytes() for file in files})
        return self

    def write(self, name, data):
        self.files.pipe_file(self / name, data)

    def read(self, name):
        return self.files.cat_file(self / name)

    def delete(self, name):
        self.files.rm_file(self / name)

    def names(self, prefix):
        return [path.removeprefix(f"{self.path}/") for path in self.files.find(self / prefix)]
