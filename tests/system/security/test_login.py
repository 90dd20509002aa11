"""Each way to log in, on a real server, from the variables and the contexts of the `nats` command."""

import json
import shutil
from base64 import b64encode
from urllib.parse import quote

import pytest

from capbroker import Client, Code, Refusal, State
from capbroker.nats.connection import NoAccess, connect
from capbroker.nats.context import DEFAULT_URL, resolve, without_secrets
from capbroker_cli.hosting.host import Host
from capbroker_cli.hosting.nats_server import NatsServer
from capbroker_cli.hosting.settings import Settings
from tests.capbroker_cli.checks import assert_one_line
from tests.support.processes import capbroker
from tests.support.samples import inspection
from tests.support.stack import Stack
from tests.support.waiting import eventually
from tests.system.security import logins

WAYS = [logins.password, logins.token, logins.nkey, logins.creds, logins.jwt_and_seed, logins.certificate]


def server(directory, settings, port=0):
    config = directory / "nats.conf"
    config.write_text(json.dumps(settings, indent=1))
    return NatsServer(directory / "nats", port, config)


def variables(fields):
    return {f"NATS_{field.removeprefix('user_').upper()}": value for field, value in fields.items()}


@pytest.fixture
def export(monkeypatch):
    def set_all(**fields):
        for name, value in variables(fields).items():
            monkeypatch.setenv(name, value)

    return set_all


async def refusal(*arguments, **options):
    with pytest.raises(Refusal) as caught:
        async with Client(*arguments, **options):
            pass
    assert (caught.value.code, caught.value.retryable) == (Code.UNAVAILABLE, False), caught.value
    return caught.value.message


async def gets_in(*arguments, **options):
    async with Client(*arguments, **options):
        return True


@pytest.mark.parametrize("way", WAYS)
async def test_the_client_and_both_services_log_in_by_variables(tmp_path, export, way):
    login = way(tmp_path)
    export(**login.right)
    stack = Stack(tmp_path)
    stack.nats = server(tmp_path, login.server)
    async with stack:
        await stack.start_adapter()
        await stack.start_broker()
        workflow = await stack.client.submit(inspection(), agent="robot", key="job")
        assert workflow.commitment.state is State.COMMITTED


@pytest.mark.parametrize("way", WAYS)
async def test_a_context_logs_in_and_wrong_credentials_are_named_but_not_shown(tmp_path, contexts, export, way):
    login = way(tmp_path)
    async with server(tmp_path, login.server) as nats:
        assert "NATS_C" in await refusal(nats.url)

        contexts("wrong", selected=True, url=nats.url, **login.wrong)
        message = await refusal()
        assert "context 'wrong'" in message
        assert not any(value in message for field, value in login.wrong.items() if field != "user")

        path = contexts("right", url=nats.url, **login.right)
        assert await gets_in(context="right")
        assert await gets_in(context=str(path))
        export(context="right")
        assert await gets_in()
        assert await gets_in(nats.url)

        export(**login.wrong)
        assert "NATS_" in await refusal()
        assert await gets_in(context="right")


async def test_credentials_in_the_url_come_first_and_are_not_shown(tmp_path, export):
    login = logins.password(tmp_path)
    secret = login.right["password"]
    export(**login.wrong)
    async with server(tmp_path, login.server) as nats:
        assert await gets_in(nats.url.replace("//", f"//robot:{quote(secret, safe='')}@"))
        assert await refusal(nats.url.replace("//", "//robot:hush@")) == (
            f"NATS at {nats.url} refused the credentials in the URL"
        )
        assert "percent-encode" in await refusal(nats.url.replace("//", f"//robot:{secret}@"))


async def test_a_secret_may_be_kept_elsewhere(tmp_path, export, monkeypatch):
    login = logins.token(tmp_path)
    secret = login.right["token"]
    monkeypatch.setenv("ELSEWHERE", secret)
    async with server(tmp_path, login.server) as nats:
        export(user=secret)  # With no password, the `nats` command takes it for a token.
        assert await gets_in(nats.url)
        export(user="")
        file = logins.saved(tmp_path / "token", secret)
        for place in "env://ELSEWHERE", f"file://{file}", f"data:;base64,{b64encode(secret.encode()).decode()}":
            export(token=place)
            assert await gets_in(nats.url)


