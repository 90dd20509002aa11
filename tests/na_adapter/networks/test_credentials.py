"""Tokens, TLS, and that no secret is ever repeated."""

import asyncio
import ssl
import time
from contextlib import aclosing
from email.utils import formatdate

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from pydantic import ValidationError

from capbroker.nats.connection import CannotStart
from na_adapter.api_settings import ApiSettings
from na_adapter.rules.session import Unavailable
from na_adapter.settings import DomainSettings
from na_adapter.transport.api import Api
from tests.na_adapter.networks.rig import Authority, rigged
from tests.na_adapter.networks.standins.oauth2 import Authorizer
from tests.na_adapter.networks.standins.pcf import SESSIONS, Pcf
from tests.na_adapter.networks.standins.server import reply
from tests.support.waiting import eventually

SECRET = "open sesame:+/"


@pytest.fixture
async def pcf():
    async with Pcf() as pcf:
        yield pcf


@pytest.fixture
async def authorizer(pcf):
    async with Authorizer(SECRET) as authorizer:
        pcf.tokens = authorizer.issued
        yield authorizer


def client(server, **settings):
    return aclosing(Api(ApiSettings.model_validate({"url": server.url, **settings}), "a-scope", http2=True))


def oauth2(authorizer, **settings):
    return {"token_url": f"{authorizer.url}/token", "client_id": "line-7", **settings}


async def is_let_in(api):
    return (await api.call("GET", f"{SESSIONS}/1")).status == 404


async def test_a_static_token_comes_from_text_the_environment_or_a_file_that_may_change(pcf, tmp_path, monkeypatch):
    pcf.tokens = {"first"}
    monkeypatch.setenv("PCF_TOKEN", "first")
    (file := tmp_path / "token").write_text("first\n")
    for token in "first", {"env": "PCF_TOKEN"}, {"file": str(file)}:
        async with client(pcf, token=token) as api:
            assert await is_let_in(api)
    async with client(pcf, token={"file": str(file)}) as api:
        pcf.tokens = {"second"}
        assert not await is_let_in(api)
        file.write_text("second")
        assert await is_let_in(api)


@pytest.mark.parametrize("secret_in", ["header", "body"])
async def test_one_granted_token_serves_all_calls_until_it_is_revoked(pcf, authorizer, secret_in):
    async with client(pcf, oauth2=oauth2(authorizer, client_secret=SECRET, secret_in=secret_in)) as api:
        assert all(await asyncio.gather(*(is_let_in(api) for _ in range(12))))
        authorizer.issued.clear()
        assert all(await asyncio.gather(*(is_let_in(api) for _ in range(12))))
    assert [form["scope"] for form in authorizer.forms] == ["a-scope"] * 2


async def test_a_token_is_renewed_before_the_network_turns_it_down(pcf, authorizer):
    authorizer.life_s, authorizer.http2 = 0.2, True
    settings = oauth2(authorizer, client_secret=SECRET, http2=True, form={"nfType": "AF"})
    async with client(pcf, oauth2=settings) as api:

        async def has_been_renewed():
            assert await is_let_in(api)
            return len(authorizer.issued) > 1

        await eventually(has_been_renewed)
    assert authorizer.forms[0]["nfType"] == "AF"


@pytest.mark.parametrize("algorithm", ["RS256", "ES256"])
async def test_a_signed_jwt_proves_the_client(pcf, authorizer, algorithm):
    key = rsa.generate_private_key(65537, 2048) if algorithm == "RS256" else ec.generate_private_key(ec.SECP256R1())
    authorizer.public_key = key.public_key()
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    async with client(pcf, oauth2=oauth2(authorizer, private_key=pem.decode(), key_id="k1")) as api:
        assert await is_let_in(api)


async def test_a_wrong_client_secret_is_named_but_not_repeated(pcf, authorizer):
    async with client(pcf, oauth2=oauth2(authorizer, client_secret="not it", secret_in="body")) as api:
        with pytest.raises(Unavailable, match=r"token_url answered 401 invalid_client$"):
            await is_let_in(api)
    assert pcf.calls == []


async def test_a_long_retry_after_keeps_every_call_away(pcf):
    pcf.refuse("read", reply(503, retry_after=formatdate(time.time() + 1800, usegmt=True)))
    async with client(pcf) as api:
        assert (await api.call("GET", f"{SESSIONS}/1")).status == 503
        with pytest.raises(Unavailable, match="overloaded"):
            await api.call("POST", f"{SESSIONS}/2/delete")
    assert len(pcf.calls) == 1


