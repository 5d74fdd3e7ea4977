"""The HTTP routes and the live page."""

import asyncio
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, FastAPI, Query, Request, Response, Security
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, StreamingResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import AwareDatetime
from starlette.types import ASGIApp

from aggregator.journal.database import Entry, Journal, Sample, Table
from aggregator.journal.export import export
from aggregator.orders import Order, Receipt, RefusedError, Release, Send, Snapshot
from aggregator.service.desk import Desk
from aggregator.service.http.guard import Guard, Policy
from aggregator.service.http.metrics import Metrics
from dcn import __version__
from dcn.errors import DcnError

_PAGE = Path(__file__).parents[1] / "page"
_HISTORY_POINTS = 600
_READY_WAIT_S = 2.0
"""An order waits this long for links that are just coming up."""


@dataclass(frozen=True, slots=True)
class Problem:
    detail: str


@dataclass(frozen=True, slots=True)
class Health:
    service: Literal["dcn-aggregator"]
    fleet_id: str
    healthy: bool


@dataclass(frozen=True, slots=True)
class History:
    since_s: float
    until_s: float
    step_s: int
    samples: list[Sample]


_ORDER_ANSWERS: dict[int | str, dict[str, Any]] = {
    202: {"model": Receipt, "description": "Issued, and not yet confirmed by a command node"},
    409: {"model": Problem, "description": "Refused: no live command to change, or a reused id"},
    503: {"model": Problem, "description": "Not sent: no command node answers"},
}


def create_app(desk: Desk, policy: Policy) -> ASGIApp:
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
    answers: dict[int | str, dict[str, Any]] = {
        401: {"model": Problem, "description": "The token is missing or wrong"},
        422: {"model": Problem, "description": "A value is wrong"},
    }
    app.include_router(_routes(desk), prefix="/api/v1", dependencies=token, responses=answers)
    app.mount("/page", StaticFiles(directory=_PAGE))
    app.add_exception_handler(DcnError, _explain)
    app.add_exception_handler(RequestValidationError, _explain)
    collector = Metrics(desk)

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html")

    @app.get("/health", responses={503: {"model": Health, "description": "Not healthy"}})
    async def health(response: Response) -> Health:
        """Whether a command would reach the fleet. It needs no token."""
        healthy = desk.healthy()
        response.status_code = 200 if healthy else 503
        return Health("dcn-aggregator", desk.fleet_id, healthy)

    @app.get("/metrics", dependencies=token, response_class=Response)
    async def metrics() -> Response:
        """Prometheus metrics."""
        return Response(generate_latest(collector), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return Guard(app, policy)


def _routes(desk: Desk) -> APIRouter:
    routes = APIRouter()

    async def submit(order: Order, request: Request, response: Response) -> Receipt:
        await desk.connection.until(desk.connection.ready, _READY_WAIT_S)
        # After a stall, a request may be one whose sender gave up and has sent newer commands
        # another way. A turn of the loop brings in the news that it hung up.
        await asyncio.sleep(0.001)
        if await request.is_disconnected():
            raise RefusedError("the client hung up before the command was issued")
        receipt = await desk.submit(order, "http")
        response.status_code = 200 if receipt.accepted else 202
        return receipt

    @routes.get("/status")
    async def status() -> Snapshot:
        """The fleet's totals, and the alarms."""
        return desk.snapshot()

    @routes.post("/command", responses=_ORDER_ANSWERS)
    async def command(order: Send, request: Request, response: Response) -> Receipt:
        """Issue a command, or a change to the live one."""
        return await submit(order, request, response)

    @routes.post("/release", responses=_ORDER_ANSWERS)
    async def release(order: Release, request: Request, response: Response) -> Receipt:
        """End the command. The body may be `{}`."""
        return await submit(order, request, response)

    @routes.get("/commands")
    async def commands(limit: Annotated[int, Query(ge=1, le=1000)] = 20) -> list[Entry]:
        """The latest commands, newest first."""
        return await desk.recorder.latest(limit)

    @routes.get("/history")
    async def history(span_s: Annotated[int, Query(ge=1, le=31 * 86_400)] = 300) -> History:
        """Totals up to now, averaged down to about 600 samples."""
        until_s = time.time()
        step_s = math.ceil(span_s / _HISTORY_POINTS)
        samples = await desk.recorder.history(until_s - span_s, until_s, step_s)
        return History(until_s - span_s, until_s, step_s, samples)

    @routes.get(
        "/export/{table}.csv",
        response_class=StreamingResponse,
        responses={200: {"content": {"text/csv": {}}}},
    )
    async def export_csv(
        table: Table, since: AwareDatetime | None = None, until: AwareDatetime | None = None
    ) -> StreamingResponse:
        """A table of the journal."""
        await desk.recorder.written()
        journal = Journal(desk.recorder.path)

        def pieces() -> Iterator[str]:
            with journal:
                yield from export(journal, table, since, until)

        attachment = {"Content-Disposition": f'attachment; filename="{table}.csv"'}
        return StreamingResponse(pieces(), media_type="text/csv", headers=attachment)

    return routes


async def _explain(_request: Request, error: Exception) -> JSONResponse:
    """Every failure is `{"detail": text}`. The input is not echoed: NaN has no JSON form."""
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        where = ".".join(str(part) for part in first["loc"])[:80]
        detail = f"{where}: {first['msg']}".encode(errors="replace").decode()
        return JSONResponse({"detail": detail}, 422)
    return JSONResponse({"detail": str(error)}, 409 if isinstance(error, RefusedError) else 503)
