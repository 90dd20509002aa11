"""What the services make of a store that has gone back in time."""

import asyncio
import shutil
import subprocess
import time
from collections import Counter

import pytest
from structlog.testing import capture_logs

from broker.store.commitment_repository import CommitmentRepository
from broker.store.store_format import SCHEMA
from broker.writer import roll_forward
from broker.writer.roll_forward import RollForward
from capbroker_cli.stores.backups import back_up, restore
from capbroker_runtime.bus.streams import EVENTS, LOG, POLICY
from capbroker_runtime.store.sqlite import Sqlite
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from tests.support.handover import handover
from tests.support.postgres import shared_server
from tests.support.samples import filming, inspection, iso
from tests.support.waiting import eventually
from tests.system.replicas.fleet import Fleet, everywhere

ROOMY = {"uplink_mbps": 1000, "downlink_mbps": 1000}
CAUGHT_UP = "the store was behind the event stream, as after a restore, and has caught up"


class Site:
    """The stack, with backups."""

    def __init__(self, stack):
        self.stack, self.client, self.jetstream = stack, stack.client, stack.raw.jetstream()

    async def run(self, key, *verbs, trajectory=None):
        """Each verb in turn, and then wait for the network. Returns the commitment."""
        for verb in verbs:
            body = {"submit": trajectory or inspection(), "phase": {"phase": "inspect"}}.get(verb)
            assert (await self.client.send(f"robot.{key}", verb, body)).ok
        return await self.until(key, lambda found: found.enforcement.status != "pending")

    async def until(self, key, condition):
        async def found():
            commitment = (await self.client.send(f"robot.{key}", "get")).commitment
            return commitment and condition(commitment) and commitment

        return await eventually(found)

    async def histories(self):
        return {
            each.commitment_id: await self.client.history(each.commitment_id)
            async for each in self.client.commitments()
        }

    def back_up(self):
        back_up(self.stack.directory, self.stack.directory / "backup")

    async def go_back(self, *services):
        for service in services:
            await getattr(self.stack, f"stop_{service}")()
            restore(self.stack.directory / "backup" / f"{service}.db", self.stack.directory / f"{service}.db")

    async def in_step(self, flows, reserved=()):
        async def agree():
            report = await self.client.sync()
            held = {each["commitment_id"] for each in await self.stack.reservations()}
            return not report.drift and self.stack.flows == flows and held == {*flows, *reserved}

        await eventually(agree)


@pytest.fixture
async def site(bare):
    await bare.start_adapter(capacity=ROOMY)
    await bare.start_broker()
    return Site(bare)


async def a_shift_with_a_backup_in_it(site):
    await site.run("untouched", "submit", "start")
    await site.run("moved-on", "submit", "start")
    await site.run("started-since", "submit")
    await site.run("ended-since", "submit", "start")
    site.back_up()
    await site.run("moved-on", "phase")
    await site.run("started-since", "start")
    await site.run("ended-since", "done")
    await site.run("new", "submit", "start", "phase")
    await site.run("new-and-waiting", "submit")
    await site.run("new-and-ended", "submit", "start", "done")
    await eventually(lambda: not site.stack.broker.ownership.terms[0].outbox.depth)
    return dict(site.stack.flows)


@pytest.mark.parametrize("restored", [["broker"], ["broker", "adapter"], ["adapter"]], ids="+".join)
async def test_all_that_happened_since_the_backup_comes_back(site, restored):
    stack, flows = site.stack, await a_shift_with_a_backup_in_it(site)
    before = await site.histories()
    await site.go_back(*restored)
    policies = await stack.listen("qos.policy.>")
    with capture_logs() as logs:
        if "adapter" in restored:
            await stack.start_adapter(capacity=ROOMY)
        if "broker" in restored:
            await stack.start_broker()
    assert (CAUGHT_UP in [each["event"] for each in logs]) == ("broker" in restored)

    await site.in_step(flows, reserved=["robot.new-and-waiting"])
    after = await site.histories()
    assert after.keys() == before.keys()
    for commitment_id, history in before.items():
        assert after[commitment_id][: len(history)] == history
        assert {event.type for event in after[commitment_id][len(history) :]} <= {"enforcement"}
        assert after[commitment_id][-1].commitment.schedule == history[-1].commitment.schedule
    assert not [each for each in stack.heard if each["type"] == "rejected"], "a command was decided again"
    # The backup's own outbox may repeat an old command, which the adapter knows to be overtaken.
    newest = {each["commitment_id"]: each["action"] for each in sorted(policies, key=lambda it: it["policy_revision"])}
    assert {newest.get(each, "switch") for each in flows} <= {"switch", "activate"}

    assert (await site.client.send("robot.new-and-ended", "submit", inspection())).duplicate
    assert (await site.client.send("robot.new", "submit", filming())).error.code == "key_collision"
    await site.run("new-and-waiting", "start", "done")
    for commitment_id in flows:
        assert (await site.client.send(commitment_id, "done")).ok
    await site.in_step({})


