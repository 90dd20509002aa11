"""The reader of NATS's protocol, on what a server sends and on anything else. `READER_EXAMPLES` makes a run longer."""

import os
import tracemalloc
from contextlib import suppress
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, example, given, seed, settings
from hypothesis import strategies as st
from nats.aio.client import Srv
from nats.errors import ProtocolError

from capbroker.nats.connection import Connection
from capbroker.nats.headers import Headers
from capbroker.nats.reader import MALFORMED_HEADER, Reader, read_headers
from capbroker_schemas.refusal import Refusal

EXAMPLES = int(os.environ.get("READER_EXAMPLES", 100))


def seeded(test):
    quick = settings(max_examples=EXAMPLES, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    return seed(16)(quick(test))


def joined(*pieces, most=12):
    return st.lists(st.sampled_from(pieces) | st.binary(max_size=4), max_size=most).map(b"".join)


subjects = st.binary(min_size=1, max_size=12).map(lambda raw: raw.translate(None, b" \t\r\n") or b"s")
blocks = joined(b"NATS/1.0", b"\r\n", b"\r\n\r\n", b": ", b" 503", b"Request-Id", b"traceparent", b"\xff")
payloads = joined(b"\r\n", b"MSG a 1 0\r\n", b"PING\r\n", b"-ERR 'x'\r\n")
messages = st.tuples(subjects, subjects | st.just(b""), blocks, payloads)
numbers = st.sampled_from([b"0", b"1", b"2", b"-1", b"-20", b"1_0", b"x", b"", b"9" * 12, b"9" * 5000, "²".encode()])
infos = st.sampled_from([b"{}", b"[]", b"1", b"{", b"[" * 5000, b'{"connect_urls":1}', b'{"connect_urls":[1,"[",":"]}'])
kinds = st.sampled_from(
    [b"MSG", b"HMSG", b"MSG a 1", b"HMSG a 1", b"MSG a 2", b"INFO", b"-ERR", b"+OK", b"PING", b"PONG"]
)
lines = st.tuples(kinds, st.lists(numbers | subjects | infos, max_size=4)).map(lambda it: b" ".join([it[0], *it[1]]))
rubbish = st.lists(lines | blocks, max_size=6).map(lambda each: b"\r\n".join([*each, b""]))
cuts = st.integers(1, 200)


class Listener(Connection):
    """The real client, with no socket and one subscription."""

    def __init__(self):
        super().__init__()
        self.heard, self.errors = [], []
        self._subs[1] = SimpleNamespace(_cb=self._hear)
        self._current_server = Srv(self._parse_server_uri("127.0.0.1"))
        self.options["dont_randomize"] = True

    async def _hear(self, message):
        self.heard.append((message.subject, message.reply, message.headers, message.data))

    async def _process_err(self, err_msg):
        self.errors.append(err_msg)

    def _write_soon(self):
        pass


def read(data, chunk_bytes, client=None):
    client = client or Listener()
    reader = Reader(client)
    for at in range(0, len(data), chunk_bytes):
        with suppress(StopIteration):
            reader.feed(data[at : at + chunk_bytes]).send(None)
            pytest.fail("the reader waited for something")
    return client


def framed(subject, reply, block, payload):
    sizes = b"%d %d" % (len(block), len(block + payload)) if block else b"%d" % len(payload)
    return b"%bMSG %b 1 %b %b\r\n%b%b\r\n" % (b"H" * bool(block), subject, reply, sizes, block, payload)


@seeded
@given(st.lists(messages, max_size=4), cuts)
def test_every_message_arrives_whole_however_the_stream_is_cut(sent, chunk_bytes):
    client = read(b"PING\r\n".join(framed(*each) for each in sent), chunk_bytes)
    assert client.heard == [
        (subject.decode(errors="replace"), reply.decode(errors="replace"), read_headers(block) if block else None, body)
        for subject, reply, block, body in sent
    ]
    assert client._pending == [b"PONG\r\n"] * (len(sent) - 1)


@seeded
@given(rubbish, cuts)
@example(b"\r\n", 1)
@example(b"MSG a 1 -20\r\n" * 3, 200)
@example(b"HMSG a 1 9 2\r\nab\r\n", 200)
@example(b"INFO []\r\nINFO 1\r\n", 200)
def test_anything_else_is_read_or_refused_as_a_protocol_error_wherever_it_is_cut(data, chunk_bytes):
    def outcome(chunk_bytes):
        client = Listener()
        try:
            read(data, chunk_bytes, client)
        except ProtocolError:
            return client.heard, "refused"
        return client.heard, "read"

    assert outcome(chunk_bytes) == outcome(len(data) + 1)


@seeded
@given(blocks)
def test_a_header_block_is_read_or_refused(block):
    headers = read_headers(block)
    assert MALFORMED_HEADER in headers or block.endswith(b"\r\n\r\n")
    with suppress(Refusal):
        Headers.read(headers)
        assert MALFORMED_HEADER not in headers


def test_a_denial_may_quote_a_subject_that_is_not_utf_8():
    [error] = read(b"-ERR 'Permissions Violation for Publish to \"\xff\"'\r\n", 7).errors
    assert error == "'permissions violation for publish to \"\ufffd\"'"


@pytest.mark.parametrize(
    "data",
    [
        framed(b"a", b"", b"", b"\r\n" * 2**17),
        framed(b"a", b"", b"NATS/1.0\r\n" + b"a:\r\n" * 2**12 + b"\r\n", bytes(2**18)),
        b"MSG " + b"a" * 2**18,
        b"MSG a 1 2000000000\r\n" + bytes(2**18),
    ],
    ids=["a large message", "many headers", "a long line", "a size that never comes"],
)
def test_input_that_trickles_in_is_not_copied_again_and_again(data):
    """Counts the bytes that each call allocates, which unlike time does not depend on the machine."""
    reader, allocated = Reader(Listener()), 0
    tracemalloc.start()
    try:
        for at in range(0, len(data), 256):
            tracemalloc.reset_peak()
            before, _ = tracemalloc.get_traced_memory()
            with suppress(StopIteration):
                reader.feed(data[at : at + 256]).send(None)
            allocated += tracemalloc.get_traced_memory()[1] - before
    finally:
        tracemalloc.stop()
    assert allocated < 20 * len(data)


def test_a_line_with_no_end_is_refused():
    with pytest.raises(ProtocolError):
        read(b"x" * 2**21, 65536)
