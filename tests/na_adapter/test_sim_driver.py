"""The simulated network's delays, read from what it asks the clock for and not from a stopwatch."""

import asyncio

import pytest

from na_adapter.drivers import sim
from na_adapter.rules.session import Session
from na_adapter.settings import SimSettings
from tests.support.samples import inspection


@pytest.fixture
async def delays(monkeypatch):
    asked, clock = [], [1000.0]

    class Clock:
        time = staticmethod(lambda: clock[0])
        get_running_loop = staticmethod(lambda: Clock)

        @staticmethod
        async def sleep(seconds):
            asked.append(seconds)
            clock[0] += seconds
            await asyncio.sleep(0)

    monkeypatch.setattr(sim, "asyncio", Clock)
    return asked


def kinds(delays):
    return ["cold" if 2.18 <= each <= 2.31 else "warm" if 0.062 <= each <= 0.214 else each for each in delays]


async def test_a_profile_is_cold_once(delays):
    driver, session = sim.SimDriver(SimSettings(), host=None), Session("robot.job")
    for profile in ("video-hd", "video-hd", "video-sd"):
        await driver.apply(session, profile, [])
    assert driver.flows.get("robot.job") == "video-sd"
    await driver.remove(session)
    assert (kinds(delays), driver.flows.get("robot.job")) == (["cold", "warm", "cold", "warm"], None)


async def test_no_phase_change_or_fallback_pays_the_cold_delay_even_after_a_restart(bare, delays):
    await bare.start_adapter(sim={"latency": "measured"})
    await bare.start_broker()
    job = await bare.client.submit(inspection(), agent="robot", key="job")
    await job.start()
    await job.applied()
    await bare.stop_adapter()
    await bare.start_adapter(sim={"latency": "measured"})
    assert bare.flows == {"robot.job": "telemetry"}
    await job.phase("inspect")
    await job.applied()
    await job.adapt({"inspect": "video-hd"})
    assert kinds(delays) == ["cold", "warm", "warm", "warm"]