async def test_a_running_job_keeps_its_flow_throughout(site):
    stack, flows = site.stack, await a_shift_with_a_backup_in_it(site)
    driver, removed = stack.adapter.domains["default"].driver, []
    remove = driver.remove
    driver.remove = lambda session: removed.append(session.commitment_id) or remove(session)
    revision = (await site.run("new")).revision
    await site.go_back("broker")
    await stack.start_broker()
    await site.until("new", lambda found: found.revision > revision)
    await site.in_step(flows, reserved=["robot.new-and-waiting"])
    assert removed == []


async def test_commands_left_in_the_log_meanwhile_are_applied_and_old_refusals_stand(site):
    stack = site.stack
    site.back_up()
    await site.run("early", "submit")
    assert not (await site.client.send("robot.early", "done")).ok
    await site.run("early", "start")
    await site.run("left", "submit", "start", "phase")
    await site.go_back("broker")
    await stack.ask("qos.cmd.robot.left.phase", {"phase": "report"})
    await stack.start_broker()
    assert (await site.run("left")).phase == "report"
    await site.in_step({"robot.early": "telemetry", "robot.left": "video-sd"})


async def test_a_downgrade_a_recovery_and_a_refusal_since_the_backup_stand(site):
    stack, client = site.stack, site.client
    site.back_up()
    await site.run("auto", "submit", "start", trajectory=filming(recovery="auto"))
    await site.run("asked", "submit", "start", trajectory=filming(recovery="ask"))
    await client.set_capacity({"uplink_mbps": 20})
    await stack.event("robot.auto", "recover_ack")
    one_more = inspection(phases=[{"name": "film", "profile": "video-hd", "duration_s": 300}])
    assert not (await client.send("robot.refused", "submit", one_more)).ok
    await site.go_back("broker")
    await stack.start_broker()

    assert (await client.send("robot.refused", "submit", one_more)).error.code == "network_refused"
    assert (await site.run("auto")).schedule[0].profile == "video-hd"
    assert (await site.run("asked")).state == "recovering"
    assert (await client.send("robot.asked", "adapt", {"choices": {"film": "video-sd"}})).ok
    await client.set_capacity(ROOMY)
    await site.in_step({"robot.auto": "video-4k", "robot.asked": "video-sd"})


