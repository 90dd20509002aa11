"""One commitment across domains, on real services: the adapter has the hall, and a third party the yard."""

import asyncio
import sys

import pytest

from capbroker import Refusal
from tests.support.handover import handover
from tests.support.processes import Process, capbroker, environment
from tests.support.samples import PROFILES, ROOT
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually

ID = "truck.job"
LOAD, CROSS, DOCK = handover()["phases"]
# The adapter of the tests serves the domain `default`.
RUN = handover(domain="default")


@pytest.fixture
async def yard(bare):
    await bare.start_adapter()
    await bare.start_broker(sync_interval_s=3600)
    return await ThirdParty(bare, "yard").start()


async def loading(stack, trajectory=RUN):
    job = await stack.client.submit(trajectory, agent="truck", key="job")
    await job.start()
    await job.applied()
    return job


async def holding(stack, yard, in_hall, in_yard):
    """Wait until the two hold this: the profile in force, "reserved", or None for nothing."""

    async def is_so():
        held = [next(iter(each), None) for each in (await stack.reservations(), yard.held.values())]
        return [each and (each.get("profile") or each["status"]) for each in held] == [in_hall, in_yard]

    await eventually(is_so)


async def _is_settled(stack):
    return not await stack.broker.database.read("SELECT 1 FROM links WHERE NOT in_step")


async def findings(stack):
    await eventually(lambda: _is_settled(stack))
    return [(each.domain, each.kind, each.action) for each in (await stack.client.sync()).findings]


async def test_the_hall_keeps_its_flow_until_the_yard_has_one_even_across_a_restart(bare, yard):
    job = await loading(bare)
    yard.answers = False
    await job.phase("cross")
    await bare.stop_broker()
    await bare.start_broker()
    await eventually(lambda: [each["action"] for each in yard.commands].count("switch") >= 2)
    assert bare.flows == {ID: "video-4k"}

    yard.answers = True
    assert (await job.applied()).domain == "yard"
    await holding(bare, yard, "reserved", "video-hd")
    assert (bare.flows, yard.commands[-1]["device"]) == ({}, CROSS["device"])
    await job.phase("dock")
    await holding(bare, yard, "video-sd", None)
    await job.done()
    await holding(bare, yard, None, None)


async def test_a_full_hall_releases_the_yard(bare, yard):
    await bare.client.submit(RUN | {"phases": [LOAD]}, agent="other", key="job")
    await bare.client.set_capacity({"uplink_mbps": 40})
    with pytest.raises(Refusal, match="the network of 'default' refused"):
        await bare.client.submit(RUN, agent="truck", key="job")
    await eventually(lambda: yard.commands and yard.commands[-1]["action"] == "release")
    assert yard.held == {}


@pytest.mark.both_engines
async def test_a_silent_yard_releases_the_hall_even_if_the_broker_is_killed(bare):
    (bare.directory / "settings.toml").write_text("[broker]\nadmission_timeout_s = 2")
    await bare.start_adapter()
    yard = ThirdParty(bare, "yard")
    yard.answers = False
    arguments = "--nats", bare.nats.url, "--store", bare.store("broker"), "--config", "settings.toml"
    async with Process(bare.directory, "broker", *arguments) as broker:
        await yard.start()
        policies = await bare.listen("qos.policy.*.*.default")
        await bare.ask(f"qos.cmd.{ID}.submit", RUN)
        await bare.event(ID, "enforcement")
        await broker.restart()
        ended = await bare.event(ID, "timeout")
        assert ended["detail"]["reason"].endswith("'yard' did not answer the reservation in time")
        await eventually(lambda: policies[-1]["action"] == yard.commands[-1]["action"] == "release")
        await holding(bare, yard, None, None)


async def test_a_drop_in_the_hall_moves_the_yards_booking(bare, yard):
    job = await loading(bare)
    planned = job.commitment.schedule[1].start
    await bare.client.set_capacity({"uplink_mbps": 12})
    adapted = await job.until(lambda commitment: commitment.schedule[0].profile == "video-hd")
    assert (adapted.schedule[1].start - planned).total_seconds() == 60
    assert yard.commands[-1]["schedule"][0]["start"] == adapted.schedule[1].model_dump(mode="json")["start"]


@pytest.mark.both_engines
async def test_an_envelope_of_a_domain_ahead_reaches_the_commitment(bare, yard):
    job = await loading(bare)
    await yard.publish(PROFILES[:2])
    await job.until(lambda commitment: commitment.schedule[1].profile == "video-sd")
    await yard.publish(PROFILES)
    await job.until(lambda commitment: commitment.schedule[1].profile == "video-hd")
    assert yard.commands[-1]["schedule"][0]["profile"] == "video-hd"


@pytest.mark.both_engines
async def test_the_state_synchronizer_repairs_each_domain(bare, yard):
    job = await loading(bare, RUN | {"phases": [LOAD, DOCK]})
    await job.adapt(phases=[LOAD, CROSS, DOCK])
    assert await findings(bare) == []
    assert (await bare.client.sync()).checked == 2
    yard.held.clear()
    assert await findings(bare) == [("yard", "missing", "resent")]
    await holding(bare, yard, "video-4k", "reserved")

    await job.phase("cross")
    assert await findings(bare) == []
    yard.held[ID]["profile"] = "telemetry"
    assert await findings(bare) == [("yard", "different", "resent")]
    await holding(bare, yard, "reserved", "video-hd")

    left = yard.held[ID]
    await job.phase("dock")
    assert await findings(bare) == []
    yard.held[ID] = left
    assert await findings(bare) == [("yard", "leaked", "released")]
    await holding(bare, yard, "video-sd", None)
    assert (await job.get()).state == "active"


async def test_retention_forgets_the_links_too(bare):
    await bare.start_adapter()
    await bare.start_broker(retention_s=1)
    await ThirdParty(bare, "yard").start()
    job = await loading(bare)
    assert len(await bare.broker.database.read("SELECT 1 FROM links")) == 2
    await job.done()

    async def is_forgotten():
        return not await bare.broker.database.read("SELECT 1 FROM commitments UNION ALL SELECT 1 FROM links")

    await eventually(is_forgotten)


async def test_the_example_runs_and_the_cli_shows_its_domains(tmp_path):
    async with Process(tmp_path, "up", "--port", 0, "--config", ROOT / "examples/domains.toml") as up:
        env = {"NATS_URL": up.url, "COLUMNS": "200"}
        example = await asyncio.create_subprocess_exec(
            sys.executable, ROOT / "examples/handover.py", env=environment(env), stdout=-1
        )
        assert (await example.communicate())[0].decode().splitlines() == [
            "load runs in the hall on video-4k",
            "cross runs in the yard on video-hd",
            "cross runs in the yard on video-sd",
            "dock runs in the hall on video-sd",
        ]
        assert example.returncode == 0
        shown = await capbroker("submit", ROOT / "examples/handover.json", "--agent", "a", "--key", "b", env=env)
    assert "for 10.45.0.2 in domain hall and +491701234567 in domain yard" in shown.stdout
    assert [line.split()[-1] for line in shown.stdout.splitlines()[-4:]] == ["Domain", "hall", "yard", "hall"]
