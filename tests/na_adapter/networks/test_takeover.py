"""A standby takes over a domain on a real network, and what its predecessor left under way does no lasting harm."""

import asyncio
from contextlib import AsyncExitStack, aclosing
from unittest.mock import Mock, PropertyMock, patch

import pytest

from capbroker.nats.connection import CannotStart
from na_adapter.api_settings import ApiSettings
from na_adapter.rules.session import Unavailable
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from na_adapter.transport.api import Api
from tests.na_adapter.networks.rig import DEVICE, QOD
from tests.na_adapter.networks.standins.server import Server, reply
from tests.support.jobs import running_on
from tests.support.postgres import fetch
from tests.support.samples import filming, inspection
from tests.support.waiting import eventually


@pytest.fixture
def engine():
    return "postgres"


def replica(rig, **table):
    settings = DomainSettings.model_validate(rig.settings | {rig.driver: rig.settings[rig.driver] | table})
    return Adapter(rig.stack.nats.url, rig.stack.postgres_url, {"default": settings})


@pytest.fixture
async def standby(rig):
    """Starts one. Both have the same callback port, as two on one machine would."""
    async with AsyncExitStack() as running:
        yield lambda **table: running.enter_async_context(replica(rig, **table))


async def take_over(rig, successor, owner=None):
    """The lease passes to the other adapter while its owner is none the wiser, as after a freeze."""
    other = "SELECT member FROM capbroker_adapter.members WHERE member <> owner"
    owner = owner or rig.stack.adapter
    await fetch(rig.stack.postgres_url, f"UPDATE capbroker_adapter.leases SET epoch = epoch + 1, owner = ({other})")
    await eventually(lambda: any(term.has_begun.is_set() for term in successor.ownership.terms) and not owner.domains)


def has_looked_up(adapter):
    """A term's first look-up is due at once. Only when it is over is the next one planned, minutes ahead."""
    timer = adapter.domains["default"]._dispatcher.watch._timers.get("robot.job")
    return timer and timer.when() > asyncio.get_running_loop().time() + 60


@pytest.mark.parametrize("kind", ["qod", "pcf", "open5gs", "nef"])
async def test_a_standby_carries_on_with_the_session_and_its_callbacks_and_hands_it_back(rig, standby):
    await rig.start(poll_s=600)
    job = await rig.run(inspection(recovery="auto"))
    await take_over(rig, successor := await standby())
    await job.phase("inspect")
    await job.applied()
    await rig.holds("video-4k")

    await take_over(rig, rig.stack.adapter, successor)
    await rig.hears_callbacks()
    # A look-up that overtook the callback would find the session vanished, and have it repaired on the same profile.
    await eventually(lambda: has_looked_up(rig.stack.adapter))
    await rig.network.terminate()
    await job.until(running_on("video-hd"))
    await rig.holds("video-hd")
    await rig.finish(job)
    await rig.holds()


@pytest.mark.parametrize("kind", ["nef"])
async def test_a_standby_that_lacks_a_secret_says_so_before_it_is_needed(rig):
    await rig.start()
    with pytest.raises(CannotStart, match="domain 'default': token"):
        await replica(rig, token={"env": "NO_SUCH_TOKEN"}).__aenter__()


@pytest.mark.parametrize(("kind", "has_ended"), [("qod", True), ("pcf", True), ("nef", True), ("nef", False)])
async def test_a_create_that_lands_long_after_the_takeover_is_removed(rig, standby, has_ended):
    if rig.kind != "pcf":  # These can be searched, and need no callback.
        rig.network.may_call = ()
    await rig.start(timeout_s=120)
    successor, job, late = await standby(timeout_s=1), await rig.submit(), rig.network.hold("create", work="after")
    await job.start()
    await late.reached.wait()
    await take_over(rig, successor)
    await job.applied()
    if has_ended:
        await rig.finish(job)
    await rig.hears_callbacks()
    late.gate.set()
    await late.done.wait()
    await rig.holds(*[] if has_ended else ["video-4k"])


@pytest.mark.parametrize("kind", ["pcf", "nef"])
async def test_a_switch_that_lands_after_the_successors_is_put_right(rig, standby):
    await rig.start(timeout_s=120)
    successor, job = await standby(), await rig.run(inspection())
    late = rig.network.hold("change", work="after")
    await job.phase("inspect")
    await late.reached.wait()
    await take_over(rig, successor)
    await job.phase("report")
    await job.applied()
    late.gate.set()
    await late.done.wait()
    assert rig.network.in_force(DEVICE) == ["video-4k"]

    async def findings():
        return (await rig.stack.ask("qos.admin.sync"))["findings"]

    assert [each["action"] for each in await eventually(findings)] == ["resent"]
    await rig.holds("video-sd")


@pytest.mark.parametrize("kind", ["qod", "nef"])
async def test_a_delete_that_lands_late_spares_the_next_jobs_session(rig, standby):
    await rig.start(timeout_s=120)
    successor, job, late = await standby(), await rig.run(), rig.network.hold("delete", work="after")
    await job.done()
    await late.reached.wait()
    await take_over(rig, successor)
    await rig.run(filming(), "next")
    late.gate.set()
    await late.done.wait()
    await rig.holds("video-4k")


@pytest.mark.parametrize("kind", ["qod", "pcf", "nef"])
@pytest.mark.parametrize("engine", ["sqlite"])  # Where nothing ends the term, so that only the check can stop a call.
async def test_an_adapter_that_is_unsure_of_its_term_sends_no_retry_look_up_or_keep_alive(rig, logs):
    await rig.start(**{"duration_s": 1} if rig.kind in QOD else {})
    await rig.run(filming(device={"ipv4": "10.45.0.3"}), "polled")
    job, throttled = await rig.submit(), rig.network.hold("create", work=None)
    throttled.answer = reply(429, {"code": "TOO_MANY_REQUESTS"})
    await job.start()
    await throttled.reached.wait()

    def held_back(event):
        return [each for each in logs if each["event"] == event and "no longer own" in each["reason"]]

    with patch.object(type(rig.stack.adapter.ownership.terms[0]), "is_held", PropertyMock(return_value=False)):
        await eventually(lambda: held_back("cannot look up a session"))
        sent = len(rig.network.calls)
        throttled.gate.set()
        await eventually(lambda: held_back("unavailable") and held_back("cannot look up a session")[3:])
        assert rig.network.calls[sent:] == []


@pytest.mark.parametrize("http2", [False, True])
async def test_a_term_that_ends_while_connecting_sends_nothing(http2):
    guard = Mock(side_effect=[None, Unavailable("deposed"), None, None])
    async with Server() as server, aclosing(Api(ApiSettings(url=server.url), "", http2=http2, guard=guard)) as api:
        with pytest.raises(Unavailable, match="deposed"):
            await api.call("POST", "/first")
        await api.call("POST", "/second")
    assert [call.path for call in server.calls] == ["/second"]
