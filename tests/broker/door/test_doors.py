"""The two doors and the read-only requests, as a program in another language meets them."""

import asyncio

import pytest

from capbroker_runtime.bus.streams import LOG, PARTITIONS
from tests.support.samples import PROFILES, envelope, inspection
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually

TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"


@pytest.fixture
async def network(bare):
    await bare.start_broker()
    return await ThirdParty(bare).start()


async def test_the_outcome_of_a_stored_command_arrives_as_an_event(stack):
    assert (await stack.ask("qos.cmd.robot.job.submit", inspection()))["stream"] == LOG
    await stack.event("robot.job", "commit_ack")
    await stack.ask("qos.cmd.robot.job.done", headers={"Request-Id": "too-early"})
    detail = (await stack.event("robot.job", "rejected"))["detail"]
    assert (detail["verb"], detail["request_id"], detail["error"]["code"]) == (
        "done",
        "too-early",
        "illegal_transition",
    )


async def test_jetstreams_window_works_beside_the_idempotency_table(stack):
    await stack.client.submit(inspection(), agent="robot", key="job")
    headers = {"Nats-Msg-Id": "robot.job.1"}
    acks = [await stack.ask("qos.cmd.robot.job.start", headers=headers) for _ in range(2)]
    assert [ack.get("duplicate") for ack in acks] == [None, True]
    # Through the other door the same ID is a Request-Id, and gets the first verdict.
    verdict = await stack.ask("qos.api.robot.job.start", headers=headers)
    assert (verdict["ok"], verdict["duplicate"]) == (True, True)


async def test_a_commitments_messages_share_one_partition(stack):
    for n in range(20):
        await stack.client.submit(inspection(phases=inspection()["phases"][:1]), agent="robot", key=f"job-{n}")
    stored = (await stack.raw.jetstream().stream_info(LOG, subjects_filter=">")).state.subjects
    partitions = {}
    for _, _, partition, _, _, key, *_ in (subject.split(".") for subject in stored):
        partitions.setdefault(key, []).append(int(partition))
    assert all(command == result < PARTITIONS for command, result in partitions.values())
    assert len({found[0] for found in partitions.values()}) > 4


async def test_repeats_of_an_undecided_submission_get_the_same_verdict(bare, network):
    network.answers = False
    asks = [asyncio.create_task(bare.ask("qos.api.robot.job.submit", inspection())) for _ in range(5)]
    await eventually(lambda: network.commands)
    await network.answer(network.commands[0])
    verdicts = await asyncio.gather(*asks)
    assert sorted(verdict["duplicate"] for verdict in verdicts) == [False] + [True] * 4
    assert all(verdict["commitment"] == verdicts[0]["commitment"] for verdict in verdicts)
    assert len({command["policy_revision"] for command in network.commands}) == 1


async def test_each_resend_has_a_new_message_id_and_the_callers_trace(bare, network):
    network.answers = False
    await bare.ask("qos.cmd.robot.job.submit", inspection(), {"traceparent": f"00-{TRACE}-00f067aa0ba902b7-01"})
    first, second, *_ = await eventually(lambda: len(network.commands) > 1 and network.commands)
    assert first["headers"]["Nats-Msg-Id"] != second["headers"]["Nats-Msg-Id"]
    assert first["policy_revision"] == second["policy_revision"]
    assert TRACE in second["headers"]["traceparent"]
    assert (await bare.event("robot.job", "submit"))["commitment"]["trace_id"] == TRACE


async def test_racing_events_leave_one_legal_story(bare, network):
    async def race(key):
        job = await bare.client.submit(inspection(), agent="robot", key=key)
        await job.start()
        await asyncio.gather(bare.ask(f"qos.net.robot.{key}.default.cap_change", {"kind": "degraded"}), job.done())
        await job.until(lambda commitment: commitment.enforcement.status == "released")
        stored = [event.commitment.revision for event in await bare.client.history(job.commitment_id)]
        sent = lambda: [e["commitment"]["revision"] for e in bare.heard if f".{key}." in e["subject"]]  # noqa: E731
        await eventually(lambda: len(sent()) == len(stored))
        assert sent() == stored == list(range(1, len(stored) + 1))

    await asyncio.gather(*(race(f"job-{n}") for n in range(30)))
    assert network.held == {}


async def test_an_envelope_that_withdraws_a_profile_reaches_those_who_use_it(bare, network):
    await bare.client.submit(inspection(phases=inspection()["phases"][:1]), agent="robot", key="sensor")
    await bare.client.submit(inspection(), agent="robot", key="camera")
    await network.publish(PROFILES[:3])
    assert (await bare.event("robot.camera", "cap_change"))["detail"]["options"] == {
        "inspect": ["video-hd", "video-sd"]
    }
    assert (await bare.client.history("robot.sensor"))[-1].type == "commit_ack"


