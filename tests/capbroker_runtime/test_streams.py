"""How the services set up the streams."""

from contextlib import AsyncExitStack

from nats.js.api import StoreCompression

from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import EVENTS, LOG, POLICY, StreamSettings, update_streams
from evaluation.rig.nats_cluster import NatsCluster
from tests.support.samples import inspection
from tests.support.waiting import eventually


async def compressed(jetstream):
    streams = await jetstream.streams_info()
    return {each.config.name for each in streams if each.config.compression == StoreCompression.S2}


async def test_replicated_streams_are_not_compressed(tmp_path):
    async with NatsCluster(tmp_path) as cluster, AsyncExitStack() as resources:
        bus = Bus(StreamSettings(replicas=3), lambda error: None)
        await bus.open(cluster.url, "test")
        resources.push_async_callback(bus.close)
        await bus.past_any_election(bus.ensure_streams)
        # A Broker whose settings say nothing of replicas leaves them as they are.
        await bus.past_any_election(lambda: update_streams(bus.jetstream, StreamSettings()))
        assert len(await bus.jetstream.streams_info()) == 4
        assert await compressed(bus.jetstream) == set()


async def test_the_streams_of_an_earlier_release_are_compressed_from_the_next_start_of_nats(stack):
    jetstream = stack.raw.jetstream()
    await stack.client.submit(inspection(), agent="robot", key="job")
    await stack.stop_broker()
    assert await compressed(jetstream) == {LOG, EVENTS, POLICY}
    for stream in await jetstream.streams_info():
        await jetstream.update_stream(stream.config.evolve(compression=StoreCompression.NONE))

    await stack.start_broker()
    assert await compressed(jetstream) == {LOG, EVENTS, POLICY}
    await stack.nats.stop()
    await stack.nats.start()
    await eventually(lambda: stack.raw.is_connected)
    for _ in range(9):  # The ninth begins the second block.
        await jetstream.publish("qos.evt.robot.filler.submit", b'{"x": "%s"}' % (b"x" * 1_000_000))
    [first_block] = stack.nats.directory.rglob(f"{EVENTS}/msgs/1.blk")
    await eventually(lambda: first_block.stat().st_size < 1_000_000)
    assert (await stack.client.history("robot.job"))[0].type == "submit"
