"""Several Brokers on one store act as one."""

import asyncio

from capbroker import Client
from tests.support.samples import filming
from tests.support.waiting import eventually
from tests.system.replicas.fleet import everywhere, in_every_partition, partitions_of, shares


async def test_shares_are_evened_out_as_replicas_come_and_go(bare, fleet):
    await fleet.add_adapter()
    for number, wanted in enumerate([[16], [8, 8], [5, 5, 6]]):
        await fleet.add_broker()
        assert await shares(fleet.store) == wanted
        await everywhere(bare.client, "submit", filming(), name=f"up{number}")
    for number, wanted in enumerate([[8, 8], [16]]):
        await fleet.stop(fleet.brokers[0])
        assert len(await shares(fleet.store)) == len(wanted), "it left its leases to lapse"
        await fleet.settled()
        assert await shares(fleet.store) == wanted
        await everywhere(bare.client, "start", name=f"up{number}")


async def test_any_replica_answers_any_request_and_a_read_sees_every_verdict(bare, fleet):
    await fleet.add_adapter()
    brokers = [await fleet.add_broker() for _ in range(3)]
    for broker in brokers[1:]:
        await broker.bus.connection.leave_queue_groups()  # So all of it comes to the first one's door.
    async with Client(bare.nats.url, retry=False) as client:
        for verb, body in ("submit", filming()), ("start", None), ("done", None):
            for commitment_id in in_every_partition():
                given = (await client.send(commitment_id, verb, body)).commitment
                assert (await client.send(commitment_id, "get")).commitment.revision >= given.revision
                assert (await client.history(commitment_id))[given.revision - 1].commitment == given
        assert [each.state async for each in client.commitments("robot")] == 16 * ["released"]
        assert (await client.envelope()).domain == "default"


async def test_one_submission_at_every_door_at_once_makes_one_commitment(bare, fleet):
    await fleet.add_adapter()
    for _ in range(3):
        await fleet.add_broker()
    verdicts = await asyncio.gather(*(bare.client.send("robot.job", "submit", filming()) for _ in range(30)))
    assert all(verdict.ok for verdict in verdicts)
    assert sum(not verdict.duplicate for verdict in verdicts) == 1


async def test_a_successor_repeats_a_verdict_and_applies_what_was_left_in_the_log_once(bare, fleet):
    await fleet.add_adapter()
    for _ in range(2):
        await fleet.add_broker()
    await everywhere(bare.client, "submit", filming())
    ids = in_every_partition()
    first = [await bare.client.send(each, "start", request_id="mine") for each in ids]
    await fleet.stop(fleet.brokers[0])
    for each in ids:
        await bare.ask(f"qos.cmd.{each}.done")
    await fleet.add_broker()
    again = [await bare.client.send(each, "start", request_id="mine") for each in ids]
    assert again == [verdict.model_copy(update={"duplicate": True}) for verdict in first]
    for each in ids:
        await bare.event(each, "done")
    assert not [each for each in bare.heard if each["type"] == "rejected"]


async def test_deadlines_follow_the_owner(bare, fleet):
    await fleet.add_adapter()
    first = await fleet.add_broker(grace_s=2)
    await everywhere(bare.client, "submit", filming())
    for _ in range(2):
        await fleet.add_broker()
    await fleet.stop(first)
    for each in in_every_partition():
        await bare.event(each, "timeout")
        assert [event.type for event in await bare.client.history(each)].count("timeout") == 1


async def lose_every_reservation(bare):
    """Behind the Brokers' backs, under a revision that they never issued."""
    for held in await bare.reservations():
        release = {"commitment_id": held["commitment_id"], "policy_revision": held["policy_revision"] + 1}
        await bare.ask(f"qos.policy.{held['commitment_id']}.default", release | {"action": "release"})


async def running_everywhere(bare, fleet):
    await everywhere(bare.client, "submit", filming())
    await everywhere(bare.client, "start")
    await eventually(lambda: sum(each["commitment"]["enforcement"]["status"] == "applied" for each in bare.heard) >= 16)


async def test_a_sync_request_covers_every_partition_once(bare, fleet):
    await fleet.add_adapter()
    for _ in range(3):
        await fleet.add_broker(sync_interval_s=3600)
    await running_everywhere(bare, fleet)
    report = await bare.client.sync()
    assert (report.checked, report.drift) == (16, 0)

    await lose_every_reservation(bare)

    async def none_is_held():
        return not await bare.reservations()

    await eventually(none_is_held)
    report = await bare.client.sync()
    assert sorted((each.commitment_id, each.kind) for each in report.findings) == [
        (each, "missing") for each in sorted(in_every_partition())
    ]


async def test_the_synchronizer_follows_the_owner(bare, fleet):
    await fleet.add_adapter()
    idle = await fleet.add_broker(sync_interval_s=3600)
    await running_everywhere(bare, fleet)
    await lose_every_reservation(bare)
    await eventually(lambda: not fleet.flows)
    busy = await fleet.add_broker(sync_interval_s=0.2)
    ids = in_every_partition()
    await eventually(lambda: fleet.flows.keys() == {ids[each] for each in partitions_of(busy)})
    await fleet.stop(idle)
    await eventually(lambda: fleet.flows.keys() == set(ids))


async def test_a_capacity_drop_reaches_every_owner(bare, fleet):
    await fleet.add_adapter()
    for _ in range(2):
        await fleet.add_broker()
    await everywhere(bare.client, "submit", filming(recovery="auto"))
    await everywhere(bare.client, "start")
    await eventually(lambda: len(fleet.flows) == 16)
    await bare.client.set_capacity({"uplink_mbps": 16 * 4})
    await eventually(lambda: fleet.flows == dict.fromkeys(in_every_partition(), "video-sd"))
