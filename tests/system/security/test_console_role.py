"""The console reads through the Broker's connection, so that role must allow its questions, and no change."""

import asyncio

import pytest

from capbroker.nats.connection import Denied
from capbroker_cli.commands.holders import read_holders
from capbroker_cli.console.domain import Domains, Trial, View
from capbroker_cli.console.refusals import Refusals, Search
from capbroker_schemas import subjects
from tests.support.jobs import started
from tests.support.samples import filming
from tests.support.waiting import PATIENCE_S, eventually


async def test_the_console_and_the_operator_may_ask_and_the_broker_may_change_no_capacity(site):
    await started(site.client, filming())
    await site.client.send("robot.unknown", "start")
    domains, refusals = Domains(site.broker), Refusals(site.broker)
    assert [each["id"] for each in (await domains.read(View(name="default")))["holders"]] == ["robot.job"]
    assert (await domains.preview(Trial(name="default", amounts={"uplink_mbps": 1})))["total"] == 1
    assert len((await read_holders(site.client, "default", None, lambda *holder: True)).holders) == 1

    async def has_read_the_stream():
        return (await refusals.read(Search()))["total"]

    following = asyncio.create_task(refusals.follow())
    try:
        await eventually(has_read_the_stream)
    finally:
        following.cancel()
        await asyncio.wait([following])
    assert site.denials == []
    with pytest.raises(Denied):
        await site.broker.bus.request(subjects.capacity("default"), b'{"uplink_mbps": 1}', PATIENCE_S)
