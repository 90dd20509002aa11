"""How long a commitment lives: `recovery_timeout_s`, `heartbeat_s` and `alive`, `pause` and `resume`."""

import pytest

from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, on_virtual_time, phase
from tests.system.terms.steps import THROUGH_CRASHES, TWO, about, crash, do, elapsed, seconds, send, state

FILM = phase(FOUR_K, 100)


async def run(plant, *phases, **terms):
    await do(plant, "a", "submit", plant.trajectory(*phases, **terms))
    await do(plant, "a", "start")
    await plant.wait(0.1)


async def ending(plant):
    """Wait for the end. Returns its event, when it came, and the reason."""
    while not (await state(plant, "a")).ended:
        assert elapsed(plant) < 800
        await plant.wait(2)
    event = next(each for each in await plant.client.history("robot.a") if each.commitment.state.ended)
    return event.type, seconds(plant, event.at), event.commitment.reason


@THROUGH_CRASHES
@pytest.mark.parametrize(("recovery", "event"), [("auto", "recover_fail"), ("ask", "timeout")])
@pytest.mark.parametrize("timeout_s", [10, 200])
@on_virtual_time
async def test_a_workflow_has_its_own_recovery_time(plant, victim, recovery, event, timeout_s):
    await plant.open(30)
    await run(plant, phase(FOUR_K, 900), recovery=recovery, recovery_timeout_s=timeout_s)
    await plant.capacity(0)
    assert seconds(plant, (await do(plant, "a", "get")).deadline) == about(timeout_s)
    await crash(plant, victim)
    ended_by, at, _ = await ending(plant)
    # A Broker that cannot be sure that its announcement went out counts the time anew.
    assert (ended_by, timeout_s <= at < timeout_s + (2 if victim == "broker" else 0.5)) == (event, True)


@pytest.mark.parametrize("recovery", ["auto", "ask"])
@on_virtual_time
async def test_a_recovery_time_longer_than_the_whole_job_is_kept(plant, recovery):
    await plant.open(30)
    await run(plant, phase(FOUR_K, 20), recovery=recovery, recovery_timeout_s=400)
    await plant.capacity(0, for_s=300)
    await plant.until(305)
    assert (await state(plant, "a"), plant.flows()) == ("active", {"a": FOUR_K})


@THROUGH_CRASHES
@on_virtual_time
async def test_it_lives_while_it_is_heard_from_and_ends_when_it_is_not(plant, victim):
    await plant.open(30, broker={"grace_s": 10})
    await run(plant, phase(FOUR_K, 10), heartbeat_s=5)
    for beat in range(25):
        await plant.wait(4.5)
        await do(plant, "a", "alive")
        await crash(plant, victim if beat == 10 else None)
        await do(plant, "a", "alive")
    assert plant.flows() == {"a": FOUR_K}
    assert (await plant.refusal("b", FILM)).code == "network_refused"
    last = elapsed(plant)
    assert await ending(plant) == ("timeout", about(last + 5), "its agent was not heard from within its heartbeat_s")
    await plant.wait()
    assert (plant.flows(), (await send(plant, "a", "alive")).error.code) == ({}, "already_ended")


@on_virtual_time
async def test_no_heartbeat_is_owed_before_the_start(plant):
    await plant.open(30)
    await do(plant, "a", "submit", plant.trajectory(FILM, heartbeat_s=1, at=60))
    await plant.until(60)
    await do(plant, "a", "start")
    assert (await ending(plant))[:2] == ("timeout", about(61))


@pytest.mark.parametrize(
    ("verb", "body"),
    [("phase", {"phase": "p1"}), ("phase", {"phase": "none"}), ("pause", None), ("resume", None), ("start", None)],
)
@on_virtual_time
async def test_any_command_counts_as_a_heartbeat(plant, verb, body):
    await plant.open(30)
    await run(plant, FILM, FILM, heartbeat_s=10)
    await plant.until(8)
    await send(plant, "a", verb, body)
    assert (await ending(plant))[:2] == ("timeout", about(18))


@pytest.mark.parametrize("terms", [{}, {"heartbeat_s": 10}])
@on_virtual_time
async def test_alive_makes_no_event_and_no_revision(plant, terms):
    await plant.open(30)
    await run(plant, FILM, **terms)
    before, heard = await do(plant, "a", "get"), []

    async def hear(message):
        heard.append(message.subject)

    await plant.client._caller.connection.subscribe("qos.evt.>", cb=hear)
    for _ in range(3):
        await plant.wait(5)
        assert (await send(plant, "a", "alive")).ok
    assert ((await do(plant, "a", "get")).revision, heard) == (before.revision, [])
    assert (await send(plant, "nobody", "alive")).error.code == "unknown_commitment"


@pytest.mark.parametrize("down_s", [3, 4.5, 60])
@pytest.mark.parametrize("what", ["broker", "nats"])
@on_virtual_time
async def test_an_outage_of_ours_ends_nobody_but_the_dead_are_found_after_it(plant, what, down_s):
    await plant.open(30)
    await run(plant, FILM, heartbeat_s=5)
    await plant.until(2.5)
    if what == "nats":
        plant.server.set_up(False)
        await plant.wait(down_s)
        plant.server.set_up(True)
    else:
        await crash(plant, "broker", down_s)
    await plant.until(2.5 + down_s + 3)
    await do(plant, "a", "alive")
    last = elapsed(plant)
    assert (await ending(plant))[:2] == ("timeout", about(last + 5))


