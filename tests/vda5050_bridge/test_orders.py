"""An order's life, with the real Broker and adapter on virtual time."""

import pytest

from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, on_virtual_time
from tests.vda5050_bridge.fleet import AGENT, Site, Vehicle, action, errand, node

SEVERAL = {
    "beep": {"profile": SD, "duration_s": 30},
    "pick": {"profile": HD, "duration_s": 20},
    "scan": {"profile": FOUR_K, "duration_s": 5},
}


@pytest.mark.parametrize("version", ["2.0.0", "3.0.0"])
@on_virtual_time
async def test_an_order_is_booked_followed_paused_and_done(plant, version):
    site = await Site.open(plant, version=version, priority=3)
    vehicle = site.vehicle
    await vehicle.offer("job:1.a", *errand(), **{"maxSpeed" if version < "3" else "maximumSpeed": 2})
    booked = await site.only()
    assert (booked.commitment_id, booked.workflow_id) == (f"{AGENT}.job_3A1_2Ea", "job:1.a")
    assert (booked.state, booked.trajectory.device.ipv4, booked.trajectory.priority) == ("committed", "10.45.0.2", 3)
    plan = [("drive to B @2", TELEMETRY, 5), ("pick p1 @2", HD, 20), ("drive to C @4", TELEMETRY, 15)]
    assert await site.plan() == plan

    await vehicle.accept()
    await vehicle.arrive()
    assert site.in_force == [TELEMETRY]
    await vehicle.act(p1="INITIALIZING")
    assert site.in_force == [HD]
    await vehicle.report(paused=True)
    await vehicle.emergency_stop("MANUAL")
    await vehicle.report(paused=False)
    assert (await site.only()).paused_until
    await vehicle.emergency_stop("NONE")
    await vehicle.act(p1="FINISHED")
    assert site.in_force == [TELEMETRY]
    await vehicle.arrive()

    assert await site.story() == ["submit", "commit_ack", "start", "phase", "pause", "resume", "phase", "done"]
    assert site.in_force == []


@on_virtual_time
async def test_a_vehicle_waits_for_the_horizon_and_an_update_adapts(plant):
    site = await Site.open(plant, broker={"grace_s": 5})
    vehicle = site.vehicle
    await vehicle.take("o", node("A", 0), node("B", 10), node("C", 20, action("pick", "p1"), released=False))
    await vehicle.arrive()
    await site.idle(300)
    assert site.in_force == [TELEMETRY]
    assert (await site.live()).schedule[1].start > plant.time(200)
    assert (await site.story()).count("adapt") < 8

    await vehicle.offer("o", node("B", 10), node("D", 30, action("pick", "p2")), node("E", 35), update=1, first=2)
    vehicle.actions.clear()
    await vehicle.accept()
    assert await site.plan() == [
        ("drive to D @4", TELEMETRY, pytest.approx(20, abs=1)),
        ("pick p2 @4", HD, 20),
        ("drive to E @6", TELEMETRY, 5),
    ]


@on_virtual_time
async def test_what_the_vehicle_rejects_is_given_back(plant):
    site = await Site.open(plant)
    vehicle = site.vehicle
    await vehicle.offer("rejected", *errand())
    await site.idle(26)
    assert (await site.only()).reason == "the vehicle is not on this order"

    await vehicle.take("o", *errand())
    names = [each[0] for each in await site.plan()]
    await vehicle.offer("while-busy", *errand())
    await vehicle.offer("o", node("C", 40), node("D", 50), update=1, first=4)
    assert (await site.plan())[-1] == ("drive to D @6", TELEMETRY, 40)
    await plant.wait(6)
    await vehicle.report()
    assert [each[0] for each in await site.plan()] == names
    assert len(await site.commitments()) == 2


@on_virtual_time
async def test_of_actions_that_run_at_once_the_most_demanding_has_the_network(plant):
    site = await Site.open(plant, actions=SEVERAL)
    vehicle = site.vehicle
    together = action("beep", "b", "SOFT"), action("light", "l", "NONE"), action("scan", "s", "SOFT")
    await vehicle.take("o", node("A", 0), node("B", 10, *together, action("pick", "p")))
    assert (await site.plan())[1:] == [("scan s @2", FOUR_K, 5), ("beep b @2", SD, 25), ("pick p @2", HD, 20)]
    await vehicle.arrive()
    seen = []
    for statuses in (
        {"b": "RUNNING", "l": "RUNNING", "s": "RUNNING"},
        {"s": "FINISHED"},
        {"b": "FINISHED"},
        {"p": "RUNNING"},
        {"p": "FAILED"},
        {"l": "FINISHED"},
    ):
        await vehicle.act(**statuses)
        seen += site.in_force or [None]
    assert seen == [FOUR_K, SD, HD, HD, TELEMETRY, None]
    assert (await site.only()).state == "released"


