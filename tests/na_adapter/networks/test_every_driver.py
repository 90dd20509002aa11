"""One suite for every driver. It asserts on what the network ends up holding."""

import asyncio
import time

import pytest

from capbroker import Code, Refusal
from tests.na_adapter.networks.rig import DEVICE, N5, NETWORKS, OTHER_DEVICE, QOD, as_toml, leaks
from tests.na_adapter.networks.standins.server import reply
from tests.support.jobs import recovering, running_on
from tests.support.processes import Process
from tests.support.samples import filming, inspection
from tests.support.waiting import eventually

# For what only an API has: IDs that the network gives out, Retry-After, and a pool of connections.
over_http = pytest.mark.parametrize("kind", NETWORKS)
CHANGES_IN_PLACE = ("pcf", "nef", "linux")


@pytest.fixture(params=[*NETWORKS, "linux"])
def kind(request):
    return request.param


async def test_a_workflow_leaves_one_rule_at_a_time_and_none_at_its_end(rig):
    await rig.start()
    job = await rig.submit(inspection())
    assert rig.network.held == 0
    await job.start()
    for phase, profile in [(None, "telemetry"), ("inspect", "video-4k"), ("report", "video-sd")]:
        if phase:
            await job.phase(phase)
        enforcement = (await job.applied()).enforcement
        assert rig.network.in_force(DEVICE) == [profile]
        assert enforcement.confirmed is (rig.kind != "open5gs")
        assert [each["profile"] for each in await rig.stack.reservations()] == [profile]
    await rig.finish(job)
    await rig.holds()
    assert await rig.stack.reservations() == []
    assert rig.changes == []  # Our own deletes are no news.


async def test_the_url_alone_is_enough_also_on_ipv6(rig):
    rig.table = {key: value for key, value in rig.table.items() if key in ("url", "flavor", "uplink", "downlink")}
    await rig.start()
    device = {"ipv6": "2001:db8::2", "ports": [40000], "dnn": "internet", "slice": {"sst": 1}, "supi": "imsi-0010102"}
    job = await rig.run(filming(device=device, server={"ipv6": "2001:db8:1::/64", "protocol": "udp"}))
    assert rig.network.in_force(DEVICE if rig.kind == "open5gs" else "2001:db8::2") == ["video-4k"]
    assert job.commitment.enforcement.confirmed is (rig.kind in (*QOD, "linux"))
    await rig.finish(job)
    await rig.holds()


async def test_a_refused_switch_leaves_the_old_profile_in_force_and_says_so(rig):
    await rig.start()
    job = await rig.run(inspection())
    rig.network.refused.add("video-4k")
    await job.phase("inspect")
    assert (await job.until(recovering)).enforcement.profile == "telemetry"
    await rig.holds("telemetry")
    await job.adapt({"inspect": "video-hd"})
    await rig.holds("video-hd")


async def test_a_session_that_the_network_ends_is_lost_and_replaced(rig):
    await rig.start()
    job = await rig.run(filming(recovery="auto"))
    await rig.network.terminate()
    await job.until(running_on("video-hd"))
    await rig.holds("video-hd")
    assert [each["kind"] for each in rig.changes] == ["lost"]


async def test_the_synchronizer_finds_a_session_that_vanished_without_a_word(rig):
    await rig.start(poll_s=600)
    await rig.run()
    rig.network.forget()

    async def findings():
        return (await rig.stack.ask("qos.admin.sync"))["findings"]

    assert [(each["commitment_id"], each["action"]) for each in await eventually(findings)] == [("robot.job", "resent")]
    await rig.holds("video-4k")


@over_http
async def test_a_restarted_network_that_has_reused_our_id_keeps_the_other_devices_session(rig):
    await rig.start(poll_s=600)
    job = await rig.run()
    await rig.stack.stop_adapter()
    rig.network.forget()
    rig.network.plant(OTHER_DEVICE, "video-hd")
    await rig.restart_adapter()
    await rig.finish(job)
    await rig.holds("video-hd", device=OTHER_DEVICE)


async def test_a_restarted_adapter_carries_on_with_the_same_session(rig):
    await rig.start()
    job = await rig.run(inspection(recovery="auto"))
    await rig.restart_adapter()
    await rig.polled()
    assert rig.network.count("create") == 1
    await rig.network.terminate()
    await eventually(lambda: rig.changes)
    await job.phase("inspect")
    await job.applied()
    await rig.holds("video-4k")


async def test_errors_that_hide_a_success_leak_nothing(rig, logs):
    await rig.start()
    rig.network.garble("create", 502)
    job = await rig.run(inspection())
    rig.network.garble("change" if rig.kind in CHANGES_IN_PLACE else "delete")
    await job.phase("inspect")
    await job.applied()
    rig.network.garble("delete")
    await rig.finish(job)
    if rig.kind == "open5gs":  # It neither lists its sessions nor calls back about them.
        assert [(each["device"], each["profile"]) for each in leaks(logs)] == [(DEVICE, "telemetry")]
        await rig.holds("telemetry")
    else:
        assert leaks(logs) == []
        await rig.holds()


