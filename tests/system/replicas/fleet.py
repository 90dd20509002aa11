"""Any number of Brokers and adapters in the test's own process, on one NATS and one PostgreSQL database."""

import asyncio
from itertools import count

from broker.model.settings import BrokerSettings
from broker.service import Broker
from capbroker_runtime.bus.streams import PARTITIONS, partition_of
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from tests.support.postgres import fetch
from tests.support.stack import _stop
from tests.support.waiting import eventually

ROOMY = {"capacity": {"uplink_mbps": 10_000, "downlink_mbps": 10_000}, "sim": {"latency": "none"}}


def in_every_partition(name="job"):
    """Sixteen commitment IDs, in the order of their partitions."""
    found, numbers = {}, count()
    while len(found) < PARTITIONS:
        found.setdefault(partition_of(each := f"robot.{name}-{next(numbers)}"), each)
    return [found[partition] for partition in range(PARTITIONS)]


async def everywhere(client, verb, body=None, name="job"):
    """The verb for a commitment in each partition, all at once. Returns the verdicts, which are all good."""
    verdicts = await asyncio.gather(*(client.send(each, verb, body) for each in in_every_partition(name)))
    assert [verdict.error for verdict in verdicts] == 16 * [None]
    return verdicts


def partitions_of(broker):
    """Those that it is at work on."""
    terms = [term for term in broker.ownership.terms if term.is_held and term.has_begun.is_set()]
    return {int(name) for term in terms for name in term.names}


async def shares(store, service="broker"):
    """How many leases each live member has, by the database's word."""
    sql = f"""SELECT count(name) FROM capbroker_{service}.members LEFT JOIN capbroker_{service}.leases ON owner = member
        WHERE until > clock_timestamp() GROUP BY member ORDER BY 1"""
    return [row[0] for row in await fetch(store, sql)]


async def lapse(service):
    """Its connection to NATS stays, but it renews its leases no more, and so they run out."""
    await service.ownership._tasks.stop()


class Fleet:
    def __init__(self, nats_url, store):
        self.nats_url = nats_url
        self.store = store
        self.brokers = []
        self.adapters = []

    async def __aenter__(self):
        return self

    async def __aexit__(self, *error):
        for service in [*self.brokers, *self.adapters]:
            await self.stop(service)

    async def add_broker(self, **settings):
        """Returns once the Brokers have evened out their shares."""
        broker = Broker(self.nats_url, self.store, BrokerSettings(**settings), ["default"])
        self.brokers.append(await broker.__aenter__())
        await self.settled()
        return broker

    async def add_adapter(self, **settings):
        domains = {"default": DomainSettings.model_validate(ROOMY | settings)}
        adapter = await Adapter(self.nats_url, self.store, domains).__aenter__()
        self.adapters.append(adapter)
        return adapter

    async def stop(self, service):
        (self.brokers if service in self.brokers else self.adapters).remove(service)
        await _stop(service)

    async def settled(self):
        def is_even():
            sizes = [len(partitions_of(each)) for each in self.brokers]
            return sum(sizes) == PARTITIONS and max(sizes) - min(sizes) <= 1

        await eventually(is_even)

    @property
    def flows(self):
        """What the simulated network of the active adapter holds."""
        domains = [each.domains["default"] for each in self.adapters if each.domains and each.ownership.reaches_store]
        return domains[0].driver.flows if len(domains) == 1 and hasattr(domains[0], "driver") else None
