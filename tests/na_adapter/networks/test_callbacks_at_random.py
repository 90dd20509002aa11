"""The callback listener, on generated requests."""

import asyncio
import json
import random
from contextlib import suppress

import httpx
import pytest

from na_adapter.transport.callbacks import Callbacks
from na_adapter.transport.documents import parse, text
from na_adapter.transport.listener import Listener
from tests.support.waiting import free_port

ROUNDS = 60
REQUEST = b"POST /ours HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n{}"
PIECES = [
    *(bytes([each]) for each in b"\r\n \0\xff/%:?9-"),
    *(b"\r\n", b"%ff", b"%0a", b"//", b"9" * 30, b"a" * 70_000, b"Transfer-Encoding: chunked\r\n"),
    *(b"\r\nUpgrade: h2c\r\nHTTP2-Settings: a\r\n", b"\r\nConnection: upgrade\r\nUpgrade: websocket\r\n"),
    *(b"\r\nExpect: 100-continue\r\n", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
]
LEAVES = [None, True, -1, 10**400, 1e308, float("nan"), "", "\ud800", "\0", "a" * 5000, "http://[", [], {}, [[]]]
LEAVES += ["0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59"]


@pytest.fixture
async def address():
    async def take(suffix, body):
        pass

    listener, address = Listener(None), ("127.0.0.1", free_port())
    listener.recipients.append(callbacks := Callbacks())
    callbacks.expect("ours", take)
    async with listener.serving(f"{address[0]}:{address[1]}"):
        yield address


async def exchange(address, request):
    """The first line of the answer, if any comes."""
    reader, writer = await asyncio.open_connection(*address)
    with suppress(ConnectionError):
        try:
            writer.write(request)
            writer.write_eof()
            return await reader.readline()
        finally:
            writer.close()
    return b""


async def test_no_bytes_give_a_traceback(address, caplog):
    draw = random.Random(0)
    for _ in range(ROUNDS * 5):
        request = REQUEST
        for _ in range(draw.randint(1, 3)):
            at = draw.choice([0, 5, 6, 19, draw.randrange(len(REQUEST))])
            request = request[:at] + draw.choice(PIECES) + request[at + draw.randrange(3) :]
        assert not (await exchange(address, request)).startswith(b"HTTP/1.1 500"), request[:200]
        assert not [record for record in caplog.records if record.exc_info], request[:200]
    async with httpx.AsyncClient(trust_env=False) as caller:
        assert (await caller.post(f"http://{address[0]}:{address[1]}/ours")).status_code == 204


async def test_a_body_without_end_is_not_read_to_its_end(address):
    reader, writer = await asyncio.open_connection(*address)
    writer.write(REQUEST.replace(b"Length: 2", b"Length: 9999999999") + b" " * (2**20 + 1))
    assert (await reader.readline()).startswith(b"HTTP/1.1 413")
    writer.close()


@pytest.mark.parametrize("kind", ["qod", "pcf", "nef"])
async def test_no_value_in_a_callback_stops_the_adapter(rig, logs):
    await rig.start()
    job = await rig.run()
    [(session_id, session)] = rig.network.sessions.items()
    address = session.get("sink") or session.get("notifUri") or session["notificationDestination"]
    draw = random.Random(0)

    def some(**members):
        return {name: draw.choice([value, value, draw.choice(LEAVES)]) for name, value in members.items()}

    def odd(*names):
        return {name: draw.choice(LEAVES) for name in names}

    async with httpx.AsyncClient(verify=rig.network.callback_tls, trust_env=False) as caller:
        for _ in range(ROUNDS):
            body = odd("evSubsUri", "resUri", "transaction") | some(
                data=some(sessionId=session_id, qosStatus="AVAILABLE") | odd("expiresAt", "startedAt", "duration"),
                evNotifs=[some(event="QOS_NOTIF"), some(event="SUCCESSFUL_RESOURCES_ALLOCATION")],
                qncReports=[some(notifType="GUARANTEED") | odd("altSerReq")],
                succResourcAllocReports=[odd("altSerReq")],
                eventReports=[some(event="QOS_GUARANTEED") | odd("appliedQosRef")],
            )
            assert (await caller.post(address, content=json.dumps(body))).status_code == 204, body
    await rig.finish(job)
    assert not [each for each in logs if each.get("exc_info")]


def test_half_a_surrogate_pair_is_text_that_can_be_stored():
    assert text(parse(rb'{"sessionId": "a\ud800"}'), "sessionId").encode() == b"a?"
