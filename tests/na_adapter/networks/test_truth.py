"""What an agent and an operator are shown stays true when a network misbehaves."""

import pytest
from starlette.responses import HTMLResponse

from capbroker import State
from na_adapter.drivers import remote
from na_adapter.rules import failures
from tests.na_adapter.networks.rig import DEVICE, N5, QOD, leaks
from tests.na_adapter.networks.standins.pcf import problem
from tests.na_adapter.networks.standins.qod import error
from tests.na_adapter.networks.standins.server import reply
from tests.support.jobs import recovering, running_on
from tests.support.samples import filming, inspection
from tests.support.waiting import eventually

EACH_API = ["qod", "pcf", "nef"]
GATEWAY_404 = HTMLResponse("<h1>404 Not Found</h1>", 404)


def on(*kinds):
    return pytest.mark.parametrize("kind", kinds)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(failures, "PATIENCE_S", 0.3)
    monkeypatch.setattr(failures, "RELEASE_PATIENCE_S", 0.3)


def fail(rig, answer, *operations):
    rig.network.broken = dict.fromkeys(operations or ("create", "read", "change", "delete", "extend", "list"), answer)


async def heard(rig, job):
    """Wait for a `cap_change` in the agent's own events, and return all of them."""

    async def changes():
        events = await rig.stack.client.history(job.commitment_id)
        return [each.detail for each in events if each.type == "cap_change"]

    return await eventually(changes)


async def more(rig, operation, calls):
    seen = rig.network.count(operation)
    await eventually(lambda: rig.network.count(operation) >= seen + calls)


def counted_leaks(rig):
    return rig.stack.adapter.metrics.registry.get_sample_value("capbroker_possible_leaks_total", {"domain": "default"})


@on("qod")
@pytest.mark.parametrize("recovery", ["auto", "ask"])
async def test_a_session_is_lost_at_its_expiry_and_the_job_goes_on_once_the_network_answers(rig, recovery, logs):
    rig.network.may_call = ()
    await rig.start(duration_s=2)
    job = await rig.run(filming(recovery=recovery))
    fail(rig, error(503, "UNAVAILABLE"))
    assert (await job.until(recovering)).enforcement.profile is None
    assert [(each.kind, "expired" in each.reason) for each in await heard(rig, job)] == [("lost", True)]
    assert [each["status"] for each in await rig.stack.reservations()] == ["reserved"]
    rig.network.broken = {}
    await job.until(running_on("video-4k"))
    await rig.holds("video-4k")
    assert leaks(logs) == []


@on("qod")
async def test_a_look_up_that_hangs_does_not_hide_an_expiry(rig):
    rig.network.may_call = ()
    await rig.start(duration_s=2, timeout_s=600)
    job = await rig.run()
    read = rig.network.hold("read")
    assert (await job.until(recovering)).enforcement.profile is None
    assert read.reached.is_set()


@on("qod")
async def test_an_error_for_an_expired_id_does_not_block_the_next_session(rig):
    rig.network.may_call = ()
    await rig.start(duration_s=1)
    job = await rig.run()
    [first] = rig.network.sessions
    fail(rig, error(500, "INTERNAL"), "read", "delete")
    await heard(rig, job)
    await eventually(lambda: rig.network.sessions.keys() - {first})


@on("qod", "pcf", "open5gs", "nef")
async def test_a_gateways_404_is_not_believed(rig, logs):
    await rig.start()
    job = await rig.run()
    rig.network.refuse("read", GATEWAY_404)
    await more(rig, "read", 3)
    assert (await rig.stack.ask("qos.admin.sync"))["findings"] == []
    rig.stack.adapter.domains["default"].driver.delete_pause_s = 0
    rig.network.refuse("delete", GATEWAY_404)
    await rig.finish(job)
    assert (rig.network.count("create"), rig.network.held, rig.changes, leaks(logs)) == (1, 0, [], [])


@on(*EACH_API)
async def test_an_id_is_deleted_before_it_is_forgotten(rig):
    await rig.start()
    await rig.run()
    rig.network.refuse("read", problem(404, "NOT_FOUND"))
    await rig.holds()
    await repair(rig)
    await rig.holds("video-4k")


