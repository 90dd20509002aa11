"""Forecasts shape the envelope. The network here is the simulated one: the source does not depend on the driver."""

import time
from contextlib import suppress

import pytest

from capbroker import Code, Refusal
from tests.na_adapter.networks.specs import check_calls
from tests.na_adapter.networks.standins.nwdaf import Nwdaf
from tests.na_adapter.networks.standins.server import reply
from tests.support.jobs import running_on
from tests.support.samples import PROFILES, filming, iso
from tests.support.waiting import eventually


@pytest.fixture
async def nwdaf(bare):
    async with Nwdaf() as nwdaf:
        yield nwdaf
        await bare.stop_adapter()
    check_calls(nwdaf)


async def start(stack, nwdaf, **settings):
    area = {"plmn": "001-01", "tacs": ["000001"], "cells": ["00000001A"]}
    await stack.start_adapter(nwdaf={"url": nwdaf.url, "poll_s": 0.3, **area, **settings})
    await stack.start_broker()


async def listing(stack, profiles):
    """Wait for an envelope that lists just these for now."""

    async def found():
        with suppress(Refusal):
            envelope = (await stack.client.envelope()).model_dump()
            return set(envelope["segments"][0]["profiles"]) == set(profiles) and envelope

    return await eventually(found)


async def test_a_profile_of_compute_alone_needs_no_forecast(bare, nwdaf):
    profiles = {"video-4k": {"uplink_mbps": 30}, "analyse": {"gpu": 1}}
    area = {"url": f"{nwdaf.url}/elsewhere", "plmn": "001-01", "tacs": ["000001"]}
    domain = {"driver": "pcf", "pcf": {"url": nwdaf.url}, "capacity": {"uplink_mbps": 100, "gpu": 1}}
    domain["compute"] = ["gpu"]
    await bare.start_adapter(**domain, profiles=profiles, nwdaf=area)
    await bare.start_broker()
    await listing(bare, ["analyse"])
    nwdaf.calls.clear()  # They went to a wrong path on purpose.


async def is_admitted(stack, key, **changes):
    try:
        await (await stack.client.submit(filming(**changes), agent="robot", key=key)).abort()
    except Refusal as refusal:
        if refusal.code is not Code.NOT_SUPPORTABLE:
            raise
        return False
    return True


async def test_likely_trouble_is_a_gap_and_unlikely_trouble_lowers_the_confidence(bare, nwdaf):
    now = time.time()
    nwdaf.crossings["video-4k"] = [(now + 3600, now + 4000, 80), (now + 7200, now + 8000, 30)]
    await start(bare, nwdaf)
    segments = (await listing(bare, PROFILES))["segments"]
    assert [each["profiles"].get("video-4k", {}).get("confidence") for each in segments] == [0.9, None, 0.9, 0.7, 0.9]
    assert {each["profiles"]["video-hd"]["confidence"] for each in segments} == {0.9}

    assert await is_admitted(bare, "now", min_confidence=0.9)
    assert not await is_admitted(bare, "too-sure", min_confidence=0.95)
    assert not await is_admitted(bare, "in-the-gap", start_at=iso(now + 3500))
    assert await is_admitted(bare, "in-doubt", start_at=iso(now + 7100), min_confidence=0.7)
    assert not await is_admitted(bare, "too-much-doubt", start_at=iso(now + 7100), min_confidence=0.8)


async def test_a_new_forecast_reaches_a_running_workflow(bare, nwdaf):
    await start(bare, nwdaf)
    await listing(bare, PROFILES)
    job = await bare.client.submit(filming(recovery="auto"), agent="robot", key="job")
    await job.start()
    await job.applied()
    begins = time.time() + 200
    nwdaf.crossings["video-4k"] = [(begins, begins + 700, 90)]
    warned = await job.until(lambda commitment: commitment.at_risk)
    assert (warned.at_risk.from_.timestamp(), bare.flows) == (pytest.approx(begins, abs=1), {"robot.job": "video-4k"})
    nwdaf.crossings["video-4k"] = [(time.time() + 1, begins, 90)]
    await job.until(running_on("video-hd"))
    assert bare.flows == {"robot.job": "video-hd"}


async def test_no_data_is_not_supportable(bare, nwdaf):
    del nwdaf.crossings["video-4k"]
    await start(bare, nwdaf)
    await listing(bare, PROFILES[:3])
    assert not await is_admitted(bare, "job")


@pytest.mark.parametrize(
    "answer",
    [
        {"timeStampGen": iso(0), "nfLoadLevelInfos": [{"nfType": "UPF"}]},
        {"qosSustainInfos": [], "nwPerfs": [{"nwPerfType": "NUM_OF_UE"}]},
        {"status": "ok"},
        {"suppFeat": "1"},
    ],
)
async def test_an_answer_that_is_no_forecast_is_unknown(bare, nwdaf, answer):
    await start(bare, nwdaf)
    await listing(bare, PROFILES)
    nwdaf.broken["read"] = reply(200, answer)
    await listing(bare, ())


async def test_no_data_can_be_listed_with_no_confidence(bare, nwdaf):
    nwdaf.crossings.clear()
    await start(bare, nwdaf, unknown="list")
    await listing(bare, PROFILES)
    assert await is_admitted(bare, "careless")
    assert not await is_admitted(bare, "careful", min_confidence=0.01)


async def test_a_forecast_outlasts_a_failure_but_not_its_expiry(bare, nwdaf):
    await start(bare, nwdaf)
    await listing(bare, PROFILES)
    envelopes = await bare.listen("qos.envelope.default")
    nwdaf.refuse("read", reply(500), times=4)
    nwdaf.refuse("read", reply(200, {"qosSustainInfos": "none"}), times=4)
    seen = nwdaf.count("read")
    await eventually(lambda: nwdaf.count("read") >= seen + 16)
    assert {len(each["segments"][0]["profiles"]) for each in envelopes} <= {4}

    nwdaf.life_s, seen = 3, nwdaf.count("read")
    await eventually(lambda: nwdaf.count("read") >= seen + 16)  # Each profile has a forecast of its own.
    await eventually(lambda: any(each["valid_until"] < iso(time.time() + 3) for each in envelopes))
    nwdaf.refuse("read", reply(500), times=10_000)
    await listing(bare, ())


async def test_a_silent_nwdaf_delays_neither_the_start_nor_an_honest_envelope(bare, nwdaf):
    envelopes = await bare.listen("qos.envelope.default")
    held = nwdaf.hold("read")
    await start(bare, nwdaf, timeout_s=120)
    assert envelopes == []
    held.gate.set()
    await listing(bare, PROFILES)
