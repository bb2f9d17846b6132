"""Only "no such file" is missing, and a listed name is only a name."""

import http.server
import json
import os
import threading
from pathlib import PureWindowsPath

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.servers import FTPServer

import iqa_dask
from iqa_dask.storage import paths, retry
from iqa_dask.storage.location import Location
from tests.support import s3
from tests.support.pictures import column, crop, encoded
from tests.support.proxy import Answer

PICTURE = encoded(crop(0, 24, 24))


@pytest.fixture
def job(bucket, proxy):
    for number in range(4):
        bucket.write(f"in/{number}.png", encoded(crop(number, 24, 24)))
    through = [f"--{side}-option=endpoint={proxy.endpoint}" for side in ("source", "out")]
    return [bucket / "in", "--out", bucket / "out", "--metrics", "free_energy", "--json", *through]


@pytest.fixture
def impatient(client, monkeypatch):
    def pause(seconds):
        retry.FIRST_PAUSE = seconds

    client.run(pause, 0.001)
    monkeypatch.setattr(retry, "FIRST_PAUSE", 0.001)
    yield
    client.run(pause, 0.1)


def reads_image(request):
    return request.method == "GET" and request.path.endswith(".png")


@pytest.mark.slow
def test_an_expired_token_is_no_missing_file(job, proxy, cli, impatient):
    proxy.script = lambda request: (
        Answer(400, "ExpiredToken") if reads_image(request) and "/0.png" not in request.path else None
    )
    result = cli("score", *job, code=1)
    assert (result.json["counts"], "expired" in result.err) == ({"ok": 1, "unavailable": 3}, True)
    proxy.script = lambda request: None
    assert cli("score", *job).json["counts"] == {"ok": 4}


def test_credentials_that_were_renewed_in_their_file_are_picked_up(bucket, proxy, tmp_path, monkeypatch):
    def renew(key):
        (tmp_path / "credentials").write_text(f"[job]\naws_access_key_id={key}\naws_secret_access_key={s3.SECRET}\n")

    def script(request):
        if "AKIASTALE" in request.headers:
            renew(s3.KEY)
            return Answer(400, "ExpiredToken")
        return None

    renew("AKIASTALE")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    bucket.write("a", b"content")
    proxy.script = script
    assert Location.of(bucket / "a", proxy.options | {"profile": "job"}).read() == b"content"
    assert len(proxy.requests) == 2


@pytest.mark.slow
def test_an_object_that_fails_in_two_runs_while_others_do_not_becomes_a_finding(job, proxy, cli, impatient):
    proxy.script = lambda request: "slow down" if reads_image(request) and "/2.png" in request.path else None
    cli("audit", *job, code=1)
    assert cli("audit", *job).json["counts"].items() >= {"unreadable": 1, "missing": 0}.items()


@pytest.mark.slow
def test_archived_objects_are_counted_and_cost_no_request(job, bucket, proxy, cli):
    cli("audit", *job)
    bucket.write("in/9.png", PICTURE)
    proxy.rewrite = lambda body: body.replace(b".png</Key>", b".png</Key><StorageClass>GLACIER</StorageClass>")
    proxy.requests.clear()
    counts = cli("audit", *job, "--verify", 1).json["counts"]
    assert [counts[name] for name in ("archived", "ok", "verified", "unreadable")] == [5, 4, 0, 0]
    assert not [request for request in proxy.requests if request.path.endswith(".png")]


@pytest.mark.slow
def test_a_policy_for_one_prefix_is_enough(job, bucket, proxy, cli):
    def as_aws(request):
        """Which also refuses, for a key that does not exist, whoever may not list the whole bucket."""
        if "list-type" in request.query:
            is_allowed = any(
                f"prefix={bucket.path.partition('/')[2]}/{name}/" in request.query for name in ("in", "out")
            )
        else:
            is_allowed = request.method not in ("GET", "HEAD") or bucket.files.isfile(request.path)
        return None if is_allowed else Answer(403, "AccessDenied")

    proxy.script = as_aws
    assert cli("score", *job).json["counts"] == {"ok": 4}


@pytest.mark.slow
def test_a_server_without_conditional_writes_or_new_checksums_can_be_the_destination(job, proxy, cli):
    def older_server(request):
        if "if-none-match" in request.headers.lower():
            return Answer(501, "NotImplemented")
        return Answer(400, "InvalidArgument") if "x-amz-checksum" in request.headers.lower() else None

    proxy.script = older_server
    assert [cli("score", *job, "--batch-size", 1).json["scored"] for _ in range(2)] == [4, 0]


@pytest.mark.slow
def test_a_journal_write_outlasts_ten_seconds_of_slowing_down(job, proxy, cli):
    def script(request):
        writes = [one.time for one in proxy.requests if one.method == "PUT" and "/journal/" in one.path]
        return (
            "slow down"
            if request.method == "PUT" and "/journal/" in request.path and request.time < writes[0] + 10
            else None
        )

    proxy.script = script
    assert cli("score", *job).json["counts"] == {"ok": 4}