@pytest.mark.parametrize("restored", [["broker"], ["broker", "adapter"]], ids="+".join)
async def test_an_amendment_a_pause_a_loan_a_wait_and_a_place_in_the_queue_come_back(site, restored):
    stack, client, tight = site.stack, site.client, {"uplink_mbps": 45}
    site.back_up()
    await site.run("amended", "submit", trajectory=filming(start_at=iso(time.time() + 4000)))
    assert (await client.send("robot.amended", "amend", {"start_at": iso(time.time() + 8000)})).ok
    await site.run("paused", "submit", "start", "pause", trajectory=filming(priority=1, heartbeat_s=600))
    await site.run("elastic", "submit", "start", trajectory=filming(recovery="auto", elastic=True))
    rigid = filming(fallbacks=(), recovery="auto", recovery_timeout_s=600)
    await site.run("waiting", "submit", "start", trajectory=rigid)
    await client.set_capacity(tight)
    await stack.ask("qos.cmd.robot.queued.submit", filming(start_within_s=600))
    await stack.event("robot.queued", "enforcement")
    flows = {"robot.paused": "video-4k", "robot.elastic": "video-hd"}
    await site.until("elastic", lambda found: (found.state, found.enforcement.profile) == ("active", "video-hd"))
    await site.in_step(flows, reserved=["robot.amended", "robot.waiting"])
    await eventually(lambda: not stack.broker.ownership.terms[0].outbox.depth)
    before = {key: history[-1].commitment for key, history in (await site.histories()).items()}

    await site.go_back(*restored)
    if "adapter" in restored:
        await stack.start_adapter(capacity=ROOMY | tight)
    await stack.start_broker()
    await site.in_step(flows, reserved=["robot.amended", "robot.waiting"])
    for key in "amended", "paused", "elastic", "waiting", "queued":
        then = before[f"robot.{key}"]
        found = await site.until(key, lambda found, then=then: found.state == then.state)
        assert (found.trajectory, found.paused_until) == (then.trajectory, then.paused_until)
    assert (await site.run("amended")).schedule == before["robot.amended"].schedule
    assert (await site.run("waiting")).deadline.timestamp() > time.time() + 500
    assert (await client.send("robot.amended", "submit", filming())).error.code == "key_collision"

    await client.set_capacity(ROOMY)
    await site.until("queued", lambda found: found.state == "committed")
    assert not (await site.run("paused", "alive", "resume")).paused_until
    running = dict.fromkeys(("robot.paused", "robot.elastic", "robot.waiting"), "video-4k")
    await site.in_step(running, reserved=["robot.amended", "robot.queued"])
    assert not [each for each in stack.heard if each["type"] == "rejected" and each["detail"]["verb"] != "submit"]


async def test_a_crash_while_catching_up_is_taken_up_again(site, monkeypatch):
    flows = await a_shift_with_a_backup_in_it(site)
    await site.go_back("broker")
    with monkeypatch.context() as patch:
        patch.setattr(RollForward, "_pass_over_answered", None)
        with pytest.raises(TypeError):
            await site.stack.start_broker()
    await site.stack.start_broker()
    await site.in_step(flows, reserved=["robot.new-and-waiting"])
    assert not [each for each in site.stack.heard if each["type"] == "rejected"]


async def test_what_has_aged_out_of_the_streams_is_reported(site):
    stack = site.stack
    await site.run("ended-unseen", "submit", "start")
    site.back_up()
    await site.run("ended-unseen", "done")
    await site.run("unseen", "submit", "start")
    await site.run("half-seen", "submit", "start")
    await stack.stop_broker()
    for stream in (LOG, EVENTS, POLICY):
        await site.jetstream.purge_stream(stream)
    await stack.start_broker()
    await site.run("half-seen", "phase")
    await site.go_back("broker")
    with capture_logs() as logs:
        await stack.start_broker()
    assert [each["commitment_ids"] for each in logs if "gaps" in each["event"]] == [["robot.half-seen"]]
    assert (await site.run("half-seen")).phase == "inspect"
    findings = {(each.commitment_id, each.kind, each.action) for each in (await site.client.sync()).findings}
    assert findings == {("robot.unseen", "orphan", "reported"), ("robot.ended-unseen", "missing", "resent")}
    assert stack.flows["robot.unseen"] == "telemetry"


async def test_with_nats_lost_too_the_work_goes_on_from_the_backup_and_a_revived_job_times_out(bare):
    site = Site(bare)
    await bare.start_adapter(capacity=ROOMY)
    await bare.start_broker(grace_s=2)
    await site.run("long", "submit", "start")
    await site.run("short", "submit", "start", trajectory=filming(duration_s=0.5))
    site.back_up()
    await site.client.send("robot.short", "abort")
    await site.go_back("broker", "adapter")
    await bare.nats.stop()
    shutil.rmtree(bare.nats.directory)
    await bare.nats.start()
    with capture_logs() as logs:
        await bare.start_adapter(capacity=ROOMY)
        await bare.start_broker()
    assert any("wiped or went backwards" in each["event"] and each["stream"] == LOG for each in logs)
    assert (await site.until("short", lambda found: found.state.ended)).reason == "it ran past its valid_until"
    await site.in_step({"robot.long": "telemetry"})