async def test_tls_may_come_first_and_is_never_given_up(tmp_path, contexts, export):
    login = logins.certificate(tmp_path)
    async with server(tmp_path, {"tls": login.server["tls"] | {"handshake_first": True}}) as nats:
        contexts("first", url=nats.url, tls_first=True, **login.right)
        assert await gets_in(context="first")
    async with server(tmp_path, {}) as nats:
        assert "offers no TLS" in await refusal(nats.url.replace("nats:", "tls:"))
        export(ca=login.right["ca"])
        assert "offers no TLS" in await refusal(f"127.0.0.1:{nats.port}")


async def test_a_server_is_trusted_only_under_its_own_name_and_hangs_up_without_a_warning(tmp_path, export, caplog):
    login = logins.certificate(tmp_path)
    export(**login.right)
    async with server(tmp_path, login.server) as nats:
        assert "cannot trust" in await refusal(nats.url.replace("127.0.0.1", "localhost"))
        connection = await connect(nats.url, "test")
    await eventually(lambda: not connection.is_connected)
    await connection.close()
    assert caplog.messages == []


async def test_a_context_is_used_only_for_its_own_servers(tmp_path, contexts, export):
    login = logins.password(tmp_path)
    async with server(tmp_path, login.server) as nats:
        # This server would take the password, so a refusal shows that it was not sent.
        for meant_for in "nats://127.0.0.1:1", nats.url.replace("nats:", "tls:"):
            contexts("plant", selected=True, url=meant_for, **login.right)
            assert "needs credentials (the context 'plant' is for other servers)" in await refusal(nats.url)
            export(context="plant")
        contexts("plant", url=f"nats://127.0.0.1:1, localhost:{nats.port}", **login.right)
        assert await gets_in(nats.url)


def test_what_is_given_comes_before_the_context(contexts, export):
    assert resolve().url == DEFAULT_URL
    contexts("plant", selected=True, url="one.test,two.test", user="robot", password="old", ca="ca.pem")
    assert resolve().servers == ["nats://one.test", "nats://two.test"]
    assert resolve("two.test,three.test").identity is None
    export(url="two.test:4222", password="new")
    found = resolve()
    assert (found.url, found.user, found.password) == ("two.test:4222", "robot", "new")
    assert "new" not in f"{found} {found!r}"
    export(password="", nkey="robot.nk")
    found = resolve("one.test")
    assert (found.url, found.identity, found.password, found.ca) == ("one.test", "nkey", "", "ca.pem")
    export(url="", context="")
    assert (resolve().url, resolve().ca) == (DEFAULT_URL, "")


async def test_inboxes_lie_under_the_users_name_or_the_given_prefix(tmp_path, export):
    users = [
        {"user": user, "password": "word", "permissions": {"subscribe": inboxes}}
        for user, inboxes in {"robot": "_INBOX.robot.>", "crane": "_MINE.>"}.items()
    ]
    async with server(tmp_path, {"authorization": {"users": users}}) as nats:
        export(user="robot", password="word")
        assert await gets_in(nats.url)
        export(user="crane")
        assert "replies under _INBOX.crane; set NATS_INBOX_PREFIX" in await refusal(nats.url)
        export(inbox_prefix="_MINE")
        assert await gets_in(nats.url)


