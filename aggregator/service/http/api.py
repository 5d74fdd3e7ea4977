"""The HTTP routes and the live page."""

import asyncio
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response, Security
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, StreamingResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import FiniteFloat
from starlette.exceptions import HTTPException
from starlette.routing import compile_path

from aggregator.config import API_REVISION
from aggregator.journal.database import Journal
from aggregator.journal.export import export
from aggregator.journal.rows import Entry, Sample, Table
from aggregator.orders import Order, Receipt, RefusedError, Release, Send, Snapshot
from aggregator.schedule.blocks import Booking, Moment, Plan
from aggregator.service.desk import Desk, Sender
from aggregator.service.door import plain_host
from aggregator.service.http.guard import Caller
from aggregator.service.http.metrics import Metrics
from aggregator.service.scheduler import Scheduler, UnknownBlockError
from aggregator.service.watch import Watch
from dcn import __version__
from dcn.errors import DcnError

_PAGE = Path(__file__).parents[1] / "page"
_HISTORY_POINTS = 600
_MAX_SPAN_S = 31 * 86_400
_PATIENCE_S = 5.0
"""A client that gives up hangs up, unless its network has gone."""


@dataclass(frozen=True, slots=True)
class Problem:
    detail: str


@dataclass(frozen=True, slots=True)
class Health:
    service: Literal["dcn-aggregator"]
    fleet_id: str
    healthy: bool
    revision: int
    """Rises when /api/v1 gains something."""


@dataclass(frozen=True, slots=True)
class History:
    since_s: float
    until_s: float
    step_s: int
    samples: list[Sample]


Answers = dict[int | str, dict[str, Any]]

_ANSWERS: Answers = {
    401: {"model": Problem, "description": "The token is missing or wrong"},
    403: {"model": Problem, "description": "The token is read-only, or another web page asks"},
    422: {"model": Problem, "description": "A value is wrong"},
}
_CHANGE_ANSWERS: Answers = {
    409: {"model": Problem, "description": "Refused as things stand, and nothing has changed"},
    503: {"model": Problem, "description": "Not done, and the same request may work later"},
}
_BODY_ANSWERS: Answers = _CHANGE_ANSWERS | {
    411: {"model": Problem, "description": "The body has no Content-Length"},
    413: {"model": Problem, "description": "The body is too long"},
    415: {"model": Problem, "description": "The body is not application/json"},
}
_ORDER_ANSWERS: Answers = _BODY_ANSWERS | {
    202: {"model": Receipt, "description": "Issued, and not yet confirmed by a command node"},
}
_NOT_FOUND: Answers = {404: {"model": Problem, "description": "There is no such thing"}}


async def _sender(request: Request) -> Sender:
    origin = plain_host(request.client.host) if request.client else None
    caller: Caller = request.scope["caller"]
    arrived_at = request.app.state.stalls.earliest_arrival(request.state.transport)
    return Sender("http", caller.name, origin, _PATIENCE_S, request.is_disconnected, arrived_at)


From = Annotated[Sender, Depends(_sender)]