async def test_a_forgotten_key_stays_forgotten_and_after_a_restore_stands_for_its_next_job(site):
    stack = site.stack
    await site.run("job", "submit", "start", "phase", "done")
    site.back_up()
    await stack.stop_broker()
    await site.jetstream.purge_stream(EVENTS, keep=1)
    store = Sqlite(stack.store("broker"), SCHEMA)
    await store.open()
    await CommitmentRepository(store).forget(time.time(), 1)
    await store.close()
    await stack.start_broker()
    await site.run("job", "submit", "start", trajectory=filming())
    await site.go_back("broker")
    await stack.start_broker()
    assert [each.type for each in await site.client.history("robot.job")].count("submit") == 1
    await site.in_step({"robot.job": "video-4k"})


async def test_an_ordinary_restart_takes_nothing_from_the_events_not_even_rubbish(site):
    stack = site.stack
    await a_shift_with_a_backup_in_it(site)
    before = await site.histories()
    await stack.stop_broker()
    event = before["robot.new"][-1]
    ahead = event.model_copy(update={"commitment": event.commitment.model_copy(update={"revision": 99})}).encode()
    shown = {"commitment_id": "robot.x", "revision": 1, "state": "active"}
    hollow = {"type": "start", "at": "2999-01-01T00:00:00Z", "commitment": shown, "detail": {}}
    for body in (b"", b"\xff", b"[]", b'{"stream":"QOS_LOG","seq":1}', ahead, hollow):
        await stack.ask("qos.evt.robot.x.done", body)
    with capture_logs() as logs:
        await stack.start_broker()
    assert CAUGHT_UP not in [each["event"] for each in logs]
    assert await site.histories() == before


async def test_a_job_that_crossed_domains_since_the_backup_is_held_in_both_and_released_in_both(bare):
    site, quick = Site(bare), DomainSettings.model_validate({"sim": {"latency": "none"}})
    bare.adapter = await Adapter(bare.nats.url, bare.store("adapter"), {"hall": quick, "yard": quick}).__aenter__()
    await bare.start_broker()
    site.back_up()
    await site.run("job", "submit", "start", trajectory=handover())
    await site.client.send("robot.job", "phase", {"phase": "cross"})
    hall, yard = (bare.adapter.domains[name] for name in ("hall", "yard"))
    await eventually(lambda: yard.driver.flows and not hall.driver.flows)
    await site.go_back("broker")
    policies = await bare.listen("qos.policy.>")
    await bare.start_broker()
    await eventually(lambda: len(policies) > 1)
    assert [(each["subject"][-4:], each["action"]) for each in policies[:2]] == [
        ("yard", "switch"),
        ("hall", "reserve"),
    ]
    await site.run("job", "done")
    await eventually(lambda: not yard.agent.bookings and not hall.agent.bookings)


async def test_replicas_catch_up_together_from_a_dump_of_postgresql(bare, postgres_url):
    server, dump = await shared_server(), bare.directory / "dump"
    async with Fleet(bare.nats.url, postgres_url) as fleet:
        await fleet.add_adapter()
        await fleet.add_broker()
        await everywhere(bare.client, "submit", filming(), name="old")
        subprocess.check_call([server.binaries / "pg_dump", "--format=custom", "--file", dump, postgres_url])
        await everywhere(bare.client, "abort", name="old")
        await everywhere(bare.client, "submit", filming())
        await everywhere(bare.client, "start")
    async with Fleet(bare.nats.url, await server.new_database()) as fleet:
        subprocess.check_call([server.binaries / "pg_restore", "--dbname", fleet.store, dump])
        await asyncio.gather(fleet.add_adapter(), fleet.add_broker(), fleet.add_broker())
        await everywhere(bare.client, "done")
        assert Counter([each.state async for each in bare.client.commitments()]) == {"aborted": 16, "released": 16}
    assert not [each for each in bare.heard if each["type"] == "rejected"]


async def test_a_clock_that_stepped_back_after_a_submission_is_not_taken_for_a_restore(site, monkeypatch):
    await site.run("job", "submit")
    now = time.time
    monkeypatch.setattr("capbroker_runtime.clock.HOLD_S", 0)
    monkeypatch.setattr(time, "time", lambda: now() - 3)
    await site.run("job", "start")
    before = await site.histories()
    await site.stack.stop_broker()
    monkeypatch.setattr(roll_forward, "_MARGIN_NS", 10**11)  # So that it sees the submission, however slow this was.
    with capture_logs() as logs:
        await site.stack.start_broker()
    assert CAUGHT_UP not in [each["event"] for each in logs]
    assert await site.histories() == before
