"""Refusals, outages, restarts, and messages that are repeated, late or malformed."""

import json
import time
from unittest.mock import patch

import pytest

from tests.support.plant import HD, SD, TELEMETRY, on_virtual_time, phase
from tests.vda5050_bridge.fleet import Site, action, errand, node

PLAIN_STORY = ["submit", "commit_ack", "start", "phase", "phase", "done"]


def steps(vehicle):
    return (
        lambda: vehicle.offer("o", *errand()),
        vehicle.accept,
        vehicle.arrive,
        lambda: vehicle.act(p1="RUNNING"),
        lambda: vehicle.act(p1="FINISHED"),
        vehicle.arrive,
    )


@on_virtual_time
async def test_repeated_late_and_malformed_messages_change_nothing(plant):
    site = await Site.open(plant)
    for step in steps(site.vehicle):
        await step()
        for topic, payload in site.vehicle.sent:
            for each in payload, payload[:-9], b"", b"[]", b"\xff", b'{"orderId": "o", "nodeStates": 7}', b"[" * 9999:
                site.bridge.hear(topic, each)
            await plant.wait()
    assert await site.story() == PLAIN_STORY


@pytest.mark.parametrize("field", ["headerId", "timestamp"])
@on_virtual_time
async def test_a_late_state_of_the_last_order_is_told_by_either_its_header_or_its_time(plant, field):
    site = await Site.open(plant)
    await site.vehicle.take("old", *errand())
    topic, late = site.vehicle.sent[-1]
    await site.vehicle.take("o", *errand())
    newer = {"headerId": 99, "timestamp": "2999-01-01T00:00:00Z"}
    await site.send(topic, json.dumps(json.loads(late) | {field: newer[field]}).encode())
    assert [(each.idempotency_key, each.state) for each in await site.commitments()] == [
        ("o", "active"),
        ("old", "released"),
    ]


@on_virtual_time
async def test_a_restart_after_any_message_loses_nothing_and_doubles_nothing(plant):
    site = await Site.open(plant)
    seen = []
    for step in steps(site.vehicle):
        await step()
        await site.restart()
        await plant.wait(20)
        seen += site.in_force or [None]
    await site.send(*site.vehicle.sent[0])
    await site.vehicle.report()
    assert seen == [None, TELEMETRY, TELEMETRY, HD, TELEMETRY, None]
    assert await site.story() == PLAIN_STORY


@on_virtual_time
async def test_an_update_after_a_restart_keeps_the_actions_before_it(plant):
    site = await Site.open(plant)
    await site.vehicle.take("o", *errand())
    await site.restart()
    await site.vehicle.take("o", node("C", 40), node("D", 50, action("pick", "p2")), update=1, first=4)
    assert [each[0] for each in await site.plan()] == ["drive to B @2", "pick p1 @2", "drive to D @6", "pick p2 @6"]


@on_virtual_time
async def test_an_order_that_was_never_heard_is_followed_by_its_states(plant):
    site = await Site.open(plant)
    vehicle = site.vehicle
    await vehicle.take("o", *errand(), heard=False)
    assert [each[1] for each in await site.plan()] == [TELEMETRY, HD]
    await vehicle.arrive()
    await vehicle.act(p1="RUNNING")
    assert site.in_force == [HD]
    await vehicle.act(p1="FINISHED")
    assert site.in_force == [TELEMETRY]

    await site.stop()
    await vehicle.arrive()
    await site.start()
    await vehicle.report()
    assert (await site.only()).state == "released"


@on_virtual_time
async def test_a_vehicle_that_restarts_is_heard_and_may_use_an_orders_id_again(plant):
    site = await Site.open(plant)
    for _ in range(2):
        site.vehicle.header_id = 0
        for step in steps(site.vehicle):
            await step()
        await site.restart()
    assert [(each.idempotency_key, each.state) for each in await site.commitments()] == [
        ("o", "released"),
        ("o_n2", "released"),
    ]


@pytest.mark.parametrize("fallbacks", [[], [SD]])
@on_virtual_time
async def test_a_refused_order_gets_what_fits_now_and_the_rest_when_there_is_room(plant, fallbacks):
    site = await Site.open(plant, 15, actions={"pick": {"profile": HD, "duration_s": 20, "fallbacks": fallbacks}})
    other = await plant.run_job("other", phase(HD, 1000))
    vehicle = site.vehicle
    await vehicle.take("o", *errand())
    assert site.in_force == [TELEMETRY]
    await vehicle.arrive()
    await vehicle.act(p1="RUNNING")
    assert site.in_force == (fallbacks or [TELEMETRY])
    await other.done()
    await plant.wait(11)
    assert site.in_force == [HD]
    await vehicle.act(p1="FINISHED")
    await vehicle.arrive()
    assert [each.state for each in await site.commitments()] == ["aborted", "released"]


