import pytest

from tests.support.jobs import started
from tests.support.samples import inspection
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually

ORPHAN = {"commitment_id": "stranger.job", "policy_revision": 2**60, "status": "applied", "profile": "video-hd"}


async def network_with(bare, **settings):
    await bare.start_broker(**{"sync_interval_s": 3600} | settings)
    return await ThirdParty(bare).start()


@pytest.fixture
async def network(bare):
    return await network_with(bare)


async def findings(stack):
    return [(each.commitment_id, each.kind, each.action) for each in (await stack.client.sync()).findings]


async def test_agreement_is_no_drift_across_pages(bare, network):
    for n in range(5):
        await started(bare.client, inspection(), key=f"job-{n}")
    await bare.client.submit(inspection(), agent="robot", key="waiting")
    report = await bare.client.sync()
    assert (report.checked, report.drift, report.unreachable) == (6, 0, [])


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("missing", None),
        ("different", {"profile": "video-4k"}),
        ("different", {"status": "reserved", "profile": None}),
        ("different", {"policy_revision": 2**60}),
        ("different", {"policy_revision": 1}),
    ],
)
async def test_a_missing_or_different_reservation_is_sent_again_under_a_higher_revision(bare, network, kind, change):
    job = await started(bare.client, inspection())
    before = network.held.pop("robot.job")
    if change:
        network.held["robot.job"] = before | change
    assert await findings(bare) == [("robot.job", kind, "resent")]
    await job.get()
    assert (await job.applied()).state == "active"
    assert network.held["robot.job"]["profile"] == "telemetry"
    assert network.held["robot.job"]["policy_revision"] > max(
        before["policy_revision"], (change or {}).get("policy_revision", 0)
    )
    assert await findings(bare) == []


async def test_without_a_fresh_envelope_drift_becomes_a_capability_change(bare, network):
    job = await started(bare.client, inspection())
    await network.publish(ttl_s=0)
    network.held.clear()
    assert await findings(bare) == [("robot.job", "missing", "cap_change")]
    assert ((await job.get()).state, network.held) == ("recovering", {})
    await network.publish()
    await job.applied()
    assert network.held["robot.job"]["profile"] == "telemetry"


async def test_a_reservation_of_an_ended_commitment_is_released(bare, network):
    job = await started(bare.client, inspection())
    leaked = network.held["robot.job"]
    await job.done()
    await job.until(lambda commitment: commitment.enforcement.status == "released")
    network.held["robot.job"] = leaked
    assert await findings(bare) == [("robot.job", "leaked", "released")]
    await eventually(lambda: not network.held)


async def test_a_command_in_flight_is_not_drift(bare, network):
    job = await started(bare.client, inspection())
    network.answers = False
    await job.phase("inspect")
    assert await findings(bare) == []


async def test_a_silent_network_agent_is_not_an_empty_one(bare, network):
    await started(bare.client, inspection())
    network.lists = False
    report = await bare.client.sync()
    assert (report.findings, report.unreachable) == ([], ["default"])


async def test_an_orphan_is_reported_and_left(bare, network):
    network.held["stranger.job"] = ORPHAN
    assert await findings(bare) == [("stranger.job", "orphan", "reported")]
    await started(bare.client, inspection())
    assert network.held["stranger.job"] == ORPHAN


async def test_an_orphan_is_released_where_the_settings_say_so(bare):
    network = await network_with(bare, orphans="release")
    network.held |= {"stranger.job": ORPHAN, "no id": ORPHAN | {"commitment_id": "no id"}}
    assert await findings(bare) == [("stranger.job", "orphan", "released"), ("no id", "orphan", "reported")]
    await eventually(lambda: list(network.held) == ["no id"])
    assert network.commands[-1]["policy_revision"] > ORPHAN["policy_revision"]


async def test_an_orphan_that_is_gone_at_the_second_look_is_not_released(bare):
    network = await network_with(bare, orphans="release")

    class SeenOnce(dict):
        def __getitem__(self, key):
            return self.pop(key)

    network.held = SeenOnce({"stranger.job": ORPHAN})
    assert await findings(bare) == [("stranger.job", "orphan", "reported")]


async def test_passes_also_run_by_themselves(bare):
    network = await network_with(bare, sync_interval_s=0.1)
    await started(bare.client, inspection())
    network.held.clear()
    await eventually(lambda: network.held)


async def test_an_adapter_that_lost_its_store_is_filled_again(stack):
    job = await started(stack.client, inspection())
    await stack.stop_adapter()
    for path in stack.directory.glob("adapter.db*"):
        path.unlink()
    await stack.raw.jetstream().purge_stream("QOS_POLICY")
    await stack.start_adapter()
    await stack.client.sync()
    await eventually(lambda: stack.flows == {job.commitment_id: "telemetry"})
