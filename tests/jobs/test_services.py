"""What other people's storage answers, from servers on loopback, through the real clients."""

import hashlib
import json
import os
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import botocore.exceptions
import pytest

import iqa_dask
from iqa_dask.storage import retry, s3_client
from iqa_dask.storage.location import Location
from iqa_dask.storage.remote import entry_of
from tests.support.pictures import crop, encoded, save
from tests.support.proxy import Answer

IMAGES = [encoded(crop(number, 24, 24), "BMP") for number in range(30)]


@contextmanager
def serving(answer):
    """`answer(path)` gives a body, or None, and any further headers."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body, headers = answer(unquote(self.path.partition("?")[0]))
            self.send_response(404 if body is None else 200)
            for name, value in {"Content-Length": len(body or b""), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body or b"")

        do_HEAD = do_GET

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def scored(cli):
    def scored(source, *flags):
        summary = cli("score", source, "--metrics", "free_energy", "--out", "out", "--json", *flags).json
        assert summary["counts"].keys() == {"ok"}
        return summary["scored"]

    return scored


@pytest.mark.slow
def test_the_hub_versions_files_by_their_blobs_and_is_seldom_called(scored):
    files, calls = {f"train/{number}/a.bmp": data for number, data in enumerate(IMAGES)}, []

    def answer(path):
        if "/resolve/main/" in path:
            return files.get(path.partition("/resolve/main/")[2]), {}
        calls.append(path)
        tree = [
            {"type": "file", "path": name, "size": len(data), "oid": hashlib.sha1(data).hexdigest()}
            for name, data in files.items()
        ]
        if "/tree/" in path and path.endswith(("/main", "/train")):
            return json.dumps(tree).encode(), {}
        return json.dumps({"id": "some/corpus"}).encode(), {}

    with serving(answer) as endpoint:
        job = (
            "hf://datasets/some/corpus/train",
            "--source-option",
            f"endpoint={endpoint}",
            "--source-option",
            "token=false",
        )
        assert scored(*job) == 30
        first, calls[:] = len(calls), []
        files |= {f"train/{number}/b.bmp": IMAGES[0] for number in range(300)} | {"train/0/a.bmp": IMAGES[1]}
        assert scored(*job) == 301
        assert max(first, len(calls)) < 20


@pytest.mark.parametrize(("has_validator", "again"), [(True, 1), (False, 2)])
@pytest.mark.slow
def test_over_http_only_a_validator_shows_a_file_to_be_unchanged(has_validator, again, scored):
    files = {"/in/a.bmp": IMAGES[0], "/in/b.bmp": IMAGES[1]}

    def answer(path):
        if path.rstrip("/") == "/in":
            return b'<a href="/in/a.bmp">a</a> <a href="/in/b.bmp">b</a>', {"Content-Type": "text/html"}
        data = files.get(path)
        return data, {"ETag": f'"{hashlib.md5(data).hexdigest()}"'} if data and has_validator else {}

    with serving(answer) as site:
        assert scored(f"{site}/in/*.bmp") == 2
        files["/in/a.bmp"] = IMAGES[2]
        assert scored(f"{site}/in/*.bmp") == again
    assert iqa_dask.open_results("out").free_energy.values[0] == iqa_dask.free_energy(IMAGES[2])


def test_azures_etag_is_the_same_with_and_without_quotes():
    stamps = [entry_of("a", {"size": 1, "etag": etag}).stamp for etag in ('"0x8D"', "0x8D", "0x8E")]
    assert stamps[0] == stamps[1] != stamps[2]


@pytest.fixture
def job(bucket, proxy):
    bucket.files.pipe({bucket / f"in/{number:02}.bmp": data for number, data in enumerate(IMAGES)})
    return bucket / "in", "--out", "out", "--json", "--source-option", f"endpoint={proxy.endpoint}"


def answer_reads(proxy, fault, names):
    proxy.script = lambda asked: fault if asked.method == "GET" and asked.path[-6:-4] in names else None


@pytest.mark.slow
def test_many_files_that_go_at_once_are_an_outage_and_none_is_removed(job, proxy, cli):
    answer_reads(proxy, Answer(404, "NoSuchKey"), [str(number) for number in range(10, 30)])
    assert "20 listed files could not be found" in cli("score", *job, "--metrics", "free_energy", code=1).err
    answer_reads(proxy, None, [])
    cli("audit", *job, "--metrics", "free_energy")
    answer_reads(proxy, Answer(404, "NoSuchBucket"), [f"{number:02}" for number in range(30)])
    cli("audit", *job, "--metrics", "free_energy", "--verify", 1, code=1)
    answer_reads(proxy, None, [])
    counts = cli("audit", *job, "--metrics", "free_energy").json["counts"]
    assert [counts[name] for name in ("total", "removed", "returned", "new")] == [30, 0, 0, 0]


@pytest.mark.slow
def test_objects_in_an_archive_tier_are_archived_and_not_unreadable(job, proxy, cli):
    answer_reads(proxy, Answer(403, "InvalidObjectState"), [str(number) for number in range(10, 30)])
    counts = cli("audit", *job, "--metrics", "free_energy").json["counts"]
    assert (counts["archived"], counts["unreadable"]) == (20, 0)


@pytest.mark.parametrize(
    ("answer", "cure"),
    [
        (Answer(400, "ExpiredToken"), "renew them"),
        (Answer(400, "400"), "or the region is wrong"),
        (Answer(400, "AuthorizationHeaderMalformed"), "another region"),
        (Answer(400, "KMS.DisabledException"), "allow kms:Decrypt"),
    ],
)
def test_each_refusal_has_its_own_cure(answer, cure, bucket, proxy):
    proxy.script = lambda asked: answer
    with retry.without_retries(), pytest.raises(iqa_dask.IqaError, match=cure):
        Location.of(bucket / "a", proxy.options).read()


def test_an_expired_session_and_a_directory_bucket():
    assert "aws sso login" in str(
        s3_client._translated(botocore.exceptions.UnauthorizedSSOTokenError(), "get_object", "")
    )
    with pytest.raises(iqa_dask.UsageError, match="directory bucket"):
        iqa_dask.score("s3://photos--use1-az4--x-s3/archive")


def test_a_read_that_trickles_is_given_up_and_made_again(bucket, proxy, monkeypatch):
    monkeypatch.setattr(s3_client, "_BODY_SECONDS", 0.5)
    monkeypatch.setattr(s3_client, "_SLOWEST_RATE", 10**5)
    bucket.write("a.bin", data := bytes(5000))
    faults = ["trickle"]
    proxy.script = lambda asked: faults.pop() if faults else None
    assert (Location.of(bucket / "a.bin", proxy.options).read(), len(proxy.requests)) == (data, 2)


def test_a_narrow_glob_lists_only_the_folders_that_it_can_match(tmp_path, bucket, proxy, scored, monkeypatch):
    for name in ("x/2024-05/a", "y z/2024-05/a", "y z/2024-05/deep/a", "x/2023-01/a"):
        save(tmp_path / f"in/{name}.png", crop(0, 24, 24))
    listed, real = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda folder: listed.append(str(folder)) or real(folder))
    assert (scored("in/*/2024-05/*.png"), [folder for folder in listed if "2023" in folder]) == (2, [])

    bucket.upload(tmp_path / "in")
    bodies = []
    proxy.rewrite = lambda body: bodies.append(body) or body
    assert scored(bucket / "*/2024-05/*.png", "--source-option", f"endpoint={proxy.endpoint}") == 2
    assert not any(b"2023-01/a.png" in body.replace(b"%2F", b"/") for body in bodies)
