"""deploy/nats on a real server: the product works under its roles, and its guards hold."""

import json
import re
import signal
import stat

import pytest

from capbroker import Code, Refusal, State
from capbroker.nats.connection import CannotStart, Denied, NoAccess, connect
from capbroker_cli.commands.enroll import enroll
from capbroker_schemas.commands import Verb
from tests.support.jobs import started
from tests.support.samples import envelope, filming, inspection
from tests.support.stack import Stack
from tests.support.waiting import PATIENCE_S, eventually
from tests.system.security.roles import ROLES, Site

ENVELOPE = "qos.envelope.default"
RESULT = "qos.net.other.job.default.result"
EVENT = "qos.evt.other.job.abort"
POLICY = "qos.policy.other.job.default"
COMMANDS = ("qos.cmd.other.job.abort", "qos.api.other.job.done")
REPLICAS = "qos.broker.anything"
CAPACITY = tuple(f"qos.na.default.{each}" for each in ("capacity", "changes", "withdraw"))
ON_BOTH_DOORS = tuple(f"qos.{door}.other.job.{verb}" for door in ("api", "cmd") for verb in Verb)
PURGE = "$JS.API.STREAM.PURGE.QOS_LOG"


async def running(site, agent):
    return await started(await site.client_of(agent), filming(), agent)


async def ask(connection, subject, body=b"", headers=None):
    return json.loads((await connection.request(subject, body, PATIENCE_S, headers=headers)).data)


async def test_the_whole_product_works_and_is_denied_nothing(site):
    robot = await site.client_of("robot")
    raw = await site.connection_of("robot")
    envelopes = await raw.subscribe(ENVELOPE)
    async with robot.watch("robot") as events:
        workflow = await robot.submit(filming(recovery="auto"), agent="robot", key="job")
        assert (await anext(events)).type == "submit"
    await workflow.start()
    await workflow.applied()

    await site.client.set_capacity({"uplink_mbps": 12})
    await workflow.until(lambda commitment: commitment.enforcement.profile == "video-hd")
    assert json.loads((await envelopes.next_msg(PATIENCE_S)).data)["domain"] == "default"
    assert (await robot.envelope()).domain == "default"
    assert (await site.client.sync()).checked == 1
    assert (await site.ask("$SRV.PING"))["name"] == "capbroker"
    assert await site.broker.is_healthy()
    assert await site.adapter.is_healthy()

    # Both take up their place in the streams again, and the Broker changes their retention.
    await site.stop_adapter()
    await site.stop_broker()
    assert (await ask(raw, "qos.cmd.robot.job.done"))["stream"] == "QOS_LOG"
    await site.start_broker(retention_s=3600)
    await site.start_adapter()
    await workflow.until(lambda commitment: commitment.enforcement.status == "released")

    assert [each.state async for each in robot.commitments("robot")] == [State.RELEASED]
    assert [each.commitment_id async for each in site.client.commitments()] == ["robot.job"]
    assert "cap_change" in [event.type for event in await robot.history("robot.job")]
    assert site.denials == []


@pytest.mark.parametrize("who", ["robot", "operator"])
async def test_a_booking_is_amended_paused_and_kept_alive_on_both_doors(site, who):
    connection = await site.connection_of(who)
    amendment = json.dumps({"phases": filming(600)["phases"]}).encode()
    for door in "api", "cmd":
        await ask(connection, f"qos.api.robot.{door}.submit", json.dumps(filming(heartbeat_s=600)).encode())
        for verb in "amend", "start", "pause", "alive", "resume":
            assert "error" not in await ask(
                connection, f"qos.{door}.robot.{door}.{verb}", amendment * (verb == "amend")
            )
            if verb != "alive":
                await site.event(f"robot.{door}", verb)
    assert [each for each in site.heard if each["type"] == "rejected"] == site.denials == []


