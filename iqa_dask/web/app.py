"""The application's routes, and the guard in front of them.

Every address starts with a secret, and every link is relative, so no cookie is needed. Other users of the machine lack
the secret. A web page that the owner visits lacks it too, and is also refused by its Origin or, if it points a name of
its own at this machine, by its Host.
"""

import json
import logging
import re
import secrets
import textwrap
from collections.abc import Callable
from contextlib import nullcontext
from importlib.resources import files
from typing import Any
from urllib.parse import urlencode

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from iqa_dask.audits.decisions.store import CLEAR, KEEP, REJECT
from iqa_dask.audits.marking import WholeGroupError
from iqa_dask.errors import IqaError, UsageError
from iqa_dask.reports.page import environment_of
from iqa_dask.text import printable, without_secrets
from iqa_dask.web.originals import SIZES
from iqa_dask.web.pages import Pages

_PAGES = ("files", "file", "groups", "group", "scores")
_PARTS = ("holdings", "history", "similar", "differences")
_ASSETS = {"app.css": "text/css", "app.js": "text/javascript", "viewer.js": "text/javascript"}
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # on any port, which SSH may have changed
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; img-src 'self' data:; style-src 'self'; script-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

log = logging.getLogger(__name__)


def application(pages: Pages, secret: str) -> ASGIApp:
    endpoints = _Endpoints(pages)
    routes = [
        Route("/", endpoints.page("overview", is_whole=True)),
        *(Route(f"/{name}", endpoints.page(name, is_whole=name in _PAGES)) for name in (*_PAGES, *_PARTS)),
        *(Route(f"/{name}", endpoints.asset) for name in _ASSETS),
        Route("/picture/{id:int}/{side}/{size}", endpoints.picture),
        Route("/decisions", endpoints.decide, methods=["POST"]),
    ]
    bare = Route(f"/{secret}", lambda request: RedirectResponse(f"/{secret}/"))
    return _Guard(Starlette(routes=[bare, Mount(f"/{secret}", routes=routes)]), secret)


class _Guard:
    def __init__(self, app: ASGIApp, secret: str) -> None:
        self._app = app
        self._secret = secret.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-store")
            await send(message)

        refusal = PlainTextResponse("Open the whole address that iqa-dask review printed.", 403)
        await (self._app if self._is_allowed(scope) else refusal)(scope, receive, send_with_headers)

    def _is_allowed(self, scope: Scope) -> bool:
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        first = scope["path"].removeprefix("/").partition("/")[0].encode(errors="replace")
        is_own = bool(_LOOPBACK.fullmatch(host)) and headers.get("origin", f"http://{host}") == f"http://{host}"
        return is_own and secrets.compare_digest(first, self._secret)


class _Endpoints:
    def __init__(self, pages: Pages) -> None:
        self._pages = pages
        self._templates = environment_of("iqa_dask.web")
        self._templates.globals["link"] = _link

    def page(self, name: str, is_whole: bool) -> Callable[[Request], Response]:
        def endpoint(request: Request) -> Response:
            frame: dict[str, Any] = {}
            try:
                with self._pages.catalog.lock if is_whole else nullcontext():
                    frame = self._pages.frame() if is_whole else {}
                    context = getattr(self._pages, name)(request.query_params)
                return HTMLResponse(self._render(f"{name}.html", frame | context | {"name": name}))
            except IqaError as error:
                status = 404 if isinstance(error, UsageError) else 503
                if not frame:
                    return PlainTextResponse(_told(error), status)
                return HTMLResponse(self._render("error.html", frame | {"name": "", "error": _told(error)}), status)

        return endpoint

    def asset(self, request: Request) -> Response:
        name = request.url.path.rpartition("/")[2]
        return Response(files("iqa_dask.web").joinpath("static", name).read_bytes(), media_type=_ASSETS[name])

    def picture(self, request: Request) -> Response:
        id_, side, size = (request.path_params[name] for name in ("id", "side", "size"))
        if side not in ("image", "reference", "map") or size not in SIZES or id_ >= len(self._pages.catalog):
            return PlainTextResponse("There is no such picture.", 404)
        try:
            data = self._pages.originals.picture(id_, side, size)
        except Exception as error:  # whatever a file does wrong, the page goes on
            log.debug("No picture", exc_info=error)
            lines = textwrap.wrap(_told(error) or type(error).__name__, 32, max_lines=8)
            return Response(self._render("placeholder.svg", {"lines": lines}), media_type="image/svg+xml")
        media_type = "image/png" if data.startswith(b"\x89PNG") else "image/jpeg"
        return Response(data, media_type=media_type, headers={"Cache-Control": "private, max-age=86400"})

    async def decide(self, request: Request) -> Response:
        try:
            asked = json.loads(await request.body())
            wanted = dict(asked["decisions"])
            if not wanted or not set(wanted.values()) <= {KEEP, REJECT, CLEAR}:
                raise ValueError("no decision")
        except (ValueError, TypeError, KeyError, RecursionError):
            return JSONResponse({"error": "That is no decision."}, 400)
        try:
            before = await run_in_threadpool(self._pages.decide, wanted, asked.get("confirmed") is True)
        except WholeGroupError as error:
            return JSONResponse({"confirm": f"{_told(error)}."}, 409)
        except IqaError as error:
            return JSONResponse({"error": _told(error)}, 400)
        return JSONResponse({"undo": before})

    def _render(self, template: str, context: dict[str, Any]) -> str:
        return self._templates.get_template(template).render(context)


def _link(name: str, given: dict[str, Any] | None = None, /, **changes: Any) -> str:
    """Write the relative address of a page, without the parts of the query that are empty."""
    query = urlencode({key: value for key, value in ((given or {}) | changes).items() if value not in ("", None)})
    return f"{name}?{query}" if query else name


def _told(error: Exception) -> str:
    return printable(without_secrets(str(error)))
