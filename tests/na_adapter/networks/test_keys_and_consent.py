"""Headers that are secrets, and the pace of CIBA."""

from contextlib import aclosing
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from capbroker.nats.connection import CannotStart
from na_adapter.rules.session import Unavailable
from na_adapter.settings import QodSettings
from na_adapter.transport import credentials, oauth2
from na_adapter.transport.api import Api
from tests.na_adapter.networks.standins.oauth2 import Authorizer
from tests.na_adapter.networks.standins.offerings import Gateway
from tests.na_adapter.networks.standins.server import reply

HINT = "tel:+34600000003"


@pytest.fixture
async def echo():
    async with Gateway(lambda call: reply(403, {"message": call.headers.get("authorization", "")})) as server:
        yield server


@pytest.fixture
async def authorizer():
    async with Authorizer("secret") as authorizer:
        yield authorizer


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0, time=oauth2.time.time)
    clock.monotonic = lambda: clock.now
    for module in credentials, oauth2:
        monkeypatch.setattr(module, "time", clock)
    return clock


def client(server, **settings):
    return aclosing(Api(QodSettings.model_validate({"url": server.url, **settings}), "", http2=False))


def ciba(authorizer, **proof):
    urls = {"token_url": f"{authorizer.url}/token", "ciba_url": f"{authorizer.url}/bc-authorize"}
    return urls | {"client_id": "line-7", "scope": "dpv:x"} | (proof or {"client_secret": "secret"})


async def test_a_header_is_read_at_each_use_and_never_goes_to_the_token_server(echo, authorizer, tmp_path):
    file = tmp_path / "key"
    file.write_text("first\n")
    async with client(echo, headers={"X-Key": {"file": str(file)}}, oauth2=ciba(authorizer)) as api:
        await api.call("GET", "/", device=HINT)
        file.write_text("second")
        await api.call("GET", "/", device=HINT)
        file.write_text("third\nx-other: 1")
        with pytest.raises(Unavailable, match=r"^headers\.X-Key: must be one line of ASCII$"):
            await api.call("GET", "/", device=HINT)
    assert [call.headers["x-key"] for call in echo.calls] == ["first", "second"]
    assert [call.headers.get("x-key") for call in authorizer.calls] == [None, None]


async def test_a_missing_header_stops_the_start(echo):
    with pytest.raises(CannotStart, match=r"headers\.x-key: the environment variable NO_SUCH_KEY is empty"):
        client(echo, headers={"x-key": {"env": "NO_SUCH_KEY"}})


async def test_a_key_is_blanked_with_or_without_its_scheme(echo):
    async with client(echo, headers={"authorization": "Basic c2VjcmV0"}) as api:
        assert api.explain(await api.call("GET", "/")) == "the network answered 403: [secret]"
        assert api.quotable("c2VjcmV0 is wrong") == "[secret] is wrong"


async def test_every_token_of_a_fleet_is_blanked(echo, authorizer):
    async with client(echo, oauth2=ciba(authorizer)) as api:
        answers = [await api.call("GET", "/", device=f"{HINT}{index}") for index in range(40)]
        assert {api.explain(each) for each in answers} == {"the network answered 403: Bearer [secret]"}


async def test_polls_keep_the_servers_interval_and_a_request_that_has_run_out_is_made_anew(echo, authorizer, clock):
    authorizer.interval_s = 2
    authorizer.verdicts[HINT] = ["authorization_pending", "slow_down", "expired_token"]
    async with client(echo, oauth2=ciba(authorizer)) as api:
        for pause_s, polls in (0, 1), (1.9, 1), (0.2, 2), (6.9, 2), (0.2, 3):
            clock.now += pause_s
            with pytest.raises(Unavailable, match="cannot get an access token"):
                await api.call("GET", "/", device=HINT)
            assert (authorizer.count("authorize"), authorizer.count("grant")) == (1, polls)
        clock.now += 2
        await api.call("GET", "/", device=HINT)
    assert (authorizer.count("authorize"), len(echo.calls)) == (2, 1)


async def test_a_devices_token_serves_on_while_the_next_awaits_consent(echo, authorizer, clock):
    async with client(echo, oauth2=ciba(authorizer)) as api:
        await api.call("GET", "/", device=HINT)
        authorizer.verdicts[HINT] = ["authorization_pending"]
        for pause_s in 3000, 2:
            clock.now += pause_s
            await api.call("GET", "/", device=HINT)
    first, second, third = (call.headers["authorization"] for call in echo.calls)
    assert first == second != third


async def test_an_assertion_is_addressed_to_the_endpoint_that_gets_it(echo, authorizer):
    key = ec.generate_private_key(ec.SECP256R1())
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    authorizer.public_key = key.public_key()
    async with client(echo, oauth2=ciba(authorizer, private_key=pem.decode())) as api:
        await api.call("GET", "/", device=HINT)
    assert authorizer.subjects == {echo.calls[0].headers["authorization"].removeprefix("Bearer "): HINT}
