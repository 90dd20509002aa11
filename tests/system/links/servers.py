"""NATS servers with settings of a test's own, and the services on any URL."""

import json
from contextlib import asynccontextmanager

from broker.model.settings import BrokerSettings
from broker.service import Broker
from capbroker_cli.hosting.nats_server import NatsServer
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from tests.support.samples import inspection

ROOMY = {"capacity": {"uplink_mbps": 1e6, "downlink_mbps": 1e6}, "sim": {"latency": "none"}}


def nats_with(directory, name="nats", **settings):
    (config := directory / f"{name}.conf").write_text(json.dumps(settings, indent=2))
    return NatsServer(directory / name, config=config)


def broker_on(url, directory, name="broker.db", **settings):
    return Broker(url, str(directory / name), BrokerSettings(**settings), ["default"])


def adapter_on(url, directory, name="adapter.db", **options):
    return Adapter(url, str(directory / name), {"default": DomainSettings.model_validate(ROOMY)}, **options)


@asynccontextmanager
async def services_on(url, directory, **settings):
    async with broker_on(url, directory, **settings) as broker, adapter_on(url, directory) as adapter:
        yield broker, adapter
        assert not broker.tasks.has_failed
        assert not adapter.tasks.has_failed


async def runs_a_job(client, key="job"):
    job = await client.submit(inspection(), agent="robot", key=key)
    await job.start()
    await job.applied()
    await job.done()