async def test_the_latest_envelope_is_served_as_published_and_bad_ones_are_refused(bare, network):
    good = envelope(vendor="extension")
    for subject, body in [
        ("default", good),
        ("default", envelope(now=1000)),
        ("default", envelope(now=4e9)),
        ("default", envelope(domain="yard")),
        ("default", b"nonsense"),
    ]:
        await bare.ask(f"qos.envelope.{subject}", body)
    assert await bare.ask("qos.query.envelope.default") == good
    assert (await bare.ask("qos.query.envelope.yard"))["error"]["code"] == "unknown_domain"


async def test_lists_and_histories_are_paged(bare, network):
    for agent, key in [("robot", "a"), ("robot", "b"), ("robot", "c"), ("robot-2", "a"), ("Robot", "a")]:
        await bare.client.submit(inspection(), agent=agent, key=key)
    await bare.client.send("robot.b", "abort")

    async def pages(subject, field, **query):
        found, after = [], None
        while not found or after is not None:
            page = await bare.ask(subject, query | {"after": after, "limit": 2})
            found.append([each.get("commitment_id") or each["type"] for each in page[field]])
            after = page["next"]
        return found

    assert await pages("qos.api.robot.list", "commitments") == [["robot.a", "robot.b"], ["robot.c"]]
    assert await pages("qos.api.robot.list", "commitments", state="aborted") == [["robot.b"]]
    assert [len(page) for page in await pages("qos.admin.list", "commitments")] == [2, 2, 1]
    assert await pages("qos.api.robot.a.history", "events") == [["submit", "enforcement"], ["commit_ack"]]
    for verb in ("get", "history", "start"):
        assert (await bare.ask(f"qos.api.robot.z.{verb}"))["error"]["code"] == "unknown_commitment"


async def test_the_largest_trajectories_run_and_page_within_what_nats_carries(bare):
    profiles = [f"{'profile-' * 5}{n}" for n in range(17)]
    fallbacks = [{"profile": each} for each in profiles[1:]]
    phases = [{"name": f"p{n}", "profile": profiles[0], "duration_s": 1, "fallbacks": fallbacks} for n in range(256)]
    await bare.start_adapter(profiles={each: {"uplink_mbps": 17 - n} for n, each in enumerate(profiles)})
    await bare.start_broker(admission_timeout_s=120)
    jobs = [await bare.client.submit(inspection(phases=phases), agent="robot", key=f"job-{n}") for n in range(4)]
    await bare.client.set_capacity({"uplink_mbps": 60})
    await jobs[-1].until(lambda commitment: commitment.revision > 3)
    assert len([each async for each in bare.client.commitments()]) == 4
    assert len((await bare.client.history("robot.job-3"))[3].detail.options) > 200


async def test_the_front_door_is_a_micro_service(stack):
    assert (await stack.ask("$SRV.PING"))["name"] == "capbroker"
    info = await stack.ask("$SRV.INFO.capbroker")
    assert [endpoint["subject"] for endpoint in info["endpoints"]] == ["qos.api.>", "qos.admin.>", "qos.query.>"]


async def test_an_ended_commitment_is_forgotten_after_the_retention_and_its_key_is_free(bare):
    await bare.start_adapter()
    await bare.start_broker(retention_s=1)
    policies = await bare.listen("qos.policy.robot.job.default")
    await bare.client.send("robot.stray", "start")
    kept = await bare.client.submit(inspection(), agent="robot", key="kept")
    await (await bare.client.submit(inspection(), agent="robot", key="job")).abort()

    async def stored():
        sql = " UNION ".join(
            f"SELECT commitment_id FROM {table}" for table in ("commitments", "history", "idempotency")
        )
        return await bare.broker.database.read(sql) == [(kept.commitment_id,)]

    await eventually(stored)
    await bare.client.submit(inspection(priority=1), agent="robot", key="job")
    await eventually(lambda: policies[-1]["priority"] == 1)
    revisions = [policy["policy_revision"] for policy in policies]
    assert revisions == sorted(revisions)


async def test_logs_name_the_commitment_and_its_trace(stack, capsys):
    job = await stack.client.submit(inspection(), agent="robot", key="job")
    await stack.client.send("robot.job", "done")
    await job.start()
    await job.applied()
    lines = [line for line in "".join(capsys.readouterr()).splitlines() if "robot.job" in line]
    assert all(job.commitment.trace_id in line for line in lines)
    assert all(
        any(word in line for line in lines) for word in ("submit", "applied", "commit_ack", "illegal_transition")
    )