async def test_renewed_creds_are_taken_up_and_a_refusal_is_told_once(tmp_path, export):
    (tmp_path / "renewed").mkdir()
    first, second = logins.creds(tmp_path), logins.creds(tmp_path / "renewed")
    export(**first.right)
    changes = []
    async with server(tmp_path, first.server) as nats:
        connection = await connect(nats.url, "test", changes.append)
    try:
        async with server(tmp_path / "renewed", second.server, nats.port):
            await eventually(lambda: "refused" in "".join(changes))
            shutil.copy(second.right["creds"], first.right["creds"])
            await eventually(lambda: "reconnected" in changes)
            assert changes[-3:] == ["disconnected", f"NATS at {nats.url} refused NATS_CREDS", "reconnected"]
    finally:
        await connection.close()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"creds": "SUhush"}, "NATS_CREDS: cannot be read: No such file"),
        ({"creds": "junk"}, "NATS_CREDS: holds no user's JWT"),
        ({"nkey": "junk"}, "NATS_NKEY: holds no user's seed"),
        ({"user_jwt": "eyJhush.a.b"}, "set NATS_SEED too"),
        ({"password": "hush"}, "set NATS_USER"),
        ({"token": "env://NOT_SET"}, "NATS_TOKEN: names a variable that is not set"),
        ({"token": "op://hush"}, "not supported"),
        ({"token": "data:;base64,hush!"}, "NATS_TOKEN: is not base64"),
        ({"ca": "junk"}, "NATS_CA: holds no certificate"),
        ({"cert": "junk"}, "set NATS_KEY too"),
        ({"cert": "missing", "key": "junk"}, "NATS_CERT: cannot be read"),
        ({"cert": "junk", "key": "junk"}, "NATS_KEY: is not the certificate's key"),
        ({"inbox_prefix": "qos.evt"}, "NATS_INBOX_PREFIX: write a subject outside qos"),
        ({"inbox_prefix": "a b\r\n"}, "NATS_INBOX_PREFIX"),
        ({"context": "missing"}, "context 'missing' in"),
        ({"context": "cut.json"}, "line 1: is not JSON"),
        ({"context": "list.json"}, "is not a JSON object"),
        ({"context": "typed"}, "`password` has the wrong type"),
        ({"context": "proxied"}, "`socks_proxy` of the context 'proxied' is not supported"),
    ],
)
async def test_a_bad_setting_is_named_before_anything_is_sent(tmp_path, monkeypatch, contexts, export, fields, message):
    monkeypatch.chdir(tmp_path)
    for name, text in {"junk": "hush", "cut.json": '{"password": "hush', "list.json": '["hush"]'}.items():
        (tmp_path / name).write_text(text)
    contexts("typed", password=["hush"])
    contexts("proxied", socks_proxy="socks5://hush@127.0.0.1:1")
    export(**fields)
    with pytest.raises(NoAccess) as caught:
        await connect("nats://127.0.0.1:1", "test")
    assert message in str(caught.value)
    assert "hush" not in str(caught.value)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("nats://robot:hu,sh@one:4222", "nats://one:4222"),
        ("nats://robot:h@u/sh@one, tls://hush@two", "nats://one, tls://two"),
        ("postgresql://db/qos?password=hu@sh&sslmode=require", "postgresql://db/qos?password=...&sslmode=require"),
    ],
)
def test_no_part_of_an_awkward_password_is_shown(url, shown):
    assert without_secrets(url) == shown


async def test_commands_follow_a_context_and_report_a_refusal_in_one_line(site, contexts, tmp_path):
    path = contexts("robot", url=site.nats.url, nkey=str(tmp_path / "robot.nk"))
    env = {"XDG_CONFIG_HOME": str(path.parents[2]), "NATS_CONTEXT": "robot", "NATS_USER": "", "NATS_PASSWORD": ""}
    listed = await capbroker("list", "--agent", "robot", env=env)
    assert (listed.returncode, listed.stdout) == (0, "No commitments.\n"), listed.stderr
    assert_one_line(await capbroker("get", "other.job", env=env), "does not allow", "qos.api.other.job.get")

    env |= {"NATS_USER": "broker", "NATS_PASSWORD": "hush"}
    service = await capbroker("broker", "--store", tmp_path / "second.db", env=env)
    assert_one_line(service, site.nats.url, "refused the user 'broker' with NATS_PASSWORD")
    assert "hush" not in service.stderr


async def test_the_embedded_stack_takes_no_notice_of_variables_and_contexts(contexts, export, tmp_path):
    contexts("plant", selected=True, socks_proxy="socks5://127.0.0.1:1")
    export(url="nats://127.0.0.1:1", context="missing", creds="missing", ca="missing", inbox_prefix="qos")
    async with Host(Settings()) as host, Client(await host.start_stack(tmp_path / "data", 0)) as client:
        assert (await client.submit(inspection(), agent="robot", key="job")).commitment.state is State.COMMITTED
