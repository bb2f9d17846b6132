"""A stand-in for the Hugging Face hub on loopback, which serves the one file that we ask it for."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from iqa_dask.models.backbone import weights


class Hub(ThreadingHTTPServer):
    def __init__(self, content, cache):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.content, self.downloads, self.cache = content, 0, cache
        threading.Thread(target=self.serve_forever, daemon=True).start()

    @property
    def environment(self):
        """For a process that knows no other hub, and has no other cache."""
        places = {"HF_HOME": str(self.cache), "HF_HUB_CACHE": str(self.cache / "hub"), "IQA_DASK_WEIGHTS": ""}
        return places | {"HF_ENDPOINT": f"http://127.0.0.1:{self.server_port}", "HF_HUB_OFFLINE": "0"}

    def go_away(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        is_known = self.path == f"/{weights.REPOSITORY}/resolve/{weights.REVISION}/{weights.FILE}"
        self.send_response(200 if is_known else 404)
        self.send_header("ETag", f'"{weights.SHA256}"')
        self.send_header("X-Repo-Commit", weights.REVISION)
        self.send_header("Content-Length", str(len(self.server.content) if is_known else 0))
        self.end_headers()
        return is_known

    def do_GET(self):
        if self.do_HEAD():
            self.server.downloads += 1
            self.wfile.write(self.server.content)

    def log_message(self, *arguments):
        pass