async def test_the_operator_tries_lists_and_withdraws_a_change_of_capacity(site):
    await running(site, "robot")
    capacity, changes, withdraw = CAPACITY
    assert (await site.ask(capacity, {"uplink_mbps": 0, "dry_run": True}))["total"] == 1
    await site.ask(capacity, {"uplink_mbps": 50, "source": "works"})
    [change] = (await site.ask(changes))["changes"]
    assert (await site.ask(withdraw, {"id": change["id"]}))["ok"]
    assert (await site.ask(changes))["changes"] == site.denials == []


async def test_an_agent_learns_at_once_that_the_broker_is_away(site):
    robot = await site.client_of("robot", retry=False)
    await site.stop_broker()
    with pytest.raises(Refusal, match="nothing answers"):
        await robot.envelope()


async def test_an_agent_can_neither_command_nor_read_anothers_commitments(site):
    theirs = await running(site, "other")
    robot = await site.client_of("robot")

    async def watch(scope):
        async with robot.watch(scope):
            pass

    for verb in *Verb, "get", "history":
        error = (await robot.send("other.job", verb)).error
        assert (error.code, error.retryable) == (Code.INVALID_REQUEST, False)
        assert f"does not allow this user to publish on qos.api.other.job.{verb}" in error.message
    for call in (
        lambda: anext(robot.commitments("other")),
        lambda: anext(robot.commitments()),
        lambda: robot.set_capacity({"uplink_mbps": 0}),
        robot.sync,
        lambda: watch("other"),
        lambda: watch(None),
    ):
        with pytest.raises(Refusal, match="does not allow this user"):
            await call()
    assert (await theirs.get()).state is State.ACTIVE


@pytest.mark.parametrize(
    ("who", "not_to_publish", "not_to_hear"),
    [
        (
            "robot",
            [
                *(ENVELOPE, RESULT, EVENT, POLICY, *ON_BOTH_DOORS, *CAPACITY, REPLICAS, PURGE),
                *("qos.evt.robot.job.done", "qos.net.robot.job.default.result", "qos.cmd.*.job.abort"),
                *("qos.cmd.Robot.job.abort", "qos.na.default.reservations", "$JS.API.STREAM.MSG.GET.QOS_EVENTS"),
            ],
            [">", "qos.>", "qos.evt.*.job.*", "qos.api.robot.>", "qos.cmd.other.>", POLICY, REPLICAS],
        ),
        (
            "adapter",
            [EVENT, POLICY, *ON_BOTH_DOORS, *CAPACITY, REPLICAS, PURGE, "$JS.API.STREAM.UPDATE.QOS_LOG"],
            [EVENT, *COMMANDS, REPLICAS, "_INBOX.>", "_INBOX.broker.>"],
        ),
        (
            "operator",
            [ENVELOPE, RESULT, EVENT, POLICY, REPLICAS, PURGE, "$JS.API.STREAM.DELETE.QOS_LOG", "qos.na.default.owner"],
            [*COMMANDS, REPLICAS, "_INBOX.>", "_INBOX.broker.>"],
        ),
        ("broker", [ENVELOPE, RESULT, PURGE, *CAPACITY], ["_INBOX.>", "qos.na.>"]),
    ],
)
async def test_a_role_has_no_part_of_another(site, who, not_to_publish, not_to_hear):
    connection = await site.connection_of(who)
    for subject in not_to_publish:
        with pytest.raises(Denied, match=re.escape(f"publish on {subject};")):
            await ask(connection, subject, json.dumps(envelope()).encode())
    for subject in not_to_hear:
        with pytest.raises(Denied, match=re.escape(f"subscribe to {subject};")):
            await connection.subscribe(subject)
    stored = await site.stored()
    assert (stored["QOS_LOG"], stored["QOS_EVENTS"], stored["QOS_POLICY"]) == (0, 0, 0)


async def test_an_agent_hears_no_reply_that_is_meant_for_another(site):
    robot = await site.connection_of("robot")
    inboxes = await robot.subscribe("_INBOX.>")
    await running(site, "other")
    await site.client.sync()

    await ask(robot, "qos.api.robot.list")
    assert json.loads((await inboxes.next_msg(PATIENCE_S)).data)["commitments"] == []
    assert inboxes.pending_msgs == 0