@pytest.mark.slow
def test_a_listed_key_is_never_interpreted(bucket, proxy, client):
    """This server would tidy such keys away, so the proxy lists them, and notes what is asked for."""
    names = ["a//b.png", "a/./b.png", "../b.png", f"x/{proxy.endpoint}/b.png", f"{proxy.endpoint}/c.png"]
    for number in range(len(names)):
        bucket.write(f"in/{number}.png", PICTURE)

    def rewrite(body):
        for number, name in enumerate(names):
            body = body.replace(f"{number}.png</Key>".encode(), f"{name}</Key>".encode())
        return body

    proxy.rewrite = rewrite
    proxy.script = lambda request: Answer(404, "NoSuchKey") if reads_image(request) else None
    iqa_dask.score(bucket / "in", metrics="free_energy", source_options=proxy.options, workers=1)
    assert set(proxy.gets(".png")) == {f"/{bucket.path}/in/{name}" for name in names}


@pytest.fixture
def website():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            status = answers.get((self.command, self.path), answers.get(self.path, 200))
            self.send_response(status)
            self.send_header("Content-Length", len(PICTURE))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(PICTURE)

        def log_message(self, *arguments):
            pass

    answers = {}
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", answers
        server.shutdown()


def test_a_web_server_that_is_down_is_an_outage(website, tmp_path, cli, impatient):
    address, answers = website
    (tmp_path / "list.txt").write_text("\n".join(f"{address}/{name}.png" for name in "abc"))
    command = ["score", "list.txt", "--metrics", "free_energy", "--out", "out", "--json"]
    answers |= {"/a.png": 404, "/b.png": 503}
    assert "503" in cli(*command, code=1).err
    answers |= {"/b.png": 200, ("GET", "/b.png"): 503}
    assert cli(*command, code=1).json["counts"] == {"ok": 1, "missing": 1, "unavailable": 1}
    del answers["GET", "/b.png"]
    assert cli(*command).json["counts"] == {"ok": 2, "missing": 1}


@pytest.mark.slow
def test_ftp_gives_the_fingerprint_that_a_file_has_now(tmp_path, client):
    (users := DummyAuthorizer()).add_anonymous(str(tmp_path))
    server = FTPServer(("127.0.0.1", 0), type("Handler", (FTPHandler,), {"authorizer": users}))
    stop = threading.Event()

    def serve():
        while not stop.is_set():
            server.serve_forever(timeout=0.02, blocking=False, handle_exit=False)
        server.close_all()

    threading.Thread(target=serve, daemon=True).start()
    (tmp_path / "in").mkdir()
    try:
        for number in range(2):
            (tmp_path / "in/a.png").write_bytes(encoded(crop(number, 24, 24), "BMP"))  # of one size
            os.utime(tmp_path / "in/a.png", (10**9 + number,) * 2)
            source = f"ftp://127.0.0.1:{server.address[1]}/in"
            results = iqa_dask.score(source, metrics="free_energy", out=tmp_path / "out", client=client)
            assert column(results, "free_energy") == {"a.png": iqa_dask.free_energy(crop(number, 24, 24))}
    finally:
        stop.set()


def test_a_folder_that_fsspec_cannot_list_stops_the_job(monkeypatch):
    monkeypatch.setattr(retry, "FIRST_PAUSE", 0.001)
    fsspec.filesystem("memory").pipe({"/listing/good/a::b.png": PICTURE, "/listing/bad/a.png": PICTURE})
    folder, real = Location.of("memory://listing"), MemoryFileSystem.ls
    assert (folder / folder.names()[1]).read() == PICTURE

    def ls(self, path, *arguments, **options):
        if path.endswith("bad"):
            raise OSError("The connection was lost.")
        return real(self, path, *arguments, **options)

    monkeypatch.setattr(MemoryFileSystem, "ls", ls)
    with pytest.raises(iqa_dask.UnfinishedError):
        folder.names()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r"C:\Photos\2020", "C:/Photos/2020"),
        ("c://Photos//a.jpg", "c:/Photos/a.jpg"),
        (r"\\nas\share\Photos\..\a.jpg", "//nas/share/a.jpg"),
        ("file:///D:/Photos", "D:/Photos"),
        ("file://nas/share/Photos", "//nas/share/Photos"),
    ],
)
def test_windows_paths(typed, meant, monkeypatch):
    monkeypatch.setattr(paths, "NATIVE", PureWindowsPath)
    place = Location.of(typed)
    assert (place.url, place.is_local, place.name) == (meant, True, PureWindowsPath(meant).name)
    assert PureWindowsPath(place.parent.url + "/") == PureWindowsPath(meant).parent
    manifest_folder = Location.of(r"E:\lists")
    assert manifest_folder.resolve(meant).url == meant
    assert [manifest_folder.resolve(name).url for name in ("a/b.jpg", "../b.jpg", "/b.jpg")] == [
        "E:/lists/a/b.jpg",
        "E:/b.jpg",
        "E:/b.jpg",
    ]


def test_a_windows_path_elsewhere_is_explained(tmp_path, cli):
    (tmp_path / "list.jsonl").write_text(json.dumps({"image": r"C:\Photos\a.jpg"}))
    assert "as this system knows it" in cli("score", "list.jsonl", "--out", "out", code=1).err