@on("nef", "pcf")
@pytest.mark.parametrize("operation", ["create", "change"])
async def test_a_failed_allocation_is_a_refusal_also_if_the_answer_is_a_500(rig, operation, logs):
    await rig.start()
    job = await (rig.submit() if operation == "create" else rig.run(inspection()))
    rig.network.unallocatable.add("video-4k")
    rig.network.garble(operation)
    await (job.start() if operation == "create" else job.phase("inspect"))
    await job.until(recovering)
    assert "FAILED_RESOURCES_ALLOCATION" in (await heard(rig, job))[0].reason
    assert [each["code"] for each in rig.results if not each["ok"]] == ["refused"]
    await rig.holds(*["telemetry"] * (operation == "change"))
    assert leaks(logs) == []


@on("qod", "pcf", "open5gs", "nef")
async def test_a_start_that_keeps_failing_is_one_cap_change_and_goes_on_by_itself(rig, impatient):
    await rig.start()
    job = await rig.submit()
    fail(rig, reply(401), "create")
    await job.start()
    await heard(rig, job)
    await more(rig, "create", 1)
    commitment = await job.get()
    assert (commitment.state, commitment.enforcement.status, commitment.deadline) == (State.ACTIVE, "pending", None)
    rig.network.broken = {}
    await job.until(running_on("video-4k"))
    await rig.holds("video-4k")
    assert [(each.kind, "401" in each.reason) for each in await heard(rig, job)] == [("lost", True)]


@on("nef")
async def test_a_switch_that_keeps_failing_is_a_cap_change(rig, impatient):
    await rig.start()
    job = await rig.run(inspection())
    fail(rig, reply(500), "change")
    await job.phase("inspect")
    assert [(each.kind, "500" in each.reason) for each in await heard(rig, job)] == [("degraded", True)]
    rig.network.broken = {}
    await job.until(running_on("video-4k"))


@on(*EACH_API)
async def test_look_ups_that_keep_failing_are_one_cap_change_and_end_nothing(rig, impatient):
    await rig.start()
    job = await rig.run()
    for _ in range(2):
        fail(rig, reply(500))
        await job.until(lambda commitment: not commitment.enforcement.confirmed)
        await rig.polled()
        commitment = await job.get()
        assert (commitment.state, commitment.deadline) == (State.ACTIVE, None)
        rig.network.broken = {}
        await job.until(lambda commitment: commitment.enforcement.confirmed)
    told = [(each.kind, "may not be in force" in each.reason) for each in await heard(rig, job)]
    assert told == [("degraded", True), ("restored", False)] * 2
    assert (rig.network.count("create"), rig.network.in_force(DEVICE)) == (1, ["video-4k"])


@on("nef")
async def test_a_fleet_hears_of_a_silent_network_before_each_look_up_has_had_its_turn(rig, impatient):
    await rig.start({"capacity": {"uplink_mbps": 1000, "downlink_mbps": 1000}}, timeout_s=1)
    jobs = [await rig.run(filming(device={"ipv4": f"10.45.0.{n}"}), f"job-{n}") for n in range(2, 22)]
    held = [rig.network.hold("read") for _ in range(200)]
    await eventually(lambda: len(rig.changes) == len(jobs))
    assert sum(each.reached.is_set() for each in held) < len(jobs)


@on("nef", "pcf")
@pytest.mark.parametrize("status", [405, 500])
async def test_a_session_that_cannot_be_read_is_released(rig, status):
    await rig.start()
    job = await rig.run()
    fail(rig, reply(status), "read", "list")
    await rig.finish(job)
    await rig.holds()


@on("nef")
async def test_a_nef_with_no_get_serves_a_whole_workflow(rig, impatient):
    fail(rig, reply(405), "read", "list")
    await rig.start()
    job = await rig.run(inspection())
    await more(rig, "read", 4)
    await job.phase("inspect")
    await job.applied()
    await rig.holds("video-4k")
    await rig.finish(job)
    assert (rig.network.held, rig.changes) == (0, [])


