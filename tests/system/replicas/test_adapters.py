"""A second adapter stands by, and takes over a domain whole."""

import asyncio

from na_adapter.drivers.sim import SimDriver
from tests.support.samples import filming
from tests.support.waiting import eventually
from tests.system.replicas.fleet import lapse, shares


async def test_a_standby_does_nothing_until_it_takes_over_the_bookings_and_the_capacity(bare, fleet):
    active, standby = await fleet.add_adapter(), await fleet.add_adapter()
    await fleet.add_broker()
    results = await bare.listen("qos.net.>")
    await bare.client.set_capacity({"uplink_mbps": 40})
    workflow = await bare.client.submit(filming(), agent="robot", key="job")
    await workflow.start()
    await eventually(lambda: fleet.flows)
    assert (await shares(fleet.store, "adapter"), standby.domains) == ([0, 1], {})
    assert len(await bare.reservations()) == 1

    await fleet.stop(active)
    assert (await bare.client.send("robot.more", "submit", filming())).error.code == "network_refused"
    assert fleet.flows == {"robot.job": "video-4k"}
    assert (await bare.client.sync()).drift == 0
    await workflow.done()
    await eventually(lambda: fleet.flows == {})
    assert all(each["ok"] for each in results if ".job." in each["subject"])


async def test_a_deposed_adapter_starts_no_call_and_the_one_that_it_had_begun_is_made_good(bare, fleet):
    deposed, standby = await fleet.add_adapter(), await fleet.add_adapter()
    await fleet.add_broker()
    for key in ("begun", "later"):
        await bare.client.submit(filming(), agent="robot", key=key)
    driver, calls, answer = deposed.domains["default"].driver, [], asyncio.Event()

    async def slow_apply(session, *profiles):
        calls.append(session.commitment_id)
        await answer.wait()
        await SimDriver.apply(driver, session, *profiles)

    driver.apply = slow_apply
    await bare.client.send("robot.begun", "start")
    await eventually(lambda: calls)
    await lapse(deposed)
    await eventually(lambda: standby.domains and not deposed.ownership.reaches_store)
    answer.set()
    await bare.client.send("robot.later", "start")
    await eventually(lambda: fleet.flows == {"robot.begun": "video-4k", "robot.later": "video-4k"})
    assert calls == ["robot.begun"]
    assert (await bare.client.sync()).drift == 0