@on_virtual_time
async def test_an_edges_action_lasts_as_long_as_the_edge(plant):
    site = await Site.open(plant, actions=SEVERAL)
    vehicle = site.vehicle
    await vehicle.take(
        "o", node("A", 0), node("B", 10), node("C", 50) | {"on_edge": [action("scan", "s")]}, node("D", 60)
    )
    assert await site.plan() == [
        ("drive to B @2", TELEMETRY, 10),
        ("scan s @3", FOUR_K, 40),
        ("drive to D @6", TELEMETRY, 10),
    ]
    await vehicle.arrive()
    await vehicle.act(s="RUNNING")
    assert site.in_force == [FOUR_K]
    vehicle.actions["s"]["actionStatus"] = "FINISHED"
    await vehicle.arrive()
    await vehicle.arrive()
    assert await site.story() == ["submit", "commit_ack", "start", "phase", "phase", "done"]


@pytest.mark.parametrize("version", ["2.1.0", "3.0.0"])
@on_virtual_time
async def test_an_instant_action_gets_its_profile_with_an_order_or_without(plant, version):
    site = await Site.open(plant, version=version, actions=SEVERAL)
    vehicle = site.vehicle
    await vehicle.obey("scan", "i1", "RUNNING")
    assert site.in_force == [FOUR_K]
    await vehicle.act(i1="FINISHED")
    await vehicle.take("o", node("A", 0), node("B", 10))
    await vehicle.obey("scan", "i2", "RUNNING")
    assert site.in_force == [FOUR_K]
    await vehicle.act(i2="FINISHED")
    assert site.in_force == [TELEMETRY]
    await vehicle.obey("startCharging", "i3", "RUNNING")
    await vehicle.arrive()
    assert [each.state for each in await site.commitments()] == ["released", "released"]


@on_virtual_time
async def test_a_vehicle_that_is_faster_than_its_states_skips_phases(plant):
    site = await Site.open(plant)
    vehicle = site.vehicle
    await vehicle.take("o", *errand(), node("D", 50, action("pick", "p2")))
    vehicle.actions["p1"]["actionStatus"] = "FINISHED"
    await vehicle.arrive()
    assert await site.plan() == [("drive to D @6", TELEMETRY, 40), ("pick p2 @6", HD, 20)]
    await vehicle.take("next", *errand())
    assert [(each.workflow_id, each.state) for each in await site.commitments()] == [
        ("next", "active"),
        ("o", "released"),
    ]


@pytest.mark.parametrize("version", ["2.1.0", "3.0.0"])
@on_virtual_time
async def test_a_cancelled_order_is_aborted_and_its_cancel_does_not_end_the_next(plant, version):
    site = await Site.open(plant, version=version)
    vehicle = site.vehicle
    await vehicle.take("1", *errand())
    await vehicle.cancel()
    assert site.in_force == []
    await vehicle.take("2", node("A", 0), node("B", 10))
    await vehicle.arrive()
    await vehicle.take("3", *errand())
    vehicle.nodes, vehicle.actions = [], {}
    await vehicle.report(operatingMode="MANUAL")
    reasons = [each.reason for each in await site.commitments()]
    assert reasons == ["the order was cancelled", "done", "the vehicle dropped the order before its end"]


@on_virtual_time
async def test_an_order_of_more_phases_than_a_trajectory_holds_is_followed_to_its_end(plant, monkeypatch):
    monkeypatch.setattr("vda5050_bridge.rules.reconcile.MAX_PHASES", 6)
    monkeypatch.setattr("broker.rules.adapting.MAX_PHASES", 6)
    site = await Site.open(plant)
    vehicle, long = site.vehicle, "ü/ \n" * 80
    picks = [f"{long}{index}" for index in range(6)]
    await vehicle.take(long, node("A", 0), *(node(long, 10, action("pick", each)) for each in picks), node("Z", 20))
    for each in picks:
        await vehicle.arrive()
        await vehicle.act(**{each: "RUNNING"})
        assert site.in_force == [HD]
        await vehicle.act(**{each: "FINISHED"})
        assert site.in_force == [TELEMETRY]
    await vehicle.arrive()
    assert (await site.only()).state == "released"


@on_virtual_time
async def test_a_name_is_a_manufacturer_and_a_serial_number_or_a_serial_number_alone(plant):
    site = await Site.open(plant)
    await Vehicle(site.send, "ACME/KIT.0001").take("by-serial", *errand())
    for stranger in "OTHER/KIT.0001", "KIT/0002":
        await Vehicle(site.send, stranger).take("unknown", *errand())
    assert (await site.only()).workflow_id == "by-serial"
