"""`capbroker check` tells the API from what only looks like it, and says where a catalogue falls short."""

import json

import pytest
from starlette.responses import HTMLResponse

from na_adapter.checks import checks_of
from na_adapter.rules.caution import Caution
from na_adapter.rules.session import Refused, Unavailable
from na_adapter.settings import DomainSettings
from tests.na_adapter.networks.rig import as_toml
from tests.na_adapter.networks.standins.oauth2 import Authorizer
from tests.na_adapter.networks.standins.offerings import EarlyOffering, Gateway, Offering
from tests.na_adapter.networks.standins.qod import Qod, error
from tests.na_adapter.networks.standins.server import reply
from tests.support.processes import capbroker

ANSWERS = {
    "page": lambda call: HTMLResponse("<h1>Not found</h1>", 404),
    "camara": lambda call: reply(404, {"status": 404, "code": "NOT_FOUND", "message": f"no route to {call.path}"}),
    "problem": lambda call: reply(404, {"status": 404, "title": "Not Found", "cause": "NOT_FOUND"}),
    "broken": lambda call: error(500, "INTERNAL"),
    "portal": lambda call: HTMLResponse("<h1>Welcome</h1>"),
    "list": lambda call: reply(200, []),
}
DRIVERS = [("qod", {}), ("qod", {"version": "0.10"}), ("nef", {}), ("pcf", {}), ("pcf", {"flavor": "open5gs"})]


async def check(server, driver="qod", **table):
    settings = DomainSettings.model_validate({"driver": driver, driver: {"url": server.url, **table}})
    return await checks_of(settings)[driver]()


@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize(("driver", "table"), DRIVERS)
async def test_a_gateway_that_gives_one_answer_to_everything_fails(answer, driver, table):
    async with Gateway(ANSWERS[answer]) as gateway:
        with pytest.raises((Refused, Unavailable), match=r"API root|answered (200|500)"):
            await check(gateway, driver, **table)


@pytest.mark.parametrize("table", [{"path": "/quality-on-demand/v2"}, {"path": "/qod"}, {"version": "0.10"}])
async def test_a_wrong_path_or_version_fails_also_where_the_catalogue_answers(table):
    class Uniform(Qod):
        async def unknown(self, call):
            return error(404, "NOT_FOUND")

    async with Uniform() as network:
        assert (await check(network)).endswith("offers every profile")
        with pytest.raises(Refused, match="version and path must be the operator's"):
            await check(network, **table)


async def test_version_0_10_passes_with_or_without_a_catalogue():
    async with EarlyOffering() as network:
        assert (await check(network, version="0.10")).endswith("offers every profile")
        network.refuse("own_profiles", error(403, "PERMISSION_DENIED"))
        assert "cannot be read" in await check(network, version="0.10")


@pytest.mark.parametrize("broken", [["read"], ["read", "list"], ["read", "profiles"]])
async def test_a_500_for_an_unknown_session_is_a_warning_if_the_rest_is_the_api(broken):
    async with Qod() as network:
        for operation in broken:
            network.refuse(operation, reply(404 if operation == "profiles" else 500), times=9)
        with pytest.raises(Caution, match="answers 500 for a session that it does not know"):
            await check(network)


async def test_with_ciba_the_client_is_tried_and_no_device_is_asked_about():
    async with Offering() as network, Authorizer("right") as authorizer, Gateway(ANSWERS["camara"]) as gateway:
        network.tokens = authorizer.issued
        oauth2 = {"token_url": f"{authorizer.url}/token", "ciba_url": f"{authorizer.url}/bc-authorize"}
        oauth2 |= {"client_id": "line-7", "client_secret": "right", "scope": "dpv:x"}
        with pytest.raises(Caution, match="the client is known"):
            await check(network, oauth2=oauth2)
        for server, mistake, complaint in [
            (gateway, {}, "API root"),
            (network, {"client_secret": "wrong"}, "ciba_url answered 401 invalid_client"),
            (network, {"scope": "qod"}, "invalid_scope"),
            (network, {"token_url": gateway.url}, "token_url answered 404"),
        ]:
            with pytest.raises(Refused, match=complaint):
                await check(server, oauth2=oauth2 | mistake)
    assert (authorizer.requests, authorizer.issued) == ({}, set())


async def test_one_three_legged_token_is_a_warning():
    async with Qod() as network:
        with pytest.raises(Caution, match="every flow is put on that token's device"):
            await check(network, token="t0ken", identify="token")


async def test_a_catalogue_that_cannot_carry_a_profiles_rates_is_a_warning(bare):
    async with Qod() as network:
        network.catalogue["video-4k"]["maxUpstreamRate"] = {"value": 1, "unit": "Mbps"}
        network.catalogue["video-hd"]["targetMinDownstreamRate"] = {"value": 512, "unit": "kbps"}
        network.catalogue["video-sd"]["maxUpstreamRate"] = {"value": 1, "unit": "Gbps"}
        network.catalogue["telemetry"]["maxUpstreamRate"] = {"value": 500, "unit": "kbps"}
        domain = {"driver": "qod", "qod": {"url": network.url}}
        (bare.directory / "settings.toml").write_text(f"domains.default = {as_toml(domain)}")
        arguments = "check", "--config", "settings.toml", "--nats", bare.nats.url, "--data", "."
        plain = await capbroker(*arguments, cwd=bare.directory)
        found = json.loads((await capbroker(*arguments, "--json", cwd=bare.directory)).stdout)
    [warning] = (each for each in found["checks"] if each["warning"])
    assert (plain.returncode, found["ok"], warning["ok"]) == (0, True, True)
    assert plain.stdout.splitlines()[-1].split(maxsplit=2) == ["WARN", "default.qod", warning["message"]]
    assert warning["message"].removeprefix(f"{network.url}: ").split("; ") == [
        "video-hd needs downlink_mbps = 1, but the catalogue's video-hd aims for only 0.512 Mbit/s",
        "video-4k needs uplink_mbps = 30, but the catalogue's video-4k is capped at 1 Mbit/s",
        "its catalogue offers every profile",
    ]