async def test_no_reply_can_be_steered_out_of_an_agents_account(site):
    theirs = await running(site, "other")
    robot, other = await site.connection_of("robot"), await site.connection_of("other")
    their_inbox = other.new_inbox()
    heard_by_other = [await other.subscribe(subject) for subject in ("qos.evt.other.>", their_inbox)]
    heard_by_operator = await site.raw.subscribe("_INBOX.operator.mine")
    envelopes = await site.listen("qos.envelope.*")
    logged = (await site.stored())["QOS_LOG"]
    targets = [ENVELOPE, RESULT, EVENT, POLICY, *COMMANDS, REPLICAS, PURGE, their_inbox, "_INBOX.operator.mine"]

    for target in targets:
        # The stream answers the first, the Broker the second, and the server's message tracing the third.
        await robot.publish("qos.cmd.robot.job.start", reply=target)
        await robot.publish("qos.api.robot.list", reply=target)
        await robot.publish("qos.query.envelope.default", headers={"Nats-Trace-Dest": target})
    assert (await ask(robot, "qos.api.robot.job.start"))["error"]["code"] == Code.UNKNOWN_COMMITMENT
    await site.client.sync()

    assert (await site.stored())["QOS_LOG"] == logged + len(targets) + 1
    assert (await theirs.get()).state is State.ACTIVE
    await other.flush()
    assert [each.pending_msgs for each in (*heard_by_other, heard_by_operator)] == [0, 0, 0]
    assert all("envelope_id" in each for each in envelopes)
    assert all("type" in each for each in site.heard)


async def test_no_message_id_of_ours_can_be_guessed_or_taken_first(site):
    robot, adapter = await site.connection_of("robot"), await site.connection_of("adapter")
    seen = [await site.raw.subscribe("qos.evt.>"), await adapter.subscribe("qos.policy.>")]
    guesses = ["mine", "other.job", *(f"other.job.{each}" for each in ("1", "2", "submit", "start", "default.result"))]
    for guess in guesses:
        await ask(robot, "qos.cmd.robot.job.start", headers={"Nats-Msg-Id": guess})

    # The front door passes no ID on, so even the one that was taken gets through it.
    other = await site.connection_of("other")
    verdict = await ask(other, "qos.api.other.job.submit", json.dumps(inspection()).encode(), {"Nats-Msg-Id": "mine"})
    assert verdict["commitment"]["state"] == State.COMMITTED
    await site.event("other.job", "commit_ack")

    log = (await site.connection_of("broker")).jetstream()
    result = await log.get_msg("QOS_LOG", len(guesses) + 2)
    assert result.subject.endswith(".result")
    messages = [result, *[await each.next_msg() for each in seen for _ in range(each.pending_msgs)]]
    random_parts = [message.headers["Nats-Msg-Id"].split(".")[2] for message in messages]
    assert all(re.fullmatch("[0-9a-f]{24}", part) for part in random_parts)
    assert len({part[:12] for part in random_parts}) == len(messages) > len(guesses)


async def test_no_header_of_jetstream_lets_an_agent_erase_the_log(site):
    await running(site, "other")
    robot = await site.connection_of("robot")
    before = (await site.raw.jetstream().stream_info("QOS_LOG")).state.messages
    for headers in (
        {"Nats-Rollup": "all"},
        {"Nats-Schedule": "@every 1s", "Nats-Schedule-Target": COMMANDS[0]},
        {"Nats-Batch-Id": "b", "Nats-Batch-Sequence": "1", "Nats-Batch-Commit": "1"},
    ):
        assert "error" in await ask(robot, "qos.cmd.robot.job.start", headers=headers)
    assert (await site.raw.jetstream().stream_info("QOS_LOG")).state.messages == before


