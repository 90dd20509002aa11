"""The real services in the test's own process, on a real nats-server and real stores."""

import asyncio
import json

from broker.model.settings import BrokerSettings
from broker.service import Broker
from capbroker import Client
from capbroker.nats.connection import connect
from capbroker_cli.hosting.nats_server import NatsServer
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from tests.support.waiting import PATIENCE_S, eventually


class Stack:
    """Starts with NATS, a `Client` and a raw connection. A test starts and stops the services that it needs."""

    def __init__(self, directory, postgres_url=None):
        self.postgres_url = postgres_url
        self.directory = directory
        self.nats = NatsServer(directory / "nats")
        self.broker = self.adapter = None

    async def __aenter__(self):
        await self.nats.start()
        self.client = await Client(self.nats.url).__aenter__()
        self.raw = await connect(self.nats.url, "test")
        self.heard = await self.listen("qos.evt.>")
        return self

    async def __aexit__(self, *error):
        try:
            await self.client.__aexit__()
            await self.raw.close()
            await self.stop_broker()
            await self.stop_adapter()
        finally:
            await self.nats.stop()

    def store(self, service):
        return self.postgres_url or str(self.directory / f"{service}.db")

    async def start_broker(self, **settings):
        broker = Broker(self.nats.url, self.store("broker"), BrokerSettings(**settings), ["default"])
        self.broker = await broker.__aenter__()

    async def start_adapter(self, **settings):
        """Serves the domain `default`, with no network delay unless `sim` says otherwise."""
        domains = {"default": DomainSettings.model_validate({"sim": {"latency": "none"}} | settings)}
        self.adapter = await Adapter(self.nats.url, self.store("adapter"), domains).__aenter__()

    async def stop_broker(self):
        broker, self.broker = self.broker, None
        await _stop(broker)

    async def stop_adapter(self):
        adapter, self.adapter = self.adapter, None
        await _stop(adapter)

    @property
    def flows(self):
        """What the simulated network holds: a profile for each commitment ID."""
        return self.adapter.domains["default"].driver.flows

    async def ask(self, subject, body=b"", headers=None):
        """A plain request, as `nats request` and `nats pub -J` make it."""
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        return json.loads((await self.raw.request(subject, body, PATIENCE_S, headers=headers)).data)

    async def listen(self, subject):
        """A list that grows by each message's body, with its subject added."""
        heard = []

        async def receive(message):
            heard.append(json.loads(message.data) | {"subject": message.subject})

        await self.raw.subscribe(subject, cb=receive)
        await self.raw.flush()
        return heard

    async def event(self, commitment_id, event_type):
        """Wait for the first event of that type."""
        subject = f"qos.evt.{commitment_id}.{event_type}"
        return await eventually(lambda: next((each for each in self.heard if each["subject"] == subject), None))

    async def reservations(self):
        return (await self.ask("qos.na.default.reservations"))["reservations"]


async def _stop(service):
    """A task that has failed in the background fails the test."""
    if service:
        failure = asyncio.ensure_future(service.watch())
        await service.__aexit__()
        if not failure.cancel():
            failure.result()
