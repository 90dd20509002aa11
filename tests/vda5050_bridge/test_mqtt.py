"""Logins, TLS and outages, against the MQTT listener of a real nats-server."""

import asyncio
import json
import os
from contextlib import asynccontextmanager
from urllib.parse import quote

import aiomqtt
import pytest

from capbroker_cli.hosting.nats_server import NatsServer
from evaluation.rig.ports import lasting_port
from evaluation.rig.relay import Relay
from tests.support.waiting import eventually
from tests.system.security import logins
from vda5050_bridge import mqtt
from vda5050_bridge.mqtt import CannotListen, MqttServer, listen

TOPIC = "uagv/v2/KIT/A.1:2/state"


@asynccontextmanager
async def serving(directory, mqtt=None, **settings):
    port = lasting_port()
    config = directory / "nats.conf"
    config.write_text(json.dumps({"mqtt": {"listen": f"127.0.0.1:{port}"} | (mqtt or {})} | settings, indent=1))
    async with NatsServer(directory / "nats", config=config) as server:
        yield server, port


@asynccontextmanager
async def listening(server):
    messages, changes = [], []
    task = asyncio.create_task(listen(server, ["+/+/+/+/state"], lambda *each: messages.append(each), changes.append))
    try:
        await eventually(lambda: changes or (task.done() and task.result()))
        yield messages, changes
    finally:
        task.cancel()
        await asyncio.wait([task])


async def assert_hears(server, messages):
    messages.clear()
    login = {"username": server.user, "password": server.password, "tls_context": server.tls}
    async with aiomqtt.Client(server.host, server.port, **login) as vehicle:
        await vehicle.publish(TOPIC, b"{}")
        assert await eventually(lambda: messages) == [(TOPIC, b"{}")]


async def complaint(url, environment):
    with pytest.raises(CannotListen) as refused:
        async with listening(MqttServer.at(url, environment)):
            pass
    return str(refused.value)


async def test_a_login_comes_from_the_url_or_the_environment(tmp_path):
    user, password = (login := logins.password(tmp_path)).right.values()
    limited = {"user": "limited", "password": "x", "permissions": {"subscribe": {"allow": ["uagv.>"]}}}
    async with serving(tmp_path, authorization={"users": [login.right, limited]}) as (_, port):
        url = f"mqtt://127.0.0.1:{port}"
        for server in (
            MqttServer.at(url, {"MQTT_USER": user, "MQTT_PASSWORD": password}),
            MqttServer.at(f"mqtt://{user}:{quote(password, safe='')}@127.0.0.1:{port}", {"MQTT_PASSWORD": "other"}),
        ):
            assert server.url == url
            async with listening(server) as (messages, _):
                await assert_hears(server, messages)
        assert "set MQTT_USER and MQTT_PASSWORD" in await complaint(url, {})
        said = await complaint(f"mqtt://{user}:secret@127.0.0.1:{port}", {})
        assert "check the password of 'robot'" in said
        assert "secret" not in said
        assert "may not subscribe to +/+/+/+/state" in await complaint(f"mqtt://limited:x@127.0.0.1:{port}", {})


async def test_tls_checks_the_server_and_shows_a_certificate(tmp_path, monkeypatch):
    login = logins.certificate(tmp_path)
    right = {f"MQTT_{name.upper()}": path for name, path in login.right.items()}
    async with serving(tmp_path, login.server) as (_, port):
        url = f"mqtts://127.0.0.1:{port}"
        async with listening(server := MqttServer.at(url, right)) as (messages, _):
            await assert_hears(server, messages)
        assert "check its host name, and MQTT_CA" in await complaint(url, {})
        assert "check its host name" in await complaint(f"mqtts://localhost:{port}", right)
        monkeypatch.setattr(mqtt, "_ANSWER_S", 0.3)
        assert "MQTT_CERT" in await complaint(url, {"MQTT_CA": right["MQTT_CA"]})
        assert "mqtts://" in await complaint(f"mqtt://127.0.0.1:{port}", {})


async def test_it_listens_again_after_a_silence_and_after_a_restart_of_the_server(tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "_KEEPALIVE_S", 1)
    async with serving(tmp_path) as (nats, port), Relay(port) as relay:
        direct = MqttServer.at(f"127.0.0.1:{port}", {})
        async with listening(MqttServer.at(f"127.0.0.1:{relay.port}", {})) as (messages, changes):
            monkeypatch.undo()
            relay.silence()
            await eventually(lambda: changes == [True, False, True])
            await assert_hears(direct, messages)
            await nats.stop()
            await eventually(lambda: not changes[-1])
            await nats.start()
            await eventually(lambda: changes[-1])
            await assert_hears(direct, messages)


@pytest.mark.parametrize(
    ("url", "environment", "said"),
    [
        ("http://127.0.0.1:1", {}, "write mqtt://HOST:PORT"),
        ("mqtt://user:se/cret@127.0.0.1:1", {}, "percent-encode"),
        ("mqtt://", {}, "write mqtt://HOST:PORT"),
        ("mqtt://127.0.0.1:99999", {}, "write mqtt://HOST:PORT"),
        ("mqtt://127.0.0.1:1", {"MQTT_PASSWORD": "secret"}, "set MQTT_USER"),
        ("mqtt://127.0.0.1:1", {"MQTT_CA": "missing.pem"}, "MQTT_CA: cannot be read"),
        ("mqtt://127.0.0.1:1", {"MQTT_CERT": os.devnull}, "MQTT_CERT"),
    ],
)
def test_a_bad_address_or_file_is_explained(url, environment, said):
    with pytest.raises(CannotListen, match=said):
        MqttServer.at(url, environment)