async def test_what_the_shared_log_leaves_open_is_as_documented(site):
    robot, other = await site.connection_of("robot"), await site.connection_of("other")
    await ask(robot, "qos.cmd.robot.job.start", headers={"Nats-Msg-Id": "other.job.1"})
    assert (await ask(other, "qos.cmd.other.job.start", headers={"Nats-Msg-Id": "other.job.1"}))["duplicate"]

    await ask(other, "qos.cmd.other.job.start", headers={"Nats-Msg-Id": "other.job.f00d"})
    answer = await ask(robot, "qos.cmd.robot.job.start", headers={"Nats-Expected-Last-Msg-Id": "none"})
    assert "other.job.f00d" in answer["error"]["description"]

    probe = {"Nats-Expected-Last-Subject-Sequence": "0"}
    for key, is_used in ("job", True), ("unused", False):
        probe["Nats-Expected-Last-Subject-Sequence-Subject"] = f"qos.log.*.cmd.other.{key}.>"
        assert ("error" in await ask(robot, "qos.cmd.robot.job.start", headers=probe)) is is_used


async def test_an_agent_is_added_and_removed_without_a_restart(site):
    async def reload():
        log = site.nats.directory / "nats-server.log"
        done = log.read_text().count("Reloaded server configuration")
        site.nats.process.send_signal(signal.SIGHUP)
        await eventually(lambda: log.read_text().count("Reloaded server configuration") > done)

    async def is_locked_out():
        try:
            return "refused `nkey`" in (await added.send("Robot-8.job", "get")).error.message
        except Refusal as refusal:  # Where the server's last word arrives before it hangs up.
            return "NATS closed the connection" in refusal.message

    workflow = await running(site, "robot")
    before = (site.config / "agents.conf").read_text()
    site.enroll("Robot-8")
    await reload()
    await reload()  # The server starts a new account's imports only now.
    added = await site.client_of("Robot-8")
    assert (await added.submit(inspection(), agent="Robot-8", key="job")).commitment.state is State.COMMITTED

    added = await site.client_of("Robot-8", retry=False, timeout_s=0.5)
    (site.config / "agents.conf").write_text(before)
    await reload()
    await eventually(is_locked_out)
    assert (await workflow.done()).state is State.RELEASED


def test_enrolling_keeps_a_key_private_and_never_replaces_one(tmp_path, capsys):
    enroll("robot", tmp_path)
    key = tmp_path / "robot.nk"
    seed = key.read_text()
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert seed.strip() not in "".join(capsys.readouterr())
    for agent, folder, cause in (
        ("robot", tmp_path, "exists"),
        ('a.>", "b', tmp_path, "letters, digits"),
        ("robot", tmp_path / "missing", "cannot write"),
    ):
        with pytest.raises(SystemExit):
            enroll(agent, folder)
        printed = capsys.readouterr()
        assert (printed.out, cause in printed.err) == ("", True)
    assert key.read_text() == seed


@pytest.mark.parametrize("role", ROLES)
async def test_no_role_has_a_default_password(tmp_path, monkeypatch, role):
    site, variable = Site(tmp_path, monkeypatch), f"{role.upper()}_PASSWORD"
    for leave_out in (lambda: monkeypatch.setenv(variable, ""), lambda: monkeypatch.delenv(variable)):
        leave_out()
        with pytest.raises(CannotStart, match="stopped at once"):
            async with site.nats:
                pass


async def test_nobody_gets_in_without_credentials(site, monkeypatch):
    monkeypatch.delenv("NATS_USER")
    monkeypatch.delenv("NATS_PASSWORD")
    with pytest.raises(NoAccess, match="needs credentials"):
        await connect(site.nats.url, "nobody")


async def test_a_service_in_the_wrong_role_stops_and_says_what_it_was_denied(tmp_path, monkeypatch):
    async with Site(tmp_path, monkeypatch) as site:
        await site.start_broker()
        await site.stop_broker()
        for role, start in (
            ("adapter", Stack.start_broker),
            ("operator", Stack.start_broker),
            ("broker", Stack.start_adapter),
        ):
            site.be(role)
            with pytest.raises(CannotStart, match="NATS does not allow this user to"):
                await start(site)
        monkeypatch.setenv("NATS_NKEY", str(tmp_path / "robot.nk"))
        monkeypatch.delenv("NATS_USER")
        with pytest.raises(CannotStart, match=r"does not allow this user to publish on \$JS"):
            await Stack.start_broker(site)
