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
from rayforecast.outputs.viewer import tables
from rayforecast.outputs.viewer.accuracy import accuracy
from rayforecast.outputs.viewer.content import RunContent
from rayforecast.outputs.viewer.download import download
from rayforecast.outputs.viewer.labels import Selection
from rayforecast.outputs.viewer.periods import by_period
from rayforecast.outputs.viewer.runs import KeptRuns, RunGone

ADDRESS, USUAL_PORT = "127.0.0.1", 8765
_OWN_NAME = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; "
    "style-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_FILES = {
    "/": ("rayforecast.outputs.viewer", "assets/viewer.html", "text/html"),
    "/viewer.js": ("rayforecast.outputs.viewer", "assets/viewer.js", "text/javascript"),
    "/pages.js": ("rayforecast.outputs.viewer", "assets/pages.js", "text/javascript"),
    "/viewer.css": ("rayforecast.outputs.viewer", "assets/viewer.css", "text/css"),
    "/charts.js": ("rayforecast.outputs.report", "assets/charts.js", "text/javascript"),
    "/report.css": ("rayforecast.outputs.report", "assets/report.css", "text/css"),
    "/plot.js": ("rayforecast.outputs.report", "assets/plot.js", "text/javascript"),
}
_KINDS = {
    "csv": "text/csv; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A site that points its own name at 127.0.0.1 must not be able to read the forecasts."""
    if not _OWN_NAME.fullmatch(request.headers.get("Host", "")):
        raise web.HTTPForbidden(text=f"Open this page as http://{ADDRESS}, with its port.")
    try:
        return await handler(request)
    except RunGone as error:
        return web.Response(text=str(error), status=410)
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


_ANSWERS: dict[str, Callable[[RunContent, web.Request], Any]] = {
    "about": lambda content, _: content.about(),
    "list": lambda content, request: content.labels.listing(
        _selection(request), request.query.get("by"), request.query.get("search", "")
    ),
    "curve": lambda content, request: content.curve(_selection(request)),
    "drivers": lambda content, request: content.drivers(_selection(request)),
    "scenarios": lambda content, request: content.scenarios(_selection(request)),
    "periods": lambda content, request: by_period(content, _selection(request)),
    "exceptions": lambda content, request: tables.exception_page(
        content, _selection(request), request.query.get("kind")
    ),
    "orders": lambda content, request: tables.order_page(content, _selection(request)),
    "accuracy": lambda content, request: accuracy(content, *map(request.query.get, ("by", "lag", "value"))),
}


async def _read(runs: KeptRuns, request: web.Request, work: Callable[[RunContent], Any]) -> Any:
    """A page names its `run` in every request, so that it cannot be given parts of two."""
    return await asyncio.to_thread(runs.read, request.query.get("run"), work)


async def _json(
    runs: KeptRuns, answer: Callable[[RunContent, web.Request], Any], request: web.Request
) -> web.Response:
    return web.json_response(await _read(runs, request, lambda content: answer(content, request)))


async def _of_output(answer: Callable[[], Any], _: web.Request) -> web.Response:
    return web.json_response(await asyncio.to_thread(answer))


async def _download(runs: KeptRuns, request: web.Request) -> web.StreamResponse:
    """With `check`, it only says whether the download would start: a browser's own failure has no words."""
    table, suffix = request.match_info["table"], request.match_info["suffix"]
    asked = table, suffix, _selection(request), request.query.get("kind")
    run, pieces = await _read(runs, request, lambda content: (content.run.id, download(content, *asked)))
    if "check" in request.query:
        return web.json_response(None)

    def following() -> bytes | None:
        return runs.read(run, lambda _: next(pieces, None))

    piece = await asyncio.to_thread(following)
    headers = {"Content-Disposition": f'attachment; filename="{table}-{run}.{suffix}"'}
    response = web.StreamResponse(headers=headers | {"Content-Type": _KINDS[suffix]})
    await response.prepare(request)
    try:
        while piece is not None:
            await response.write(piece)
            piece = await asyncio.to_thread(following)
    except (RayforecastError, ConnectionError):
        # A broken connection makes the browser report a failure, and not keep half a file as if whole.
        if request.transport:
            request.transport.abort()
    return response


def build_app(runs: KeptRuns) -> web.Application:
    app = web.Application(middlewares=[_guard])
    app.on_response_prepare.append(_add_headers)
    app.add_routes(web.get(path, partial(_file, *source)) for path, source in _FILES.items())
    app.add_routes(web.get(f"/api/{name}", partial(_json, runs, each)) for name, each in _ANSWERS.items())
    for name, answer in (("state", runs.state), ("runs", runs.listing)):
        app.add_routes([web.get(f"/api/{name}", partial(_of_output, answer))])
    path = "/{table:forecasts|orders|exceptions}.{suffix:csv|xlsx}"
    app.add_routes([web.get(path, partial(_download, runs), allow_head=False)])
    return app


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server((ADDRESS, USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        raise JobError(f"Port {port} cannot be used: {error.strerror}. Choose another with --port.") from None


def serve(runs: KeptRuns, port: int | None, announce: Callable[[str], None]) -> None:
    """Serve until Ctrl-C. `announce` is given the page's address."""
    with _listen(port) as listener:
        announce(f"http://{ADDRESS}:{listener.getsockname()[1]}/")
        web.run_app(build_app(runs), sock=listener, print=None, access_log=None, shutdown_timeout=1)
