"""Messages that kill or stall a plain nats-py client, sent over a raw socket to each subject that a service reads."""

import asyncio

import pytest

from tests.support.samples import inspection

SUBJECTS = [
    "qos.cmd.robot.bad.submit",
    "qos.api.robot.bad.submit",
    "qos.api.robot.bad.get",
    "qos.api.robot.list",
    "qos.admin.list",
    "qos.admin.sync",
    "qos.query.envelope.default",
    "qos.net.robot.bad.default.result",
    "qos.net.robot.bad.default.cap_change",
    "qos.envelope.default",
    "qos.policy.robot.bad.default",
    "qos.na.default.reservations",
    "qos.na.default.capacity",
    "qos.evt.robot.job.phase",
    "$SRV.PING",
    "$SRV.INFO.capbroker",
]
MAX_PAYLOAD = 1024 * 1024


def message(subject, body=b"{}", headers=None, reply=b"_INBOX.poison"):
    if headers is None:
        return b"PUB %b %b %d\r\n%b\r\n" % (subject, reply, len(body), body)
    return b"HPUB %b %b %d %d\r\n%b%b\r\n" % (subject, reply, len(headers), len(headers) + len(body), headers, body)


def each_token(subject, token):
    tokens = subject.split(b".")
    return [b".".join([*tokens[:at], token, *tokens[at + 1 :]]) for at in range(2, len(tokens))]


POISONS = {
    "a Status header": lambda to: [
        message(to, body, b"NATS/1.0\r\nStatus: %b\r\n\r\n" % status)
        for status in (b"active", b"404", b"408", b"409", b"503", b"100")
        for body in (b"", b"{}")
    ],
    "an inline status": lambda to: [
        message(to, b"", b"NATS/1.0 %b\r\n\r\n" % s) for s in (b"409 Consumer Deleted", b"\xff")
    ],
    "a cut header block": lambda to: [message(to, headers=block) for block in (b"N", b"NATS/1.0", b"NATS/1.0\r\nA")],
    "a header that is not UTF-8": lambda to: [message(to, headers=b"NATS/1.0\r\nRequest-Id: \xff\r\n\xfe: 1\r\n\r\n")],
    "a subject that is not UTF-8": lambda to: [message(each) for each in each_token(to, b"\xff\xfe")],
    "a literal wildcard": lambda to: [
        message(each) for each in [*each_token(to, b"*"), to.rpartition(b".")[0] + b".>"]
    ],
    "a subject of nearly 4 KB": lambda to: [message(each) for each in each_token(to, b"x" * 3950)],
    "a reply subject that is not UTF-8": lambda to: [message(to, reply=b"_INBOX." + b"\xff" * 2000)],
    "a reply subject of nearly 4 KB": lambda to: [message(to, reply=b"_INBOX." + b"x" * 4030)],
    "no reply subject": lambda to: [message(to, reply=b"")],
    "a body of the largest size": lambda to: [message(to, b"x" * MAX_PAYLOAD)],
    "headers of the largest size": lambda to: [
        message(to, b"", b"NATS/1.0\r\nRequest-Id: %b\r\n\r\n" % (b"x" * size)) for size in (60_000, MAX_PAYLOAD - 30)
    ],
    "a rollup": lambda to: [message(to, headers=b"NATS/1.0\r\nNats-Rollup: all\r\n\r\n")],
    "bodies of the wrong shape": lambda to: [
        message(to, body) for body in (b"\xff", b"null", b"[" * 9999, b'{"a":NaN}')
    ],
}


async def send_raw(stack, messages):
    reader, writer = await asyncio.open_connection("127.0.0.1", stack.nats.port, limit=2**24)
    writer.write(b'CONNECT {"headers":true,"verbose":false}\r\n' + b"".join(messages) + b"PING\r\n")
    await reader.readuntil(b"PONG\r\n")
    writer.close()


async def runs_a_workflow(stack, key):
    async with await stack.client.submit(inspection(), agent="robot", key=key) as job:
        await job.start()
        await job.applied()
        assert stack.flows == {job.commitment_id: "telemetry"}
        await job.done()
        await job.until(lambda commitment: commitment.enforcement.status == "released")
    assert (await stack.client.sync()).unreachable == []
    assert (await stack.client.envelope()).domain == "default"


@pytest.mark.parametrize("poison", POISONS.values(), ids=POISONS)
async def test_poison_is_survived_when_it_arrives_and_when_it_is_found_after_a_restart(stack, poison):
    messages = [each for subject in SUBJECTS for each in poison(subject.encode())]
    async with stack.client.watch() as events:
        await send_raw(stack, messages)
        await runs_a_workflow(stack, "job")
        while (await anext(events)).type != "done":
            pass

    await stack.stop_broker()
    await stack.stop_adapter()
    await send_raw(stack, messages)
    await stack.start_adapter()
    await stack.start_broker()
    await runs_a_workflow(stack, "after")


async def test_a_header_block_that_cannot_be_read_gets_a_verdict(stack):
    replies = await stack.listen("_INBOX.poison")
    cut = b"NATS/1.0\r\nRequest-Id: 1"
    await send_raw(stack, [message(b"qos.%b.robot.job.start" % door, headers=cut) for door in (b"api", b"cmd")])
    assert "headers: cannot be read" in (await stack.event("robot.job", "rejected"))["detail"]["error"]["message"]
    assert any("headers: cannot be read" in reply.get("error", {}).get("message", "") for reply in replies)


async def test_no_reply_can_be_steered_into_our_own_subjects(stack):
    await stack.client.submit(inspection(), agent="victim", key="job")
    forged = await stack.listen("qos.evt.victim.job.forged")
    await send_raw(
        stack,
        [
            message(to.encode(), reply=b"qos.evt.victim.job.forged")
            for to in SUBJECTS[1:7] + SUBJECTS[11:13] + SUBJECTS[14:]
        ],
    )
    await runs_a_workflow(stack, "job")
    assert forged == []
