"""Connections that the other side ends without a word, or does not let end."""

import asyncio
from contextlib import aclosing

import httpx
import pytest
import uvloop

from na_adapter.api_settings import ApiSettings, TlsSettings
from na_adapter.transport.api import Api
from na_adapter.transport.listener import Listener
from tests.na_adapter.networks.rig import Authority
from tests.support.waiting import free_port


async def test_no_request_is_lost_on_a_connection_that_a_500_has_spoilt():
    async def answer_once(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 500 Internal Server Error\r\ncontent-length: 0\r\n\r\n")
        await reader.read(1)  # Its closing meets the next request on the way.
        writer.close()

    async with await asyncio.start_server(answer_once, "127.0.0.1", 0) as server:
        settings = ApiSettings(url=f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with aclosing(Api(settings, "", http2=False)) as api:
            assert [(await api.call("GET", "/")).status for _ in range(2)] == [500, 500]


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def test_an_idle_caller_on_tls_does_not_hold_up_the_listeners_end(run, tmp_path, caplog):
    authority, address = Authority(tmp_path), f"127.0.0.1:{free_port()}"
    listener = Listener(TlsSettings(cert=authority.issue("listener")))

    async def call_and_stay():
        async with httpx.AsyncClient(verify=authority.trust(), trust_env=False) as caller:
            async with asyncio.timeout(20), listener.serving(address):
                assert (await caller.post(f"https://{address}/x")).status_code == 404
            async with listener.serving(address):
                assert (await caller.post(f"https://{address}/x")).status_code == 404

    run(call_and_stay())
    assert [each.getMessage() for each in caplog.records if each.levelname in ("WARNING", "ERROR")] == []