@on(*EACH_API)
async def test_a_release_that_keeps_failing_is_reported_once_and_still_tried(rig, impatient, logs):
    await rig.start()
    rig.stack.adapter.domains["default"].driver.delete_pause_s = 0
    job = await rig.run()
    fail(rig, reply(500), "delete")
    await job.done()
    await eventually(lambda: leaks(logs))
    rig.network.broken = {}
    await job.until(lambda commitment: commitment.enforcement.status == "released")
    assert [(each["device"], each["profile"]) for each in leaks(logs)] == [(DEVICE, "video-4k")]
    assert (rig.network.held, counted_leaks(rig)) == (0, 1)


@on(*QOD)
async def test_a_failing_list_does_not_block_a_create(rig):
    fail(rig, error(500, "INTERNAL"), "list")
    await rig.start()
    job = await rig.run()
    await rig.holds("video-4k")
    await rig.finish(job)
    await rig.holds()


@on("qod", "nef")
async def test_a_failing_search_blocks_neither_the_next_create_nor_the_release(rig, logs, monkeypatch):
    monkeypatch.setattr(remote, "_UNSEARCHED_S", 0)
    fail(rig, reply(500), "list")
    rig.network.refuse("create", reply(500))
    await rig.start()
    await rig.finish(await rig.run())
    assert (rig.network.held, len(leaks(logs)), counted_leaks(rig)) == (0, 1, 1)


@on("qod-1.0-polled")
async def test_a_session_that_only_looks_like_ours_is_reported_and_left_alone(rig, logs, monkeypatch):
    monkeypatch.setattr(remote, "_CONFLICT_PAUSES_S", (0,))
    rig.network.plant(DEVICE, "video-4k")
    rig.network.refuse("list", reply(500))
    rig.network.garble("create")
    await rig.start()
    job = await rig.submit()
    await job.start()
    await job.until(recovering)
    await rig.finish(job)
    assert (rig.network.held, len(leaks(logs))) == (1, 1)


@on("qod")
@pytest.mark.parametrize("move", ["switch", "rollback", "next job"])
async def test_a_deleted_session_that_lingers_is_waited_for(rig, move, monkeypatch):
    monkeypatch.setattr(remote, "_CONFLICT_PAUSES_S", (0.01,))
    await rig.start()
    job = await rig.run(inspection())
    if move == "rollback":
        rig.network.refuse("create", error(403, "PERMISSION_DENIED"))
    rig.network.refuse("create", error(409, "CONFLICT"), times=10)
    if move == "next job":
        await rig.finish(job)
        await rig.run(key="next")
    else:
        await job.phase("inspect")
        await (job.applied() if move == "switch" else job.until(recovering))
    assert rig.network.in_force(DEVICE) == ["telemetry" if move == "rollback" else "video-4k"]
    assert sum(not each["ok"] for each in rig.results) == (move == "rollback")


@on("qod")
async def test_a_conflict_that_outlasts_the_wait_is_a_refusal(rig, monkeypatch):
    monkeypatch.setattr(remote, "_CONFLICT_PAUSES_S", (0.05,))
    monkeypatch.setattr(remote, "_LINGER_S", 0.3)
    await rig.start()
    job = await rig.run(inspection())
    fail(rig, error(409, "CONFLICT"), "create")
    await job.phase("inspect")
    assert (await job.until(recovering)).enforcement.profile is None


async def repair(rig):
    async def findings():
        return (await rig.stack.ask("qos.admin.sync"))["findings"]

    await eventually(findings)


@on("pcf", "free5gc", "nef", "qod")
async def test_a_network_that_never_knows_the_id_that_it_gave_ends_in_a_cap_change(rig, logs):
    fail(rig, problem(404, "NOT_FOUND"), "read")
    await rig.start()
    job = await rig.run()
    await repair(rig)
    assert (await job.until(recovering)).enforcement.profile is None
    assert "does not know it afterwards" in (await heard(rig, job))[0].reason
    await rig.finish(job)
    assert (rig.network.held, leaks(logs) != []) == (0, True)


@on(*N5, "nef")
async def test_a_session_that_vanishes_again_is_lost_at_once(rig, monkeypatch):
    monkeypatch.setattr(remote, "_REPAIR_S", 600)
    await rig.start()
    job = await rig.run()
    rig.network.forget()
    await repair(rig)
    await rig.holds("video-4k")
    await rig.polled()
    rig.network.forget()
    assert [(each.kind, "again" in each.reason) for each in await heard(rig, job)] == [("lost", True)]
