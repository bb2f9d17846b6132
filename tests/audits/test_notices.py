"""Notices go to a listener on loopback."""

import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from iqa_dask.audits import notifier
from iqa_dask.commands.options import AuditOptions
from tests.audits.archives import rot, write

SECRET = "s3cr3t-t0ken"
LIMITS = ("--fail-on", "corrupted>0,lost>0")


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.notices.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.server.may_answer.wait()
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(self.path.encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def listener(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.notices, server.status, server.may_answer = [], 200, threading.Event()
        server.url = f"json://127.0.0.1:{server.server_port}/{SECRET}"
        server.may_answer.set()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.may_answer.set()
        server.shutdown()


@pytest.mark.slow
def test_a_quiet_night_sends_nothing_and_a_bad_one_sends_one_short_message(archive, night, listener):
    files = [write(archive / f"{seed:02}.bmp", seed) for seed in range(12)]
    night("--notify", listener.url, *LIMITS)
    assert listener.notices == []
    files.pop().unlink()
    for file in files:
        rot(file)
    night("--notify", listener.url, *LIMITS, "--debug", code=3)
    (notice,) = listener.notices
    assert notice["title"] == f"iqa-dask: the audit of {archive} passed a limit"
    assert notice["message"].splitlines() == [
        "Past the limit corrupted>0: 11 of 11 (100.0%).",
        "Past the limit lost>0: 1 of 11 (9.1%).",
        *(f"corrupted: 0{number}.bmp" for number in range(4)),
        "lost: 11.bmp",
        f"Report: {Path('audits/latest/report.html').absolute()}",
    ]
    stored = [file.read_bytes() for file in Path("audits").rglob("*") if file.is_file()]
    assert not any(SECRET.encode() in data for data in [*stored, night.result.out.encode(), night.result.err.encode()])
    assert SECRET not in repr(AuditOptions("a", out="b", notify=listener.url))


def test_an_archive_that_is_not_mounted_is_told_to_the_url_in_the_environment(archive, cli, listener, monkeypatch):
    monkeypatch.setenv("IQA_DASK_NOTIFY", listener.url)
    cli.refusal("audit", archive, "--out", "audits")
    (notice,) = listener.notices
    assert (notice["title"].endswith("failed"), "holds no images" in notice["message"]) == (True, True)


@pytest.mark.parametrize("fault", ["refuses", "hangs", "unknown", "not installed"])
@pytest.mark.slow
def test_a_notifier_that_fails_is_a_warning_without_the_url(fault, archive, night, listener, monkeypatch):
    write(archive / "a.bmp", 0)
    listener.status = 500
    if fault == "hangs":
        monkeypatch.setattr(notifier, "_PATIENCE", 1)
        listener.may_answer.clear()
    if fault == "not installed":
        monkeypatch.setitem(sys.modules, "apprise", None)
    url = f"nonsense://{SECRET}" if fault == "unknown" else listener.url
    night("--notify", url, "--fail-on", "new>0", "--debug", code=3)
    assert ("notice" in night.result.err, SECRET in night.result.err) == (True, False)
