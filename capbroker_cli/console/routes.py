"""The console's routes. Its JSON is the page's own, and no contract."""

import asyncio
from collections.abc import Awaitable, Callable
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from msgspec import json
from pydantic import ValidationError
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from broker.service import Broker
from capbroker_cli.console.biography import biography
from capbroker_cli.console.domain import Domains, Trial, View
from capbroker_cli.console.listing import Filter, listing
from capbroker_cli.console.overview import Overview, Window
from capbroker_cli.console.refusals import Refusals, Search
from capbroker_runtime import clock
from capbroker_runtime.errors import StoreError
from capbroker_schemas.refusal import Refusal

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


def page_routes() -> list[Route]:
    """The files hold no data, so they need no token. The page asks for it."""

    def route(name: str, content: bytes) -> Route:
        async def send(request: Request) -> Response:
            return Response(content, media_type=_TYPES[PurePath(name).suffix])

        return Route("/" if name == "index.html" else f"/static/{name}", send)

    static = (files(__package__) / "static").iterdir()
    return [route(file.name, file.read_bytes()) for file in static if PurePath(file.name).suffix in _TYPES]


class Console:
    """Its port opens before the Broker starts, and has no data until `show` is called."""

    def __init__(self) -> None:
        self._broker: Broker | None = None

    async def show(self, broker: Broker) -> None:
        """Never returns."""
        self._broker, self._overview = broker, Overview(broker)
        self._domains, self._refusals = Domains(broker), Refusals(broker)
        async with asyncio.TaskGroup() as following:
            following.create_task(self._refusals.follow())
            await self._overview.follow_passes()

    def data_routes(self) -> list[Route]:
        return [
            self._route("overview", lambda broker, asked: self._overview.read(Window.model_validate(asked))),
            self._route("commitments", lambda broker, asked: listing(broker, Filter.model_validate(asked))),
            self._route("commitments/{id}", lambda broker, asked: biography(broker, asked["id"])),
            self._route("domains/{name}", lambda broker, asked: self._domains.read(View.model_validate(asked))),
            self._route("domains/{name}/preview", lambda broker, asked: self._domains.preview(Trial.of(asked))),
            self._route("refusals", lambda broker, asked: self._refusals.read(Search.model_validate(asked))),
        ]

    def _route(self, path: str, read: Callable[[Broker, dict[str, Any]], Awaitable[dict[str, Any]]]) -> Route:
        async def answer(request: Request) -> Response:
            if self._broker is None:
                return PlainTextResponse("The Broker is starting\n", 503)
            try:
                found = await read(self._broker, {**request.query_params, **request.path_params})
            except ValidationError as error:
                first = error.errors()[0]
                return PlainTextResponse(f"{'.'.join(map(str, first['loc']))}: {first['msg']}\n", 400)
            except Refusal as refusal:
                return PlainTextResponse(f"{refusal.message}\n", 404)
            except StoreError:
                return PlainTextResponse("The Broker's store is failing\n", 503)
            return Response(json.encode({"now": clock.now(), **found}), media_type="application/json")

        return Route(f"/api/{path}", answer)
