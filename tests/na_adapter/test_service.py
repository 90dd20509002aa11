"""The adapter on the bus, with the test as its Broker."""

import time
from unittest.mock import AsyncMock, Mock

import pytest
from structlog.testing import capture_logs

from tests.support.samples import iso
from tests.support.waiting import eventually


class Broker:
    def __init__(self, stack, results):
        self.stack, self.results = stack, results

    async def send(self, key, revision, action, profile="video-4k", device="10.0.0.1", **more):
        """Written as the contract gives it, with none of our own additions."""
        now, seen = time.time(), len(self.results)
        slot = {
            "phase": "film",
            "profile": profile,
            "fallbacks": ["video-sd"],
            "start": iso(now),
            "end": iso(now + 600),
        }
        command = {
            "commitment_id": f"robot.{key}",
            "policy_revision": revision,
            "action": action,
            "from_a_later_release": 1,
        }
        command |= {"device": {"ipv4": device, "imei": "1"}, "phase": "film", "schedule": [slot]} | more
        await self.stack.ask(f"qos.policy.robot.{key}.default", command)
        return await eventually(
            lambda: next((r for r in self.results[seen:] if r["policy_revision"] == revision), None)
        )


@pytest.fixture
async def broker(bare):
    await bare.start_adapter()
    return Broker(bare, await bare.listen("qos.net.*.*.default.result"))


@pytest.mark.both_engines
async def test_bookings_releases_and_capacity_outlive_a_restart(bare, broker):
    await bare.client.set_capacity({"uplink_mbps": 35})
    assert (await broker.send("kept", 1, "switch"))["ok"]
    assert (await broker.send("gone", 2, "release"))["ok"]
    await bare.stop_adapter()
    await bare.start_adapter()

    assert await bare.reservations() == [
        {"commitment_id": "robot.kept", "policy_revision": 1, "status": "applied", "profile": "video-4k"}
    ]
    assert (await broker.send("new", 1, "reserve"))["code"] == "refused"
    assert (await broker.send("gone", 1, "reserve", "telemetry"))["code"] == "superseded"
    await eventually(lambda: list(bare.adapter.domains["default"].agent.bookings) == ["robot.kept"])


async def test_a_reserve_at_a_higher_revision_removes_the_flow_and_keeps_the_schedule(bare, broker):
    await broker.send("job", 1, "activate")
    await broker.send("job", 2, "reserve")
    assert (bare.flows, [each["status"] for each in await bare.reservations()]) == ({}, ["reserved"])
    await broker.send("job", 3, "switch", device="10.0.0.2")
    assert bare.flows == {"robot.job": "video-4k"}


async def test_a_restart_with_less_capacity_tells_those_affected(bare, broker):
    changes = await bare.listen("qos.net.*.*.default.cap_change")
    await broker.send("job", 1, "activate")
    await bare.stop_adapter()
    await bare.start_adapter(capacity={"uplink_mbps": 5, "downlink_mbps": 5})
    [change] = await eventually(lambda: changes)
    assert (change["kind"], change["supportable"], change["policy_revision"]) == ("degraded", {"film": ["video-sd"]}, 1)


async def test_a_new_store_for_a_domain_that_has_been_served_is_warned_of(bare, broker):
    def warnings():
        return [each for each in logs if "check --store" in each["event"]]

    with capture_logs() as logs:
        await broker.send("job", 1, "activate")
        await bare.stop_adapter()
        await bare.start_adapter()
        await broker.send("job", 2, "switch")
        assert warnings() == []
        await bare.stop_adapter()
        bare.store = lambda service: str(bare.directory / "another.db")
        await bare.start_adapter()
        await eventually(warnings)


async def test_envelopes_roll_before_they_expire(bare):
    envelopes = await bare.listen("qos.envelope.default")
    await bare.start_adapter(envelope_ttl_s=0.3)
    await eventually(lambda: len(envelopes) >= 3)
    for field in ("envelope_id", "issued_at", "valid_until"):
        assert envelopes[0][field] < envelopes[1][field] < envelopes[2][field]


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"uplink": 1}, "uplink_mbps"),
        ({"uplink_mbps": -1}, "uplink_mbps"),
        ({"uplink_mbps": "1"}, "uplink_mbps"),
        (b"{", "JSON"),
    ],
)
async def test_a_bad_capacity_request_is_refused_by_name(bare, broker, body, named):
    error = (await bare.ask("qos.na.default.capacity", body))["error"]
    assert (error["code"], named in error["message"]) == ("invalid_request", True)


async def test_nothing_is_installed_once_an_earlier_call_has_outlasted_not_after(bare, broker, monkeypatch):
    await broker.send("job", 1, "activate")
    driver, not_after, real_time = bare.adapter.domains["default"].driver, time.time() + 600, time.time

    async def remove_slowly(session):
        monkeypatch.setattr("na_adapter.enforcer.clock", Mock(now=lambda: real_time() + 601))

    monkeypatch.setattr(driver, "remove", remove_slowly)
    monkeypatch.setattr(driver, "prepare", prepare := AsyncMock())
    result = await broker.send("job", 2, "switch", device="10.0.0.2", not_after=iso(not_after))
    assert (result["code"], prepare.call_count) == ("unavailable", 0)
