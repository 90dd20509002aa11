"""Two Network Agents with different stores never go on serving one domain."""

import asyncio
from unittest.mock import patch

import pytest

from capbroker.nats.connection import CannotStart
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from tests.support.waiting import PATIENCE_S


def other(stack, domain="default"):
    return Adapter(stack.nats.url, str(stack.directory / "other.db"), {domain: DomainSettings()})


@pytest.mark.both_engines
async def test_another_store_is_refused_until_the_first_has_gone(bare):
    await bare.start_adapter()
    with pytest.raises(CannotStart, match="'default' is served by another Network Agent"):
        await other(bare).__aenter__()
    async with other(bare, "yard"):
        assert await bare.reservations() == []
    await bare.stop_adapter()
    async with other(bare):
        assert await bare.reservations() == []


async def test_of_two_that_missed_each_other_the_later_one_stops(bare):
    with patch("capbroker_runtime.claim._REPEAT_S", 0.05):
        await bare.start_adapter()
        later = other(bare)
        with patch.object(later.bus, "request", side_effect=TimeoutError), pytest.raises(CannotStart, match="another"):
            async with later:
                await asyncio.wait_for(later.watch(), PATIENCE_S)
    assert await bare.reservations() == []


async def test_an_onlooker_or_a_stray_message_stops_nobody(bare):
    await bare.raw.subscribe("qos.>")
    await bare.raw.flush()
    await bare.start_adapter()
    for body in b"", b"[]", b'{"holder": "x"}':
        await bare.raw.publish("qos.na.default.owner", body)
    assert await bare.reservations() == []
