"""The test stack on the NATS configuration that is shipped, with each party in its role."""

import json
import shutil
from contextlib import AsyncExitStack, redirect_stdout
from secrets import token_hex

from capbroker import Client
from capbroker.nats.connection import connect
from capbroker_cli.commands.enroll import enroll
from capbroker_cli.hosting.nats_server import NatsServer
from tests.support.samples import ROOT
from tests.support.stack import Stack

ROLES = ("broker", "adapter", "operator")


class Site(Stack):
    """`client`, `raw` and `heard` are the operator's."""

    def __init__(self, directory, monkeypatch):
        super().__init__(directory)
        self.config = shutil.copytree(ROOT / "deploy/nats", directory / "conf")
        self.nats = NatsServer(directory / "nats", config=self.config / "server.conf")
        self.passwords = {role: f"p{token_hex(16)}" for role in ROLES}
        self._monkeypatch = monkeypatch
        self._opened = AsyncExitStack()
        for role, password in self.passwords.items():
            monkeypatch.setenv(f"{role.upper()}_PASSWORD", password)
        self.enroll("robot")
        self.enroll("other")
        self.be("operator")

    async def __aexit__(self, *error):
        await self._opened.aclose()
        await super().__aexit__(*error)

    def enroll(self, agent):
        with (self.config / "agents.conf").open("a") as agents, redirect_stdout(agents):
            enroll(agent, self.directory)

    def be(self, role):
        self._monkeypatch.setenv("NATS_USER", role)
        self._monkeypatch.setenv("NATS_PASSWORD", self.passwords[role])

    async def start_broker(self, **settings):
        self.be("broker")
        await super().start_broker(**settings)
        self.be("operator")

    async def start_adapter(self, **settings):
        self.be("adapter")
        await super().start_adapter(**settings)
        self.be("operator")

    async def client_of(self, who, **options):
        return await self._opened.enter_async_context(Client(context=self._context(who), **options))

    async def connection_of(self, who):
        connection = await connect(None, who, context=self._context(who))
        self._opened.push_async_callback(connection.close)
        return connection

    async def stored(self):
        """How many messages each stream has taken so far."""
        streams = await self.raw.jetstream().streams_info()
        return {stream.config.name: stream.state.last_seq for stream in streams}

    @property
    def denials(self):
        log = (self.nats.directory / "nats-server.log").read_text()
        return [line for line in log.splitlines() if "Violation" in line]

    def _context(self, who):
        key = {"nkey": str(self.directory / f"{who}.nk")}
        login = {"user": who, "password": self.passwords[who]} if who in ROLES else key
        path = self.directory / f"{who}.json"
        path.write_text(json.dumps({"url": self.nats.url} | login))
        return str(path)
