"""The callback listener, and the adapter's start with real networks."""

import socket
import subprocess
import sys
from contextlib import AsyncExitStack

import httpx
import pytest

from capbroker.nats.connection import CannotStart
from na_adapter.api_settings import CallbackSettings, TlsSettings
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from na_adapter.transport.callbacks import Callbacks
from na_adapter.transport.listener import MAX_CALLBACK_BYTES, Listener
from na_adapter.transport.listeners import Listeners
from tests.na_adapter.networks.rig import Authority
from tests.na_adapter.networks.standins.nef import Nef
from tests.na_adapter.networks.standins.qod import Qod
from tests.support.samples import filming
from tests.support.waiting import free_port


def client(version, verify=False):
    return httpx.AsyncClient(http1=version == "1.1", http2=version == "2", verify=verify, trust_env=False, timeout=60)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("version", ["1.1", "2"])
async def test_only_bounded_posts_to_our_own_tokens_are_taken(tmp_path, scheme, version):
    authority, address, heard = Authority(tmp_path), f"127.0.0.1:{free_port()}", []
    listener = Listener(TlsSettings(cert=authority.issue("listener")) if scheme == "https" else None)

    async def take(suffix, body):
        heard.append((suffix, body))

    listener.recipients += [Callbacks(), callbacks := Callbacks()]
    callbacks.expect("ours", take)
    callbacks.retire("ended")
    async with listener.serving(address), client(version, authority.trust()) as caller:
        for path, body, status in [
            ("ours", b'{"a": 1}', 204),
            ("ours", b" " * (MAX_CALLBACK_BYTES * 3), 413),
            ("behind/a/proxy/ours/notify", b"[" * 50_000, 204),
            ("ours/terminate", b"", 204),
            ("ended/terminate", b"", 204),
            ("our", b"{}", 404),
            ("ours/other", b"{}", 404),
            ("terminate", b"{}", 404),
            ("", b"{}", 404),
        ]:
            answer = await caller.post(f"{scheme}://{address}/{path}", content=body)
            assert (answer.status_code, answer.http_version) == (status, f"HTTP/{version}"), path
        assert (await caller.get(f"{scheme}://{address}/ours")).status_code == 405
    assert heard == [("", {"a": 1}), ("notify", None), ("terminate", None)]


async def test_with_a_ca_a_caller_needs_a_certificate(tmp_path):
    authority, address = Authority(tmp_path), f"127.0.0.1:{free_port()}"
    known = authority.trust()
    known.load_cert_chain(authority.issue("core"))
    async with Listener(TlsSettings(ca=authority.path, cert=authority.issue("listener"))).serving(address):
        async with client("1.1", authority.trust()) as stranger:
            with pytest.raises((httpx.TransportError, OSError)):
                await stranger.post(f"https://{address}/x")
        async with client("1.1", known) as core:
            assert (await core.post(f"https://{address}/x")).status_code == 404


async def test_a_shared_listener_lasts_as_long_as_any_of_its_domains():
    listeners, settings = Listeners(waits_for_port=False), CallbackSettings(url=f"http://127.0.0.1:{free_port()}")
    hall, yard = Callbacks(), Callbacks()
    hall.retire("hall")
    yard.retire("yard")

    async def statuses():
        async with client("1.1") as caller:
            return [(await caller.post(f"{settings.url}/{each}")).status_code for each in ("hall", "yard")]

    for _ in range(2):
        async with AsyncExitStack() as first_term:
            await first_term.enter_async_context(listeners.delivering(settings, hall))
            async with listeners.delivering(settings, yard):
                assert await statuses() == [204, 204]
                await first_term.aclose()
                assert await statuses() == [404, 204]
        with pytest.raises(httpx.ConnectError):
            await statuses()


@pytest.mark.parametrize("kind", ["qod", "pcf", "nef"])
async def test_a_callback_that_is_empty_or_odd_changes_nothing(rig):
    await rig.start()
    await rig.run()
    [session] = rig.network.sessions.values()
    address = session.get("sink") or session.get("notifUri") or session["notificationDestination"]
    odd = {"evNotifs": [7, {"event": "QOS_NOTIF"}], "qncReports": {}, "eventReports": [{"event": []}, {"event": "NEW"}]}
    anothers = {"data": {"sessionId": "anothers", "qosStatus": "UNAVAILABLE"}}
    for body in None, {}, [], "text", {"data": None}, odd, anothers:
        assert await rig.network.call_back(address, body) == 204
    await rig.polled()
    await rig.holds("video-4k")
    assert rig.changes == []


async def test_domains_share_a_listener_and_one_silent_network_holds_up_no_other(bare):
    callbacks = {"url": f"http://127.0.0.1:{free_port()}"}
    async with Qod("r2.2") as silent, Nef() as nef:
        silent.hold("profiles")
        nef.may_call = (callbacks["url"],)
        tables = {
            "yard": {"driver": "qod", "qod": {"url": silent.url, "timeout_s": 600, "callbacks": callbacks}},
            "default": {"driver": "nef", "nef": {"url": nef.url, "callbacks": callbacks}},
        }
        domains = {name: DomainSettings.model_validate(table) for name, table in tables.items()}
        bare.adapter = await Adapter(bare.nats.url, str(bare.directory / "adapter.db"), domains).__aenter__()
        await bare.start_broker()
        job = await bare.client.submit(filming(), agent="robot", key="job")
        await job.start()
        assert (await job.applied()).enforcement.confirmed
        await bare.stop_adapter()


async def test_a_port_that_is_taken_stops_the_start_with_its_name(bare):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        url = f"http://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(CannotStart, match=r"domain 'default': callbacks\.listen: cannot listen on 127"):
            await bare.start_adapter(driver="nef", nef={"url": url, "callbacks": {"url": url}})


def test_the_simulated_network_loads_no_http_stack():
    code = (
        "import sys, na_adapter.service, na_adapter.checks\n"
        "na_adapter.drivers.make_driver(na_adapter.settings.DomainSettings(), None)\n"
        "print({'httpx', 'hypercorn', 'starlette', 'jwt'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
