"""With a Network Agent that knows only the released protocol, each term works or is refused with the reason."""

import time

import pytest

from capbroker import Code, Refusal
from tests.support.samples import filming, iso
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually
from tests.system.test_example_network_agent import running


@pytest.fixture(params=["third party", "example"])
async def yard(bare, request):
    """Gives the profile that the agent holds for each commitment."""

    async def held():
        page = await bare.ask("qos.na.yard.reservations", {"after": None})
        return {each["commitment_id"]: each.get("profile") for each in page["reservations"]}

    await bare.start_broker()
    if request.param == "example":
        async with running(bare):
            yield held
    else:
        await ThirdParty(bare, "yard").start()
        yield held


async def submit(bare, **terms):
    return await bare.client.submit(filming(domain="yard", recovery="auto", **terms), agent="robot", key="job")


async def test_what_needs_the_allotment_is_refused_by_name(bare, yard):
    for term, value in ("elastic", True), ("preempt", True), ("start_within_s", 60):
        with pytest.raises(Refusal, match=f"{term}: the Network Agent of domain 'yard' does not support") as refused:
            await submit(bare, **{term: value})
        assert refused.value.code is Code.INVALID_REQUEST
    assert await yard() == {}


async def test_amend_pause_and_resume_work(bare, yard):
    job = await submit(bare, start_at=iso(time.time() + 3600))
    await job.amend(phases=[{"name": "film", "profile": "video-hd", "duration_s": 60}])
    await job.start()
    await job.applied()
    assert (await job.pause()).paused_until
    assert await yard() == {"robot.job": "video-hd"}
    assert (await job.resume()).paused_until is None
    await job.applied()
    assert (await bare.client.sync()).drift == 0


async def test_silence_ends_a_job_with_a_heartbeat_and_releases_it(bare, yard):
    await submit(bare, heartbeat_s=0.5)
    assert (await bare.ask("qos.api.robot.job.start"))["ok"]
    assert "heartbeat_s" in (await bare.event("robot.job", "timeout"))["commitment"]["reason"]

    async def is_released():
        return await yard() == {}

    await eventually(is_released)


async def test_a_workflow_has_its_own_recovery_time(bare, yard):
    job = await submit(bare, recovery_timeout_s=900)
    await job.start()
    await job.applied()
    lost_at = time.time()
    await bare.ask("qos.net.robot.job.yard.cap_change", {"kind": "degraded", "supportable": {"film": []}})
    assert (await job.until(lambda commitment: commitment.deadline)).deadline.timestamp() >= lost_at + 900