@on_virtual_time
async def test_a_heartbeat_does_not_outlast_a_recovery(plant):
    await plant.open(30)
    await run(plant, FILM, heartbeat_s=5, recovery_timeout_s=10)
    await plant.capacity(0)
    while (await send(plant, "a", "alive")).ok:
        await plant.wait(1)
    assert (await ending(plant))[:2] == ("recover_fail", about(10))


@on_virtual_time
async def test_a_heartbeat_keeps_a_later_domain_and_silence_frees_it(plant):
    await plant.open(30, domains=TWO, broker={"grace_s": 5})
    await run(plant, phase(SD, 5), phase(FOUR_K, 20, domain="yard"), domain="hall", heartbeat_s=5)
    for _ in range(20):
        await plant.wait(4)
        await do(plant, "a", "alive")
    await do(plant, "a", "phase", {"phase": "p1"})
    await plant.wait()
    assert (plant.flows("hall"), plant.flows("yard")) == ({}, {"a": FOUR_K})
    await ending(plant)
    await plant.wait()
    assert plant.flows("yard") == {}


@THROUGH_CRASHES
@on_virtual_time
async def test_a_pause_stops_the_clock_and_the_validity_and_keeps_the_qos(plant, victim):
    await plant.open(30)
    await run(plant, FILM, phase(HD, 50))
    await plant.until(40)
    before = await do(plant, "a", "pause")
    await crash(plant, victim)
    await plant.until(440)
    assert (await state(plant, "a"), plant.flows()) == ("active", {"a": FOUR_K})
    assert (await plant.refusal("b", phase(SD, 10), at=470)).code == "network_refused"
    after = await do(plant, "a", "resume")
    assert [seconds(plant, slot.end) for slot in after.schedule] == [about(500), about(550)]
    assert ((after.valid_until - before.valid_until).total_seconds(), after.paused_until) == (about(400), None)
    assert (await ending(plant))[:2] == ("timeout", about(seconds(plant, after.valid_until)))


@THROUGH_CRASHES
@on_virtual_time
async def test_a_pause_ends_it_after_max_pause_s_however_often_it_is_sent(plant, victim):
    await plant.open(30, broker={"max_pause_s": 50})
    await run(plant, FILM)
    paused = await do(plant, "a", "pause")
    await crash(plant, victim)
    await plant.until(30)
    assert (await do(plant, "a", "pause")).paused_until == paused.paused_until
    assert await ending(plant) == ("timeout", about(50), "it was paused for longer than max_pause_s")


@on_virtual_time
async def test_only_a_started_workflow_can_pause(plant):
    await plant.open(30)
    await plant.book("a", FILM)
    assert [(await send(plant, "a", verb)).error.code for verb in ("pause", "resume")] == ["illegal_transition"] * 2


@on_virtual_time
async def test_a_paused_flow_follows_a_drop_and_comes_back(plant):
    await plant.open(30)
    await run(plant, phase(FOUR_K, 100, (HD, 200)))
    await plant.until(50)
    await do(plant, "a", "pause")
    await plant.capacity(10, for_s=300)
    assert plant.flows() == {"a": HD}
    await plant.until(400)
    assert plant.flows() == {"a": FOUR_K}
    assert seconds(plant, (await do(plant, "a", "resume")).schedule[0].end) >= 449


@on_virtual_time
async def test_a_pause_that_runs_into_anothers_promise_gives_way(plant):
    await plant.open(34)
    await run(plant, phase(FOUR_K, 100, SD))
    punctual = await plant.book("punctual", FILM, at=150)
    await do(plant, "a", "pause")
    await plant.until(150)
    await punctual.start()
    await plant.wait()
    assert plant.flows() == {"a": SD, "punctual": FOUR_K}


@on_virtual_time
async def test_a_pause_slides_the_booking_in_a_later_domain(plant):
    await plant.open(30, domains=TWO)
    await run(plant, phase(TELEMETRY, 100), FILM | {"domain": "yard"}, domain="hall")
    await do(plant, "a", "pause")
    await plant.until(300)
    await do(plant, "a", "resume")
    await plant.wait()
    await plant.book("before", phase(FOUR_K, 90), domain="yard")
    refusal = await plant.refusal("during", phase(FOUR_K, 50), domain="yard", at=420)
    assert seconds(plant, refusal.earliest_start) == about(500)


@pytest.mark.parametrize("recovery", ["auto", "ask"])
@on_virtual_time
async def test_a_paused_workflow_does_not_end_for_want_of_capacity(plant, recovery):
    await plant.open(30)
    await run(plant, FILM, recovery=recovery)
    await do(plant, "a", "pause")
    await plant.capacity(0, for_s=60)
    await plant.until(65)
    assert ((await do(plant, "a", "resume")).state, plant.flows()) == ("active", {"a": FOUR_K})


@on_virtual_time
async def test_a_paused_robot_that_dies_is_found_by_its_heartbeat(plant):
    await plant.open(30)
    await run(plant, FILM, heartbeat_s=5)
    await do(plant, "a", "pause")
    assert (await ending(plant))[:2] == ("timeout", about(5))
