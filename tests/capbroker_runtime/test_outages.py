"""The store is the truth, and the bus may forget. Kills of real processes are in test_crashes.py."""

import asyncio
import shutil
import sqlite3
import time

import pytest
import uvloop

from capbroker.nats.connection import connect
from capbroker_cli.hosting.nats_server import NatsServer
from capbroker_runtime.bus.streams import EVENTS, LOG
from tests.support.samples import PROFILES, envelope, inspection
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually


async def goes_on(stack, job):
    await job.phase("inspect")
    await job.applied()
    assert stack.flows == {"robot.job": "video-4k"}
    await stack.client.submit(inspection(), agent="robot", key="next")


@pytest.fixture
async def job(stack):
    job = await stack.client.submit(inspection(), agent="robot", key="job")
    await job.start()
    await job.applied()
    return job


@pytest.mark.both_engines
async def test_a_wiped_jetstream_directory_loses_no_commitment(stack, job):
    await stack.nats.stop()
    shutil.rmtree(stack.nats.directory)
    await stack.nats.start()
    await goes_on(stack, job)


async def test_streams_that_are_deleted_under_the_services_come_back(stack, job):
    jetstream = stack.raw.jetstream()
    for stream in await jetstream.streams_info():
        await jetstream.delete_stream(stream.config.name)
    await goes_on(stack, job)


@pytest.mark.parametrize("filler", [0, 50], ids=["shorter", "already longer"])
async def test_a_log_that_went_backwards_is_read_from_where_it_diverged(stack, filler, capsys):
    job = await stack.client.submit(inspection(), agent="robot", key="job")
    await stack.ask("qos.cmd.robot.job.phase", {"phase": "inspect"})  # Refused now, but not if it were read again.
    await stack.event("robot.job", "rejected")
    await stack.nats.stop()
    shutil.copytree(stack.nats.directory, stack.directory / "backup")
    await stack.nats.start()
    await job.start()
    await job.applied()

    await stack.stop_broker()
    await stack.nats.stop()
    shutil.rmtree(stack.nats.directory)
    shutil.copytree(stack.directory / "backup", stack.nats.directory)
    await stack.nats.start()
    await eventually(lambda: stack.raw.is_connected)
    await stack.ask("qos.cmd.robot.other.submit", inspection())
    for _ in range(filler):
        await stack.ask("qos.net.robot.nobody.default.result")
    await stack.start_broker()

    assert (await stack.client.history("robot.other"))[0].type == "submit"
    assert (await job.get()).phase == "approach"
    assert "went backwards" in "".join(capsys.readouterr())


async def test_a_locked_store_is_waited_out(stack, job):
    with sqlite3.connect(stack.directory / "broker.db", isolation_level=None) as other:
        other.execute("BEGIN IMMEDIATE")
        await stack.ask("qos.cmd.robot.job.phase", {"phase": "inspect"})
        assert (await job.get()).phase == "approach"
        other.execute("ROLLBACK")
    await job.until(lambda commitment: commitment.enforcement.profile == "video-4k")


async def test_a_full_store_is_waited_out_and_nothing_is_said_before_it_is_stored(stack, job, capsys):
    writer = stack.broker.database._writer
    await writer.execute_fetchall("PRAGMA max_page_count = 1")
    verdict = asyncio.create_task(stack.client.send("robot.big", "submit", inspection(workflow_id="x" * 256, phases=[
        {"name": f"p{n}", "profile": "telemetry", "duration_s": 1} for n in range(256)
    ])))  # fmt: skip
    await eventually(lambda: "the store is failing" in "".join(capsys.readouterr()))
    assert not verdict.done()
    assert not [event for event in stack.heard if ".big." in event["subject"]]
    await writer.execute_fetchall("PRAGMA max_page_count = 1000000")
    assert (await verdict).ok


async def test_after_an_outage_the_log_is_applied_before_deadlines_fire(bare):
    await bare.start_adapter()
    await bare.start_broker(grace_s=5)
    punctual, absent = [
        await bare.client.submit(inspection(), agent="robot", key=key) for key in ("punctual", "absent")
    ]
    await bare.stop_broker()
    await bare.ask("qos.cmd.robot.punctual.start")
    await bare.ask("qos.cmd.robot.punctual.phase", {"phase": "inspect"})
    overdue = time.time() + 5
    await eventually(lambda: time.time() > overdue)
    await bare.start_broker(grace_s=5)

    await absent.until(lambda commitment: commitment.reason == "it was not started in time")
    await punctual.until(lambda commitment: commitment.enforcement.profile == "video-4k")


@pytest.mark.both_engines
async def test_a_profile_withdrawn_during_an_outage_is_noticed(bare):
    await bare.start_broker()
    await ThirdParty(bare).start()
    await bare.client.submit(inspection(), agent="robot", key="job")
    await bare.stop_broker()
    await bare.ask("qos.envelope.default", envelope(PROFILES[:3]))
    await bare.start_broker()
    await bare.event("robot.job", "cap_change")


@pytest.mark.both_engines
async def test_events_that_could_not_be_published_go_out_in_order_after_a_restart(stack, job):
    jetstream = stack.raw.jetstream()
    config = (await jetstream.stream_info(EVENTS)).config
    await jetstream.update_stream(config.evolve(max_msg_size=1))
    await job.phase("inspect")
    await stack.client.set_capacity({"uplink_mbps": 12})
    await eventually(lambda: _is_recovering(job))
    await stack.stop_broker()
    await jetstream.update_stream(config)
    await stack.start_broker()

    await eventually(lambda: any("delayed the announcement" in e["detail"].get("reason", "") for e in stack.heard))
    stored = await stack.client.history("robot.job")
    sent = await jetstream.subscribe("qos.evt.robot.job.*", ordered_consumer=True)
    assert [(await sent.next_msg(30)).data for _ in stored] == [event.encode() for event in stored]


async def _is_recovering(job):
    return (await job.get()).state == "recovering"


async def test_a_full_log_refuses_commands_as_retryable(stack, job):
    jetstream = stack.raw.jetstream()
    info = await jetstream.stream_info(LOG)
    await jetstream.update_stream(info.config.evolve(max_msgs=info.state.messages))
    error = (await stack.ask("qos.api.robot.job.done"))["error"]
    assert (error["code"], error["retryable"]) == ("unavailable", True)


def test_a_connection_with_unsent_data_closes_while_nats_is_down(tmp_path):
    async def close_in_an_outage():
        async with NatsServer(tmp_path) as nats:
            connection = await connect(nats.url, "test")
            nats.process.kill()
            await eventually(lambda: connection.is_reconnecting and connection._transport._io_writer.is_closing())
            await connection.publish("nobody", b"listens")
            await connection.close()
            return connection.is_closed

    assert uvloop.run(close_in_an_outage())