async def test_an_adapter_killed_in_mid_call_leaks_no_session_or_reports_it(rig, logs):
    stack = rig.stack
    rig.network.may_call = ()  # Or an early callback would give the session's ID away.
    (stack.directory / "settings.toml").write_text(f"domains.default = {as_toml(rig.settings)}")
    arguments = "adapter", "--nats", stack.nats.url, "--store", "adapter.db", "--config", "settings.toml"
    async with Process(stack.directory, *arguments) as adapter:
        await stack.start_broker(admission_timeout_s=120)
        job = await rig.submit()
        create = rig.network.hold("create")
        await job.start()
        await create.reached.wait()
        await adapter.kill()
    await rig.restart_adapter()
    await job.applied()
    await rig.finish(job)
    assert len(leaks(logs)) == (rig.kind in N5)
    await eventually(lambda: rig.network.held == len(leaks(logs)))


async def test_a_switch_that_a_restart_cuts_short_is_completed(rig):
    await rig.start()
    job = await rig.run(inspection())
    held = rig.network.hold("change" if rig.kind in CHANGES_IN_PLACE else "delete")
    await job.phase("inspect")
    await held.reached.wait()
    await rig.restart_adapter()
    await job.applied()
    await rig.holds("video-4k")
    assert rig.changes == []


@pytest.mark.parametrize("kind", [*QOD, "nef"])
async def test_a_release_waits_for_a_create_that_may_yet_land(rig):
    rig.network.may_call = ()
    await rig.start(timeout_s=120)
    job = await rig.submit()
    create = rig.network.hold("create", work="after")
    await job.start()
    await create.reached.wait()
    await rig.stack.stop_adapter()
    await job.abort()
    await rig.restart_adapter()
    await eventually(lambda: any("may carry it out yet" in each.get("reason", "") for each in rig.results))
    create.gate.set()
    await job.until(lambda commitment: commitment.enforcement.status == "released")
    await rig.holds()


@over_http
async def test_retry_after_is_honoured(rig):
    await rig.start()
    job = await rig.submit()
    rig.network.refuse("create", reply(429, {"code": "TOO_MANY_REQUESTS"}, retry_after=1))
    held = rig.network.hold("create")
    asked_at = time.monotonic()
    await job.start()
    await held.reached.wait()
    assert time.monotonic() - asked_at >= 1
    held.gate.set()
    await job.applied()
    await rig.holds("video-4k")


@over_http
async def test_calls_are_bounded_and_a_slow_one_holds_up_no_other_device(rig):
    await rig.start({"capacity": {"uplink_mbps": 1000, "downlink_mbps": 1000}}, max_concurrency=3, timeout_s=120)
    jobs = [await rig.submit(filming(device={"ipv4": f"10.45.0.{n}"}), f"job-{n}") for n in range(2, 10)]
    held = [rig.network.hold("create") for _ in range(3)]
    await asyncio.gather(*(job.start() for job in jobs))
    await asyncio.gather(*(each.reached.wait() for each in held))
    held[0].gate.set()
    await eventually(lambda: rig.network.held == len(jobs))
    assert rig.network.most_at_once == 3


async def test_what_the_network_cannot_serve_is_refused_at_submit(rig):
    await rig.start()
    first = await rig.submit(key="first")
    cases = [(filming(server={"ipv4": "192.0.2.0/24"}), "overlaps that of robot.first")]
    if rig.kind in QOD:
        cases += [(filming(device={"ipv4": OTHER_DEVICE}, server=None), "server's address")]
    else:
        cases += [
            (filming(device={"phone_number": "+491701234567"}), "phone number"),
            (filming(device={"ipv6": "2001:db8::2"}), "same IP version"),
            (
                filming(
                    device={"ipv4": OTHER_DEVICE, "ports": [1, 2]},
                    server={"ipv4": "192.0.2.1", "ports": [*range(1, 40)]},
                ),
                "78 pairs",
            ),
        ]
    for number, (trajectory, reason) in enumerate(cases):
        with pytest.raises(Refusal, match=reason) as refused:
            await rig.submit(trajectory, f"job-{number}")
        assert refused.value.code is Code.NETWORK_REFUSED
    assert rig.network.count("create") == 0

    await first.start()
    await rig.run(filming(server={"ipv4": "192.0.2.10", "ports": [5006]}), "other-port")
    await rig.holds("video-4k", "video-4k")


async def test_the_next_job_may_take_over_a_flow_whose_release_is_under_way(rig):
    await rig.start(timeout_s=120)
    job = await rig.run()
    delete = rig.network.hold("delete", work="after")
    await job.done()
    following = await rig.submit(inspection(), "next")
    await following.start()
    await delete.reached.wait()
    delete.gate.set()
    await following.applied()
    await rig.holds("telemetry")


async def test_an_outage_delays_a_start_and_leaks_nothing(rig, logs):
    if rig.kind == "linux":  # It does not start without its interfaces.
        await rig.start()
        await rig.network.unplug()
        symptom, end_outage = "there is no interface", rig.network.plug
    else:
        await rig.network.__aexit__()
        await rig.start()
        symptom, end_outage = "cannot connect", rig.network.__aenter__
    job = await rig.submit()
    await job.start()
    assert symptom in (await rig.answered("unavailable"))["reason"]
    await end_outage()
    await job.applied()
    await rig.holds("video-4k")
    assert leaks(logs) == []
