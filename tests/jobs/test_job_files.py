import pytest

import iqa_dask
from tests.support.pictures import column

JOB = """# nightly
command = "score"
source = "../copies"
reference = "../masters"
match = '(.+)_q\\d+'
metrics = ["psnr", "ssim"]
out = "../${PLACE}"

[set]
ssim.downsample = true

[cluster]
scheduler = "${ADDRESS}"
"""


@pytest.fixture
def job(pairs, cli, monkeypatch):
    monkeypatch.setenv("PLACE", "out")
    monkeypatch.setenv("ADDRESS", cli.scheduler())
    (pairs / "jobs").mkdir()

    def write(content):
        (pairs / "jobs/job.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return "jobs/job.toml"

    return write


def test_a_job_file_is_its_flags(job, cli, pairs):
    assert "6 images" in cli("run", job(JOB), "--dry-run").out
    assert not (pairs / "out").exists()
    cli("run", job(JOB))
    assert iqa_dask.open_results("out").ssim.attrs["options"] == {"downsample": True, "luma": False}
    cli("run", job('command = "export"\nsource = "../out"\nto = "table.csv"'))
    assert len((pairs / "jobs/table.csv").read_text().splitlines()) == 7
    cli("run", job(JOB.replace("[set]", 'fail-on = "psnr<90"\n[set]')), code=3)


@pytest.mark.parametrize(
    "content",
    [
        JOB.encode("utf-8-sig"),
        JOB.encode("utf-16"),
        JOB.replace("\n", "\r\n"),
        JOB.replace('"score"', "“score”"),
        JOB.replace("source", "Source"),
        JOB.replace('"../copies"', r"'..\copies'"),
    ],
    ids=range(6),
)
def test_job_files_as_people_save_them(content, job, cli):
    assert cli("run", job(content), "--dry-run", "--json").json["images"] == 6


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("reference", "refrence", "did you mean 'reference'"),
        ("scheduler", "schedular", "did you mean 'scheduler'"),
        ('"score"', '"scores"', "did you mean 'score'"),
        ("PLACE", "UNSET_HERE", "${UNSET_HERE}, which is not set"),
        ('source = "../copies"', "", "no 'source'"),
        ('"../copies"', "copies", "line 3"),
        ('"../copies"', '"..\\new"', "backslash"),
        ('"../masters"', '["a", "b"]', "one value"),
        ("# nightly", "format_version = 2", "upgrade"),
        ("[cluster]", '[cluster]\nworkers = "many"', "--workers"),
    ],
)
def test_mistakes_in_job_files(old, new, words, job, cli):
    assert words in cli.refusal("run", job(JOB.replace(old, new)))


@pytest.mark.slow
def test_source_and_destination_have_their_own_storage_options(job, cli, pairs, bucket, proxy):
    bucket.upload(pairs)
    text = f'command = "score"\nsource = "{bucket / "masters"}"\nout = "{bucket / "out"}"\nmetrics = "free_energy"\n'
    cli(
        "run",
        job(
            f'{text}scheduler = "${{ADDRESS}}"\n[source_options]\nendpoint = "{proxy.endpoint}"\nrequester_pays = true'
        ),
    )
    assert len(proxy.gets(".png")) == len(column(iqa_dask.open_results(bucket / "out"), "free_energy")) == 3
    assert not [request for request in proxy.requests if "/out" in request.path]
    assert "credentials" in cli.refusal("run", job(f"{text}[out_options]\nanonymous = true"))
