"""The HTTP server: the page's files, and its questions passed to the worker."""

import asyncio
import functools
import importlib.util
import json
import os
import socket
import traceback
import urllib.parse
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from jaxfish.core.errors import InputError
from jaxfish.explorer.answers import ANSWERS, Question, download
from jaxfish.explorer.edits import FieldErrors
from jaxfish.explorer.guard import Guard
from jaxfish.explorer.library import Library
from jaxfish.explorer.worker import Abandoned, Job, Worker
from jaxfish.io.files import to_json

HOST = "127.0.0.1"
_MAX_MEGABYTES = 25
_SECONDS_BETWEEN_REPORTS = 0.2
# Python's own table of types comes from the registry on Windows, where it is often wrong for .js.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def _files() -> dict[str, Path]:
    """All that is served, by name. Plotly's script comes from its package, which is not run."""
    spec = importlib.util.find_spec("plotly")
    assert spec is not None and spec.origin is not None
    script = Path(spec.origin).with_name("package_data") / "plotly.min.js"
    own = [path for path in Path(__file__).with_name("page").iterdir() if path.suffix in _TYPES]
    return {path.name: path for path in (*own, script)}


def application(library: Library, worker: Worker) -> Starlette:
    files = _files()

    async def file(request: Request) -> Response:
        if (path := files.get(request.path_params.get("name", "index.html"))) is None:
            return Response("There is no such file.", 404, media_type="text/plain")
        return FileResponse(path, media_type=_TYPES[path.suffix])

    async def scenarios(request: Request) -> Response:
        return JSONResponse({"names": library.names})

    async def answer(request: Request) -> Response:
        if (work := ANSWERS.get(request.path_params["name"])) is None:
            return Response("There is no such question.", 404, media_type="text/plain")
        job = worker.submit(functools.partial(work, library, await _question(request)))
        return StreamingResponse(_lines(worker, job), media_type="application/x-ndjson")

    async def attachment(request: Request) -> Response:
        kind, question = request.path_params["kind"], await _question(request)
        job = worker.submit(functools.partial(download, kind, library, question))
        try:
            name, media_type, content = await asyncio.wrap_future(job.outcome)
        except Exception as error:
            return await refusal(request, error)
        disposition = f"attachment; filename*=UTF-8''{urllib.parse.quote(name)}"
        return Response(content, 200, {"Content-Disposition": disposition}, media_type)

    async def refusal(request: Request, error: Exception) -> Response:
        status = 400 if isinstance(error, InputError | ClientDisconnect) else 500
        return Response(json.dumps(_failure(error)), status, media_type="application/json")

    return Starlette(
        routes=[
            Route("/", file),
            Route("/api/scenarios", scenarios),
            Route("/api/download/{kind}", attachment, methods=["POST"]),
            Route("/api/{name}", answer, methods=["POST"]),
            Route("/{name}", file),
        ],
        middleware=[Middleware(Guard)],
        exception_handlers={InputError: refusal, ClientDisconnect: refusal},
    )


async def _question(request: Request) -> Question:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MAX_MEGABYTES * 2**20:
            raise InputError(f"a question may have at most {_MAX_MEGABYTES} MB")
    try:
        parsed = json.loads(body)
        json.dumps(parsed, ensure_ascii=False).encode()  # JSON can spell what is not Unicode.
    except (ValueError, RecursionError):
        raise InputError("the question is not valid JSON") from None
    return Question.from_json(parsed)


async def _lines(worker: Worker, job: Job) -> AsyncIterator[str]:
    """A line of JSON for the job's progress now and then, and a last one for its outcome."""
    outcome = asyncio.wrap_future(job.outcome)
    try:
        while not (await asyncio.wait([outcome], timeout=_SECONDS_BETWEEN_REPORTS))[0]:
            yield to_json({"progress": worker.progress(job)}) + "\n"
        error = outcome.exception()
        last = {"answer": outcome.result()} if error is None else _failure(error)
        yield json.dumps(last, allow_nan=False) + "\n"
    finally:
        # The page hangs up when it has a newer question, and the solver then stops.
        job.is_abandoned = True
        outcome.cancel()


def _failure(error: BaseException) -> dict[str, Any]:
    if isinstance(error, InputError):
        fields = error.messages if isinstance(error, FieldErrors) else {}
        return {"error": str(error), "fields": fields}
    if isinstance(error, Abandoned | ClientDisconnect):
        return {"error": "the explorer has stopped", "fields": {}}
    if os.environ.get("JAXFISH_TRACEBACK"):
        traceback.print_exception(error)
    cause = f"{type(error).__name__}: {str(error)[:300]}"
    return {"error": f"unexpected {cause} (JAXFISH_TRACEBACK=1 shows where)", "fields": {}}


def listen(port: int) -> socket.socket:
    """A socket on the loopback address: at `port` if that can be had, or else at any free one."""
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        if port == 0:
            raise InputError(f"cannot listen on {HOST}: {error.strerror}") from None
        return listen(0)


class Explorer:
    """A server that is listening already, and answers once it is `run`."""

    def __init__(self, library: Library, port: int) -> None:
        self._socket = listen(port)
        # Without this a small reply can wait 40 ms for the last one to be acknowledged.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port: int = self._socket.getsockname()[1]
        self.url = f"http://{HOST}:{self.port}/"
        self.worker = Worker()
        config = uvicorn.Config(
            application(library, self.worker),
            log_config=None,
            access_log=False,
            log_level="error" if os.environ.get("JAXFISH_TRACEBACK") else "critical",
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)

    def run(self) -> None:
        """Serve until Ctrl-C, or until another thread calls `stop`."""
        with self._socket:
            self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True