@on_virtual_time
async def test_a_later_action_that_cannot_be_had_does_not_cost_the_current_one(plant):
    actions = {"pick": {"profile": HD, "duration_s": 20}, "scan": {"profile": "misspelt", "duration_s": 5}}
    site = await Site.open(plant, actions=actions)
    await site.vehicle.take("o", *errand(), node("D", 50, action("scan", "s")))
    await site.vehicle.arrive()
    await site.vehicle.act(p1="RUNNING")
    assert site.in_force == [HD]
    assert any("misspelt" in each.get("reason", "") for each in plant.logged)
    assert [each["profile"] for each in plant.logged if "profile" in each] == ["misspelt"]


@on_virtual_time
async def test_a_drive_into_a_full_cell_does_not_keep_the_profile_of_the_action_before_it(plant):
    site = await Site.open(plant, 10)
    await plant.book("other", phase(HD, 1000), at=100)
    await site.vehicle.obey("pick", "i", "RUNNING")
    await site.vehicle.take("o", node("A", 0), node("B", 1e308))
    assert site.in_force == [HD]
    await site.vehicle.act(i="FINISHED")
    assert site.in_force == [TELEMETRY]


@pytest.mark.parametrize("terms", [{}, {"start_within_s": 600}])
@on_virtual_time
async def test_a_full_cell_is_asked_again_until_it_has_room(plant, terms):
    site = await Site.open(plant, 10, **terms)
    other = await plant.run_job("other", phase(HD, 1000))
    await site.vehicle.take("o", *errand())
    await site.idle(100)
    assert site.in_force == []
    assert len(await site.commitments()) < 20
    await other.done()
    await plant.wait(12)
    assert site.in_force == [TELEMETRY]
    assert [each[1] for each in await site.plan()] == [TELEMETRY, HD, TELEMETRY]


@on_virtual_time
async def test_an_order_that_ends_in_the_queue_leaves_it(plant):
    site = await Site.open(plant, 10, start_within_s=600)
    await plant.run_job("other", phase(HD, 1000))
    await site.vehicle.take("o", *errand())
    assert (await site.only()).state == "pending"
    await site.vehicle.cancel()
    assert (await site.only()).state == "aborted"


@on_virtual_time
async def test_a_commitment_that_ends_under_a_working_vehicle_is_followed_by_another(plant):
    site = await Site.open(plant)
    vehicle = site.vehicle
    for step in steps(vehicle)[:4]:
        await step()
    await plant.capacity(1)
    await site.idle(40)
    assert (await site.commitments())[0].state == "aborted"
    assert site.in_force == [TELEMETRY]
    await plant.capacity(100)
    await plant.wait(11)
    assert site.in_force == [HD]


@pytest.mark.parametrize("service", ["broker", "default"])
@on_virtual_time
async def test_what_happens_during_an_outage_is_made_up_for(plant, service):
    site = await Site.open(plant)
    await site.vehicle.take("old", node("A", 0), node("B", 10))
    plant.kill(service)
    await site.vehicle.arrive()
    for step in steps(site.vehicle)[:4]:
        await step()
    await site.idle(100)
    await plant.start(service)
    await site.idle(30)
    assert site.in_force == [HD]
    assert (await site.live()).workflow_id == "o"
    assert (await site.commitments())[-1].state == "released"


@pytest.mark.parametrize("word", ["CONNECTIONBROKEN", "CONNECTION_BROKEN", "OFFLINE", None])
@on_virtual_time
async def test_a_vehicle_that_stays_away_loses_its_commitment_until_it_is_back(plant, word):
    site = await Site.open(plant)
    vehicle = site.vehicle
    await vehicle.take("o", *errand())
    for seconds, in_force in (25, [TELEMETRY]), (32, []):
        await vehicle.publish("connection", {"connectionState": "ONLINE"})
        await vehicle.report()
        await (vehicle.publish("connection", {"connectionState": word}) if word else plant.wait(30))
        await plant.wait(seconds)
        assert site.in_force == in_force
    assert (await site.only()).reason == "the vehicle stayed away"
    await vehicle.report()
    assert site.in_force == [TELEMETRY]


@on_virtual_time
async def test_the_bridges_own_loss_of_mqtt_ends_nothing_for_five_minutes(plant):
    site = await Site.open(plant)
    await site.vehicle.take("o", *errand())
    site.bridge.note_connection(False)
    await plant.wait(300)
    assert site.in_force == [TELEMETRY]
    await plant.wait(62)
    assert site.in_force == []


@on_virtual_time
async def test_a_step_of_the_clock_makes_no_vehicle_seem_away(plant):
    site = await Site.open(plant)
    await site.vehicle.take("o", *errand())
    right = time.time
    with patch("time.time", lambda: right() + 3600):
        await plant.wait(5)
    await site.vehicle.arrive()
    assert (await site.only()).state == "active"
