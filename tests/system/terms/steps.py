"""What the tests of the terms share."""

import asyncio
import time

import pytest

from capbroker import Client

# A test with this mark calls `crash` at its most delicate moment. "default" is the adapter.
THROUGH_CRASHES = pytest.mark.parametrize("victim", [None, "broker", "default"])
TWO = ("hall", "yard")
# What "a fraction of a second" is held to.
AT_ONCE_S = 0.5


async def crash(plant, victim, down_s=1):
    if victim:
        plant.kill(victim)
        await plant.wait(down_s)
        await plant.start(victim)
        await plant.wait()


async def send(plant, key, verb, body=None):
    """The bare verb, so that the client sends no heartbeats of its own."""
    return await plant.client._caller.command(f"robot.{key}", verb, body)


async def do(plant, key, verb, body=None):
    verdict = await send(plant, key, verb, body)
    assert verdict.error is None
    return verdict.commitment


async def state(plant, key):
    return (await do(plant, key, "get")).state


async def states(plant, keys):
    return [await state(plant, key) for key in keys]


async def enqueue(plant, key, *phases, within=600, **terms):
    """Submit, and return the task that waits for the verdict."""

    async def submit():
        async with Client(timeout_s=86400) as client:
            return await client.send(f"robot.{key}", "submit", trajectory)

    trajectory = plant.trajectory(*phases, start_within_s=within, **terms)
    verdict = asyncio.ensure_future(submit())
    await plant.wait(0.2)
    return verdict


def held(plant, domain="default"):
    return {each.partition(".")[2] for each, booking in plant.agent(domain).bookings.items() if booking.schedule}


def seconds(plant, moment):
    return moment.timestamp() - plant.began


def elapsed(plant):
    return time.time() - plant.began


def about(value, within=AT_ONCE_S):
    return pytest.approx(value, abs=within)
