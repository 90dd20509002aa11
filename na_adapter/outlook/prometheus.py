"""Readings from the instant queries of Prometheus's HTTP API."""

import asyncio

from na_adapter.rules.session import Refused, Unavailable
from na_adapter.settings import PrometheusSettings
from na_adapter.transport.api import Api
from na_adapter.transport.connections import Guard
from na_adapter.transport.documents import member, number, objects, text


class Prometheus:
    def __init__(self, settings: PrometheusSettings, guard: Guard = lambda: None) -> None:
        self._queries = settings.queries
        self.api = Api(settings, "", http2=False, guard=guard)

    async def read(self) -> dict[str, float | str]:
        """For each resource its reading, or the reason why it has none."""

        async def attempt(query: str) -> float | str:
            try:
                return await self._ask(query)
            except (Refused, Unavailable) as error:
                return str(error)

        return dict(zip(self._queries, await asyncio.gather(*map(attempt, self._queries.values())), strict=True))

    async def check(self) -> str:
        readings = await self.read()
        if faults := [f"{resource}: {each}" for resource, each in readings.items() if isinstance(each, str)]:
            raise Refused("; ".join(faults))
        return ", ".join(f"{resource} reads {each:g}" for resource, each in readings.items())

    async def _ask(self, query: str) -> float:
        answer = await self.api.call("GET", "/api/v1/query", query={"query": query})
        body, quotable = answer.body, self.api.quotable
        if text(body, "status") == "error":
            raise Refused(f"Prometheus answered {answer.status}: {quotable(text(body, 'error'))}")
        if not answer.ok or text(body, "status") != "success":
            setting = "credentials" if answer.status in (401, 403) else "url"
            raise Refused(f"the answer ({answer.status}) is not the result of a query; check the {setting}")
        if warnings := member(body, "warnings"):  # As when a remote store did not answer.
            raise Refused(f"the result may be partial: {quotable(str(warnings))}")

        kind, sample = text(body, "data", "resultType"), member(body, "data", "result")
        if kind == "vector":
            series = objects(body, "data", "result")
            if not series:
                raise Refused("the query finds no series; check its names and labels, and that its target is up")
            if len(series) > 1:
                raise Refused(f"the query finds {len(series)} series; make them one with labels, min() or sum()")
            sample = series[0].get("value")
        elif kind != "scalar":
            raise Refused(f"the query gives a {quotable(kind)}, not one number")
        value = sample[1] if isinstance(sample, list) and len(sample) == 2 else None
        if (reading := number(value)) is None:
            raise Refused(f"the query gives {quotable(str(value))}, which is no amount")
        return abs(reading)  # Prometheus has a -0.
