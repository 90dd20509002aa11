"""A refusal says what would fit, or names the field that is wrong. A verdict warns of what is doubtful."""

import pytest

from tests.support.plant import FOUR_K, HD, SD, TELEMETRY, named, on_virtual_time, phase
from tests.system.terms.steps import THROUGH_CRASHES, TWO, about, crash, do, enqueue, seconds, send

FILM = phase(FOUR_K, 100, HD, SD)


@THROUGH_CRASHES
@pytest.mark.parametrize("cause", ["booking", "drop"])
@on_virtual_time
async def test_the_options_and_the_earliest_start_can_both_be_had(plant, victim, cause):
    await plant.open(40)
    await (
        plant.book("other", phase(FOUR_K, 300), at=100) if cause == "booking" else plant.capacity(10, at=100, for_s=300)
    )
    await crash(plant, victim)
    drive = phase(TELEMETRY, 50)
    refusal = await plant.refusal("a", drive, FILM, at=20)
    assert (refusal.options, seconds(plant, refusal.earliest_start)) == ({"p1": [HD, SD]}, about(350, 0.01))
    await (await plant.book("lower", drive, phase(HD, 100), at=20)).abort()
    await plant.book("later", drive, FILM, start_at=refusal.earliest_start)


@on_virtual_time
async def test_a_repeat_gets_the_same_advice(plant):
    await plant.open(40)
    await plant.book("other", FILM)
    trajectory = plant.trajectory(FILM)
    first = await send(plant, "a", "submit", trajectory)
    await crash(plant, "broker")
    assert (await send(plant, "a", "submit", trajectory)).error == first.error


@on_virtual_time
async def test_no_earliest_start_is_given_for_what_never_fits(plant):
    await plant.open(12)
    refusal = await plant.refusal("a", FILM)
    assert (refusal.options, refusal.earliest_start) == ({"p0": [HD, SD]}, None)


@on_virtual_time
async def test_a_slower_fallback_is_an_option_only_if_all_of_its_time_fits(plant):
    await plant.open(40)
    await plant.book("now", phase(FOUR_K, 500))
    await plant.book("later", phase(SD, 50), at=150)
    assert (await plant.refusal("a", phase(FOUR_K, 100, (HD, 200), (SD, 300)))).options == {"p0": [SD]}


@on_virtual_time
async def test_the_advice_reckons_with_the_queue(plant):
    await plant.open(30)
    await plant.run_job("running", phase(FOUR_K, 100))
    await enqueue(plant, "first", phase(FOUR_K, 100))
    await plant.book("later", FILM, start_at=(await plant.refusal("a", FILM)).earliest_start)


@on_virtual_time
async def test_the_earliest_start_holds_in_every_domain(plant):
    await plant.open(30, domains=TWO)
    await plant.book("hall", phase(FOUR_K, 200), domain="hall")
    await plant.book("yard", phase(FOUR_K, 200), domain="yard", at=350)
    await plant.wait(2)  # Another domain's room is read from its envelope.
    phases = FILM, FILM | {"domain": "yard"}
    refusal = await plant.refusal("a", *phases, domain="hall")
    assert seconds(plant, refusal.earliest_start) == about(450)
    await plant.book("later", *phases, domain="hall", start_at=refusal.earliest_start)


@on_virtual_time
async def test_the_options_name_the_phases_of_every_domain(plant):
    await plant.open(40, domains=TWO)
    for domain in TWO:
        await plant.book(domain, phase(FOUR_K, 500), domain=domain)
    await plant.wait(2)
    refusal = await plant.refusal("a", FILM, FILM | {"domain": "yard"}, domain="hall")
    assert refusal.options == {"p0": [HD, SD], "p1": [HD, SD]}


