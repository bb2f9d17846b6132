"""Each file in deploy/ passes its validator, and each command line in them passes its own parser."""

import json
import os
import re
import shlex
import subprocess

import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

from iqa_dask.cli.commands import parser
from tests.support import s3
from tests.support.commands import BIN, ROOT, require

DEPLOY = ROOT / "deploy"
MANIFESTS = sorted(set(DEPLOY.glob("kubernetes/*.yaml")) - {DEPLOY / "kubernetes/kustomization.yaml"})
OBJECTS = [found for file in MANIFESTS for found in yaml.safe_load_all(file.read_text())]


def passes(program, *arguments, **environment):
    command = [require(program), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def within(value, key):
    """Every value of this key, at any depth."""
    if isinstance(value, dict):
        return [*([value[key]] if key in value else []), *within(list(value.values()), key)]
    return [found for item in value for found in within(item, key)] if isinstance(value, list) else []


def test_the_dockerfile():
    assert passes("hadolint", DEPLOY / "Dockerfile") == ""
    text, allowed = ((DEPLOY / name).read_text() for name in ("Dockerfile", "Dockerfile.dockerignore"))
    assert re.findall(r"^USER (.*)", text, re.MULTILINE) == ["10001"]
    copied = [name for line in re.findall(r"^COPY (.*) \S+", text, re.MULTILINE) for name in line.split()]
    assert all((ROOT / name).exists() and f"!{name}\n" in allowed for name in copied)


def test_compose_publishes_nothing_beyond_loopback():
    resolved = passes("docker-compose", "-f", DEPLOY / "compose.yaml", "config", "--format", "json", PHOTOS="/photos")
    assert {port["host_ip"] for ports in within(json.loads(resolved), "ports") for port in ports} == {"127.0.0.1"}


def test_compose_builds_its_image_once():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert [name for name, service in services.items() if "build" in service] == ["scheduler"]


@pytest.mark.parametrize(
    "name", ["compose.yaml", "audit.sbatch", "systemd/iqa-dask-audit.service", "../jobs/nightly-audit.toml"]
)
def test_every_shipped_schedule_verifies_and_fails_on_corruption(name):
    text = (DEPLOY / name).read_text()
    assert re.search(r"verify[ =]", text)
    assert re.search(r"fail.on.*\bcorrupted>0", text)


def test_kubernetes():
    assert "ERROR" not in passes("kubernetes-validate", "--strict", *MANIFESTS)
    listed = yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())["resources"]
    assert set(listed) == {file.name for file in MANIFESTS}
    (audit,) = (found["spec"] for found in OBJECTS if found["kind"] == "CronJob")
    assert re.fullmatch(r"[1-5]?\d (1?\d|2[0-3]) \* \* \*", audit["schedule"])  # the validator accepts any text
    assert audit["concurrencyPolicy"] == "Forbid"
    assert within(OBJECTS, "onExitCodes") == [{"operator": "In", "values": [2, 3]}] * 2
    assert all(
        set(container["resources"]["limits"]) == {"cpu", "memory"} for (container,) in within(OBJECTS, "containers")
    )


def test_systemd(tmp_path):
    assert "RequiresMountsFor=/srv/photos" in (DEPLOY / "systemd/iqa-dask-audit.service").read_text()
    for unit in DEPLOY.glob("systemd/*"):
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/iqa-dask/bin", str(BIN)))
    assert "iqa-dask" not in passes("systemd-analyze", "verify", "--recursive-errors=no", *tmp_path.iterdir())


def command_lines():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    yield from (words for words in within([compose, OBJECTS], "command") if words[0] != "server")
    for name in ("Dockerfile", "audit.sbatch", "systemd/iqa-dask-audit.service"):
        text = (DEPLOY / name).read_text().replace("\\\n", "").replace("$SLURM_CPUS_PER_TASK", "16")
        yield from map(shlex.split, re.findall(r"(?:RUN |&& |exec |/bin/)(iqa-dask [^&\n]*)", text))


def test_every_command_line_is_accepted(monkeypatch, cli):
    programs = {("iqa-dask", name): command for name, command in parser().commands.items()}
    programs |= {("dask", "scheduler"): dask_scheduler.main, ("dask", "worker"): dask_worker.main}
    lines = list(command_lines())
    assert len(lines) == 12
    for program, name, *arguments in lines:
        programs[program, name].make_context(name, list(arguments))
        assert name != "run" or (ROOT / arguments[0].lstrip("/")).is_file()


@pytest.mark.slow
def test_an_audit_needs_no_more_than_the_policy_allows(tmp_path, pairs, cli):
    (tmp_path / "server").mkdir()
    policy = (DEPLOY / "s3-policy.json").read_text().replace("my-photos", s3.BUCKET)
    with s3.Server(tmp_path / "server", policy=policy) as server:
        bucket = s3.Folder(server.files, s3.BUCKET).upload(pairs / "masters", "archive/")
        access = {"endpoint": server.endpoint, "key": s3.LIMITED_KEY, "secret": s3.SECRET}
        flags = [f"--{side}-option={key}={value}" for side in ("source", "out") for key, value in access.items()]
        for _ in range(2):
            summary = cli("audit", bucket / "archive", "--out", bucket / "audits", "--keep", 1, "--json", *flags).json
        assert (summary["counts"]["total"], len(bucket.files.glob(bucket / "audits/runs/*/*.json"))) == (3, 1)
        assert "permission" in cli.refusal("audit", bucket / "archive", "--out", bucket / "elsewhere", *flags)
