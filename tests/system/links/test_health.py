"""What `/readyz` and `/healthz` go by."""

import asyncio
import re
import sqlite3
from contextlib import closing

import pytest

from capbroker_runtime import health
from capbroker_runtime.bus.streams import EVENTS, LOG
from evaluation.rig.relay import Relay
from tests.support.samples import ROOT, inspection
from tests.support.waiting import eventually
from tests.system.links.servers import broker_on


@pytest.fixture(autouse=True)
def quick_probes(monkeypatch):
    monkeypatch.setattr("capbroker_runtime.health._PROBE_S", 0.5)
    monkeypatch.setattr("capbroker_runtime.health._STUCK_S", 0)


async def finds(service, obstacle):
    async def is_found():
        return obstacle in (await service.health.obstacle() or "none")

    await eventually(is_found)


async def test_a_probe_leaves_no_event_and_no_warning(stack, capsys):
    for service in (stack.broker, stack.adapter):
        await finds(service, "none")
    await stack.client.submit(inspection(), agent="robot", key="job")
    assert {event["subject"].split(".")[2] for event in stack.heard} == {"robot"}
    assert "passed over" not in "".join(capsys.readouterr())


@pytest.mark.parametrize(("stream", "obstacle"), [(LOG, "log takes no writes"), (EVENTS, "published")])
async def test_a_stream_that_refuses_writes_is_no_reason_for_a_restart(stack, stream, obstacle):
    jetstream = stack.raw.jetstream()
    await stack.client.submit(inspection(), agent="robot", key="job")
    config = (await jetstream.stream_info(stream)).config
    await jetstream.update_stream(config.evolve(max_msgs=1, discard="new"))
    await stack.ask("qos.api.robot.job.done")
    await finds(stack.broker, obstacle)
    assert not await stack.broker.health.needs_restart()
    await jetstream.update_stream(config)
    await finds(stack.broker, "none")


@pytest.mark.parametrize("name", ["broker", "adapter"])
async def test_a_store_that_can_be_read_and_not_written_is_no_reason_for_a_restart(stack, name):
    service = getattr(stack, name)
    with closing(sqlite3.connect(stack.directory / f"{name}.db", isolation_level=None, timeout=30)) as other:
        other.execute("BEGIN IMMEDIATE")
        await stack.ask("qos.cmd.robot.job.submit", inspection())
        await finds(service, "store takes no writes")
        assert not await service.health.needs_restart()
    await finds(service, "none")


async def test_a_broker_that_is_stuck_while_nats_and_its_store_work_needs_a_restart(stack):
    [term] = stack.broker.ownership.terms
    async with term.outbox.writing:
        await stack.ask("qos.cmd.robot.job.submit", inspection())
        await eventually(stack.broker.health.needs_restart)
        assert not await stack.broker.is_healthy()
    await finds(stack.broker, "none")
    assert not await stack.broker.health.needs_restart()


async def test_a_silent_link_is_not_blamed_on_the_log(bare, monkeypatch):
    monkeypatch.setattr("capbroker.nats.link._PING_S", 3600)
    async with Relay(bare.nats.port) as relay, broker_on(f"nats://127.0.0.1:{relay.port}", bare.directory) as broker:
        relay.silence()
        await finds(broker, "NATS is not connected")
        assert broker.bus.connection.is_connected
        relay.cut()
        await finds(broker, "none")


def test_the_manual_says_what_to_do_about_each_alert_and_obstacle():
    manual = (ROOT / "docs/guides/operations.md").read_text()
    alerts = re.findall(r"alert: (\w+)", (ROOT / "deploy/alerts.yaml").read_text())
    assert re.findall(r"(?m)^\| `(Capbroker\w+)`", manual) == alerts
    for obstacle in (health._NO_NATS, health._NO_STORE, health._NO_LOG, health._BEHIND):
        assert f"| `{obstacle}` |" in manual


async def test_a_stream_that_cannot_be_read_is_logged_with_its_remedy(stack, monkeypatch, capsys):
    monkeypatch.setattr("capbroker_runtime.bus.tail._TRIES_BEFORE_WARNING", 1)
    jetstream = stack.raw.jetstream()
    await stack.stop_broker()
    config = (await jetstream.stream_info(LOG)).config
    await jetstream.delete_stream(LOG)
    await jetstream.add_stream(config.evolve(max_consumers=1))
    await jetstream.add_consumer(LOG, durable_name="another")
    starting = asyncio.create_task(stack.start_broker())
    await eventually(lambda: "limits on consumers" in "".join(capsys.readouterr()))
    await jetstream.delete_consumer(LOG, "another")
    await starting