def create_app(desk: Desk, watch: Watch, scheduler: Scheduler) -> FastAPI:
    """It must stand behind a `Guard`."""
    app = FastAPI(
        title="dcn aggregator",
        version=__version__,
        description="Powers are in kW, positive for generation. Times are Unix seconds.",
        openapi_url="/api/v1/openapi.json",
        # Both of FastAPI's documentation pages load their scripts from the internet.
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    # This only describes the token in the schema. The guard is what checks it.
    token = [Security(HTTPBearer(auto_error=False))]
    for routes in (_fleet_routes(desk, watch), _schedule_routes(scheduler), _journal_routes(desk)):
        app.include_router(routes, prefix="/api/v1", dependencies=token, responses=_ANSWERS)
    app.state.stalls = desk.stalls
    app.mount("/page", StaticFiles(directory=_PAGE))
    app.add_exception_handler(DcnError, _explain)
    app.add_exception_handler(RequestValidationError, _explain)
    app.add_exception_handler(HTTPException, _explain)
    collector = Metrics(desk, watch, scheduler)

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html")

    @app.get("/health", responses={503: {"model": Health, "description": "Not healthy"}})
    async def health(response: Response) -> Health:
        """Whether a command would reach the fleet. It needs no token."""
        healthy = desk.healthy()
        response.status_code = 200 if healthy else 503
        return Health("dcn-aggregator", desk.fleet_id, healthy, API_REVISION)

    @app.get(
        "/metrics",
        dependencies=token,
        response_class=Response,
        responses={200: {"content": {"text/plain": {}}}, 401: _ANSWERS[401]},
    )
    async def metrics() -> Response:
        """Prometheus metrics."""
        return Response(generate_latest(collector), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return app


def _fleet_routes(desk: Desk, watch: Watch) -> APIRouter:
    routes = APIRouter()

    async def submit(order: Order, sender: Sender, response: Response) -> Receipt:
        receipt = await desk.submit(order, sender)
        response.status_code = 200 if receipt.accepted else 202
        return receipt

    @routes.get("/status")
    async def status() -> Snapshot:
        """The fleet's totals, and the alarms."""
        return watch.snapshot()

    @routes.get("/caller")
    async def caller(request: Request) -> Caller:
        """Whose token this is, and whether it may command."""
        found: Caller = request.scope["caller"]
        return found

    @routes.post("/command", responses=_ORDER_ANSWERS)
    async def command(order: Send, sender: From, response: Response) -> Receipt:
        """Issue a command, or a change to the live one."""
        return await submit(order, sender, response)

    @routes.post("/release", responses=_ORDER_ANSWERS)
    async def release(order: Release, sender: From, response: Response) -> Receipt:
        """End the command. The body may be `{}`."""
        return await submit(order, sender, response)

    return routes


def _schedule_routes(scheduler: Scheduler) -> APIRouter:
    routes = APIRouter()

    @routes.get("/schedule")
    async def schedule(past_s: Annotated[int, Query(ge=0, le=_MAX_SPAN_S)] = 0) -> Plan:
        """The blocks that end later than `past_s` ago, whatever has become of them."""
        return scheduler.plan(past_s)

    @routes.post("/schedule", responses=_BODY_ANSWERS)
    async def book(booking: Booking, sender: From) -> Plan:
        """Add blocks: all of them, or with 409 none. The answer has the new ones."""
        return await scheduler.book(booking, sender)

    @routes.delete("/schedule", responses=_CHANGE_ANSWERS)
    async def cancel_all(sender: From) -> Plan:
        """Cancel every block, and release the fleet if one is running."""
        return await scheduler.cancel(None, sender)

    @routes.delete("/schedule/{id}", responses=_CHANGE_ANSWERS | _NOT_FOUND)
    async def cancel(id: int, sender: From) -> Plan:
        """Cancel a block, and release the fleet if it is running."""
        return await scheduler.cancel(id, sender)

    return routes


def _journal_routes(desk: Desk) -> APIRouter:
    routes = APIRouter()

    @routes.get("/commands")
    async def commands(limit: Annotated[int, Query(ge=1, le=1000)] = 20) -> list[Entry]:
        """The latest commands, newest first."""
        return await desk.recorder.latest(limit)

    @routes.get("/history")
    async def history(span_s: Annotated[int, Query(ge=1, le=_MAX_SPAN_S)] = 300) -> History:
        """Totals up to now, averaged down to about 600 samples."""
        until_s = time.time()
        step_s = math.ceil(span_s / _HISTORY_POINTS)
        samples = await desk.recorder.history(until_s - span_s, until_s, step_s)
        return History(until_s - span_s, until_s, step_s, samples)

    @routes.get(
        "/export/{table}.csv",
        response_class=StreamingResponse,
        responses={200: {"content": {"text/csv": {}}}, 503: _CHANGE_ANSWERS[503]} | _NOT_FOUND,
    )
    async def export_csv(
        table: Table,
        since: Moment | FiniteFloat | None = None,
        until: Moment | FiniteFloat | None = None,
    ) -> StreamingResponse:
        """A table of the journal."""
        await desk.recorder.written()
        since_s, until_s = (
            at.timestamp() if isinstance(at, datetime) else at for at in (since, until)
        )
        journal = await asyncio.to_thread(Journal, desk.recorder.path)

        def pieces() -> Iterator[str]:
            with journal:
                yield from export(journal, table, since_s, until_s)

        attachment = {"Content-Disposition": f'attachment; filename="{table}.csv"'}
        return StreamingResponse(pieces(), media_type="text/csv", headers=attachment)

    return routes


async def _explain(request: Request, error: Exception) -> JSONResponse:
    """Every failure is `{"detail": text}`. The input is not echoed: NaN has no JSON form."""
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        where = ".".join(str(part) for part in first["loc"])[:80]
        detail = f"{where}: {first['msg']}".encode(errors="replace").decode()
        return JSONResponse({"detail": detail}, 422)
    if isinstance(error, HTTPException):
        headers = dict(error.headers or {})
        if error.status_code == 405 and (methods := _methods(request)):
            headers["Allow"] = ", ".join(methods)
        # FastAPI has 400 for a body that is not even text.
        status = 422 if error.status_code == 400 else error.status_code
        return JSONResponse({"detail": error.detail}, status, headers)
    if isinstance(error, UnknownBlockError):
        return JSONResponse({"detail": str(error)}, 404)
    status = 409 if isinstance(error, RefusedError) else 503
    return JSONResponse({"detail": str(error)}, status)


def _methods(request: Request) -> list[str]:
    """Starlette names only those of the first route that has the path."""
    return [
        method.upper()
        for path, operations in request.app.openapi()["paths"].items()
        if compile_path(path)[0].match(request.scope["path"])
        for method in operations
    ]
