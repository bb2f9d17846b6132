"""The application on a port of this machine, in a thread of its own."""

import secrets
import socket
import threading
import time
from contextlib import ExitStack
from typing import Self

import uvicorn

from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.web.app import application
from iqa_dask.web.pages import Pages


class Server:
    """A running review. `url` opens it, and `close` ends it."""

    def __init__(self, pages: Pages, listener: socket.socket, resources: ExitStack) -> None:
        secret = secrets.token_urlsafe(24)
        self.url = f"http://127.0.0.1:{listener.getsockname()[1]}/{secret}/"
        # Without a log of requests, each of which has the secret.
        settings = uvicorn.Config(
            application(pages, secret),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
        )
        settings.timeout_graceful_shutdown = 2
        self._server = uvicorn.Server(settings)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()
        while not self._server.started:
            if not self._thread.is_alive():
                raise UnfinishedError("The server did not start; run again with --debug.")
            time.sleep(0.01)
        self._resources = resources.pop_all()

    def __repr__(self) -> str:
        return f"<review at {self.url}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def wait(self) -> None:
        while self._thread.is_alive():
            self._thread.join(0.5)

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join(5)
        self._resources.close()


def listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port or 0))
    except (OSError, OverflowError) as error:
        raise UsageError(f"The port {port} cannot be used ({error}); choose another --port, or leave it out.") from None