@pytest.mark.parametrize("kind", ["qod", "pcf"])
async def test_tls_with_a_private_authority_and_a_client_certificate(bare, kind):
    authority, stranger = Authority(bare.directory), Authority(bare.directory, "stranger")
    served, ours = authority.issue("server"), authority.issue("client")
    tls = {"certfile": served, "keyfile": served, "ca_certs": authority.path, "verify_mode": ssl.CERT_REQUIRED}
    async with rigged(bare, kind, tls=tls) as rig:
        for wrong in {"cert": ours}, {"ca": stranger.path, "cert": ours}, {"ca": authority.path}:
            async with client(rig.network, tls=wrong) as api:
                with pytest.raises(Unavailable):
                    await is_let_in(api)
        assert rig.network.calls == []
        await rig.start(tls={"ca": authority.path, "cert": ours})
        await rig.run()
        await rig.holds("video-4k")


@pytest.mark.parametrize("kind", ["nef"])
async def test_no_secret_reaches_a_log_an_event_or_the_store(rig, logs):
    (file := rig.stack.directory / "token").write_text("wrong-t0ken")
    rig.network.tokens = {"right-t0ken"}
    everything = await rig.stack.listen("qos.>")
    await rig.start(token={"file": str(file)})
    job = await rig.submit()
    await job.start()
    assert "[secret] is not valid" in (await rig.answered("unavailable"))["reason"]
    file.write_text("right-t0ken")
    await job.applied()
    address = rig.network.sessions["1"]["notificationDestination"]
    rig.network.refuse("change", reply(403, {"detail": f"right-t0ken may not call {address}"}))
    await rig.stack.client.send("robot.job", "adapt", {"choices": {"film": "video-hd"}})
    assert "may not call" in (await rig.answered("refused"))["reason"]

    said = f"{logs} {everything}"
    assert "t0ken" not in said
    assert address.rpartition("/")[2] not in said
    assert not any(b"t0ken" in path.read_bytes() for path in rig.stack.directory.glob("*.db*"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"token": {"env": "NO_SUCH_VARIABLE"}}, "token: the environment variable NO_SUCH_VARIABLE is empty"),
        ({"token": {"env": "t0ken"}}, "token: the environment variable that it names is empty"),
        ({"token": {"file": "no-such-file"}}, "token: cannot read no-such-file"),
        ({"token": "Bearer t0ken"}, "token: must be the token alone"),
        ({"tls": {"ca": "no-such-file"}}, "tls.ca: cannot load"),
        ({"tls": {"cert": __file__}}, "tls.cert: cannot load"),
        ({"oauth2": {"token_url": "http://127.0.0.1", "client_id": "a", "private_key": "t0ken"}}, "oauth2.private_key"),
    ],
)
def test_a_missing_or_unusable_secret_is_found_before_any_call(table, message):
    with pytest.raises(CannotStart, match=message) as failure:
        Api(ApiSettings.model_validate({"url": "http://127.0.0.1", **table}), "", http2=False)
    assert "t0ken" not in str(failure.value)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"driver": "qod"}, "needs a table `qod`"),
        ({"qod": {"url": "http://127.0.0.1"}}, 'add driver = "qod"'),
        ({"qod": {"url": "http://127.0.0.1/quality-on-demand/v1"}}, "must be the API root"),
        ({"pcf": {"url": "http://user:t0ken@127.0.0.1"}}, "no user, password or query"),
        ({"pcf": {"url": "127.0.0.1:7777", "token": "t0ken"}}, "must be an http"),
        ({"pcf": {"url": "http://127.0.0.1", "token": ["t0ken"]}}, "must be text"),
        ({"pcf": {"url": "http://127.0.0.1", "flavor": "free5gc", "qos": "reference"}}, "ignores QoS references"),
        ({"driver": "nef", "nef": {"url": "http://127.0.0.1", "names": {"vidoe": "x"}}}, "not one of the profiles"),
        ({"driver": "qod", "qod": {"url": "http://127.0.0.1", "names": {"video-4k": "4k"}}}, "3 to 256"),
        ({"driver": "nef", "nef": {"url": "http://127.0.0.1", "qos": "rates"}, "profiles": {"a": {}}}, "takes rates"),
        ({"nef": {"url": "http://127.0.0.1", "callbacks": {"url": "https://127.0.0.1"}}}, "needs tls"),
        ({"nwdaf": {"url": "http://127.0.0.1", "plmn": "001-01"}}, "needs tacs or cells"),
    ],
)
def test_settings_that_cannot_work_are_refused_without_quoting_them(settings, message):
    with pytest.raises(ValidationError, match=message) as failure:
        DomainSettings.model_validate(settings)
    assert "t0ken" not in str(failure.value)
