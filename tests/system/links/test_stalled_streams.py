"""Streams that answer every question, and yet carry nothing."""

import asyncio
from dataclasses import replace

from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import LOG, POLICY, StreamSettings
from capbroker_runtime.bus.tail import Tail
from tests.support.samples import filming
from tests.support.waiting import eventually


async def test_a_log_that_takes_no_writes_ends_no_job_for_its_silence(stack):
    jetstream = stack.broker.bus.jetstream
    job = await stack.client.submit(filming() | {"heartbeat_s": 1}, agent="robot", key="job")
    await job.start()
    config = (await jetstream.stream_info(LOG)).config
    await jetstream.update_stream(replace(config, max_msgs=1))
    await asyncio.sleep(2.5)  # That nothing happens can only be waited for.
    assert (await job.get()).state == "active"


async def test_a_consumer_on_a_node_whose_copy_stands_still_is_replaced(bare, monkeypatch):
    """A consumer for another subject stands in for it: that too has nothing to give, while the leader has more."""
    add_consumer, consumers, read = Tail._add_consumer, [], []

    async def add_a_stranded_one_first(tail, start):
        with monkeypatch.context() as patch:
            if not consumers:
                patch.setattr(tail, "_subjects", ["qos.policy.other.>"])
            consumers.append(await add_consumer(tail, start))
        return consumers[-1]

    async def take(deliveries):
        read.extend(each.body for each in deliveries)

    await (bus := Bus(StreamSettings(), on_closed=print)).open(bare.nats.url, "test")
    await bus.ensure_streams()
    monkeypatch.setattr(type(bus.connection), "is_in_jetstream_cluster", True)
    monkeypatch.setattr(Tail, "_add_consumer", add_a_stranded_one_first)
    tail = Tail(bus, POLICY, take, subjects=["qos.policy.robot.>"])
    following = asyncio.create_task(tail.run())
    try:
        await eventually(lambda: consumers)
        await bus.store_all([("qos.policy.robot.job.default", b"news", None)])
        await tail.caught_up()
        assert (read, len(consumers)) == ([b"news"], 2)
    finally:
        following.cancel()
        await bus.close()
