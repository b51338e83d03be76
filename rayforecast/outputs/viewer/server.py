"""The web server. It answers only GET, and only under this machine's own name."""

from __future__ import annotations

import asyncio
import json
import re
import socket
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from rayforecast.errors import JobError, RayforecastError
from rayforecast.outputs.viewer.content import RunContent
from rayforecast.outputs.viewer.labels import Selection

ADDRESS, USUAL_PORT = "127.0.0.1", 8765
_OWN_NAME = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
_HEADERS = {
    # Plotly sets styles of its own.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; "
    "style-src 'self' 'unsafe-inline'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_FILES = {
    "/": ("rayforecast.outputs.viewer", "assets/viewer.html", "text/html"),
    "/viewer.js": ("rayforecast.outputs.viewer", "assets/viewer.js", "text/javascript"),
    "/viewer.css": ("rayforecast.outputs.viewer", "assets/viewer.css", "text/css"),
    "/charts.js": ("rayforecast.outputs.report", "assets/charts.js", "text/javascript"),
    "/report.css": ("rayforecast.outputs.report", "assets/report.css", "text/css"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js", "text/javascript"),
}


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A site that points its own name at 127.0.0.1 must not be able to read the forecasts."""
    if not _OWN_NAME.fullmatch(request.headers.get("Host", "")):
        raise web.HTTPForbidden(text=f"Open this page as http://{ADDRESS}, with its port.")
    try:
        return await handler(request)
    except RayforecastError as error:
        return web.Response(text=str(error), status=400 if isinstance(error, JobError) else 503)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _selection(request: web.Request) -> Selection:
    """`where` is a JSON list of [column, value]."""
    try:
        pairs = json.loads(request.query.get("where", "[]"))
        selection = tuple((column, value) for column, value in pairs)
        for text in (text for pair in selection for text in pair if text is not None):
            text.encode()
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise JobError('`where` should be a list such as [["store", "S1"]].') from None
    return selection


async def _file(package: str, name: str, kind: str, _: web.Request) -> web.Response:
    return web.Response(body=(files(package) / name).read_bytes(), content_type=kind, charset="utf-8")


async def _read(content: RunContent, work: Callable[[], Any]) -> Any:
    with content.reading():
        return await asyncio.to_thread(work)


async def _json(
    content: RunContent, answer: Callable[[web.Request], Any], request: web.Request
) -> web.Response:
    return web.json_response(await _read(content, partial(answer, request)))


async def _download(content: RunContent, request: web.Request) -> web.StreamResponse:
    pieces = content.csv(await _read(content, partial(content.select, _selection(request))))
    piece = await _read(content, partial(next, pieces, None))
    response = web.StreamResponse(headers={"Content-Disposition": 'attachment; filename="forecasts.csv"'})
    response.content_type, response.charset = "text/csv", "utf-8"
    await response.prepare(request)
    try:
        while piece is not None:
            await response.write(piece)
            piece = await _read(content, partial(next, pieces, None))
    except (RayforecastError, ConnectionError):
        # A broken connection makes the browser report a failure, and not keep half a file as if whole.
        if request.transport:
            request.transport.abort()
    return response


def build_app(content: RunContent) -> web.Application:
    answers: dict[str, Callable[[web.Request], Any]] = {
        "about": lambda _: content.about(),
        "list": lambda request: content.labels.listing(
            _selection(request), request.query.get("by"), request.query.get("search", "")
        ),
        "curve": lambda request: content.curve(_selection(request)),
        "drivers": lambda request: content.drivers(_selection(request)),
        "scenarios": lambda request: content.scenarios(_selection(request)),
    }
    app = web.Application(middlewares=[_guard])
    app.on_response_prepare.append(_add_headers)
    app.add_routes(web.get(path, partial(_file, *source)) for path, source in _FILES.items())
    app.add_routes(web.get(f"/api/{name}", partial(_json, content, each)) for name, each in answers.items())
    app.add_routes([web.get("/forecasts.csv", partial(_download, content), allow_head=False)])
    return app


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server((ADDRESS, USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        raise JobError(f"Port {port} cannot be used: {error.strerror}. Choose another with --port.") from None


def serve(content: RunContent, port: int | None, announce: Callable[[str], None]) -> None:
    """Serve until Ctrl-C. `announce` is given the page's address."""
    with _listen(port) as listener:
        announce(f"http://{ADDRESS}:{listener.getsockname()[1]}/")
        web.run_app(build_app(content), sock=listener, print=None, access_log=None, shutdown_timeout=1)