@on_virtual_time
async def test_a_fallback_that_the_domain_has_never_listed_is_warned_of(plant):
    await plant.open(100)
    await plant.capacity(5)
    trajectory = plant.trajectory(phase(SD, 100, "vidoe-hd", HD))
    [warning] = (await send(plant, "a", "submit", trajectory)).warnings
    assert "'vidoe-hd'" in warning
    await crash(plant, "broker")
    assert (await send(plant, "a", "submit", trajectory)).warnings == [warning]
    assert (await send(plant, "b", "submit", plant.trajectory(phase(TELEMETRY, 100, HD)))).warnings == []
    [warning] = (await send(plant, "b", "amend", {"phases": named(phase(TELEMETRY, 100, "typo"))})).warnings
    assert "'typo'" in warning


@on_virtual_time
async def test_a_simulated_network_warns_of_flows_that_a_real_one_could_not_tell_apart(plant):
    await plant.open(100)
    device = {"ipv4": "10.9.0.1"}
    await plant.book("a", FILM, device=device)
    assert (await send(plant, "tonight", "submit", plant.trajectory(FILM, device=device, at=9000))).warnings == []
    [warning] = (await send(plant, "now", "submit", plant.trajectory(FILM, device=device))).warnings
    assert "overlaps that of robot.a" in warning


@on_virtual_time
async def test_a_value_that_makes_no_sense_is_refused_by_its_field(plant):
    await plant.open(100)
    nonsense = {
        "elastic": ["yes", 1, []],
        "preempt": ["true", 1],
        "start_within_s": [-1, "60", True, 1e300],
        "recovery_timeout_s": [0, -1, "60", True, 1e300],
        "heartbeat_s": [0, 0.01, -1, "5", True, 1e300],
    }
    for field, values in nonsense.items():
        for value in values:
            refusal = await plant.refusal("a", FILM, **{field: value})
            assert (refusal.code, refusal.message.partition(":")[0]) == ("invalid_request", field)
    job = await plant.book("a", FILM, at=1000)
    for verb, body, field in [
        ("amend", {}, "start_at"),
        ("amend", {"start_at": plant.time(-1000)}, "start_at"),
        ("amend", {"start_at": "soon"}, "start_at"),
        ("amend", {"phases": []}, "phases"),
        ("amend", {"start_at": plant.time(5), "priority": 3}, "priority"),
        ("pause", {"for_s": 5}, "for_s"),
        ("alive", {"x": 1}, "x"),
    ]:
        error = (await send(plant, "a", verb, body)).error
        assert (error.code, field in error.message) == ("invalid_request", True)
    assert await plant.story(job) == ["submit", "commit_ack"]


@on_virtual_time
async def test_an_agent_is_held_to_the_limits_of_its_closest_pattern(plant):
    own = {"max_priority": 5, "may_preempt": False, "devices": ["10.0.0.0/16", "2001:db8::1", "+491701234567"]}
    await plant.open(1000, agents={"rob*": own, "*": {"max_priority": 0}})
    foreign = {"ipv4": "10.1.0.1"}
    for field, phases, terms in [
        ("priority", [FILM], {"priority": 6}),
        ("preempt", [FILM], {"preempt": True}),
        ("device", [FILM], {"device": foreign}),
        ("device", [FILM], {"device": {"ipv4": "10.0.0.1", "phone_number": "+491700000000"}}),
        ("phases[1].device", [FILM, FILM | {"device": foreign}], {}),
    ]:
        refusal = await plant.refusal("a", *phases, **terms)
        assert (refusal.code, refusal.message.partition(":")[0]) == ("invalid_request", field)
        assert '[agents."rob*"]' in refusal.message
    await plant.book("v6", FILM, device={"ipv6": "2001:db8:0::1"})
    await plant.book("phone", FILM, device={"phone_number": "+491701234567"})
    assert not (await plant.client.send("crane.a", "submit", plant.trajectory(FILM, priority=1))).ok

    await plant.book("a", FILM, priority=5)
    moved = {"phases": named(FILM | {"device": foreign})}
    assert "is not a device of robot" in (await send(plant, "a", "amend", moved)).error.message
    await do(plant, "a", "start")
    assert "is not a device of robot" in (await send(plant, "a", "adapt", moved)).error.message
