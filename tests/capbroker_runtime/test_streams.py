"""How the services set up the streams."""

from nats.js.api import StoreCompression

from capbroker_runtime.bus.streams import EVENTS
from tests.support.samples import inspection
from tests.support.waiting import eventually


async def test_the_streams_of_an_earlier_release_are_compressed_from_the_next_start_of_nats(stack):
    jetstream = stack.raw.jetstream()
    await stack.client.submit(inspection(), agent="robot", key="job")
    await stack.stop_broker()
    for stream in await jetstream.streams_info():
        assert stream.config.compression == StoreCompression.S2
        await jetstream.update_stream(stream.config.evolve(compression=StoreCompression.NONE))

    await stack.start_broker()
    assert {stream.config.compression for stream in await jetstream.streams_info()} == {StoreCompression.S2}
    await stack.nats.stop()
    await stack.nats.start()
    await eventually(lambda: stack.raw.is_connected)
    for _ in range(9):  # The ninth begins the second block.
        await jetstream.publish("qos.evt.robot.filler.submit", b'{"x": "%s"}' % (b"x" * 1_000_000))
    [first_block] = stack.nats.directory.rglob(f"{EVENTS}/msgs/1.blk")
    await eventually(lambda: first_block.stat().st_size < 1_000_000)
    assert (await stack.client.history("robot.job"))[0].type == "submit"
