"""What operators' offerings need. The settings of the three that the manual names are taken from it."""

import json
import re
import time
import tomllib
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import pytest
from pydantic import ValidationError

from na_adapter.settings import PcfSettings, PrometheusSettings, QodSettings
from tests.na_adapter.networks.rig import DEVICE, OTHER_DEVICE, Rig, leaks
from tests.na_adapter.networks.specs import check_calls
from tests.na_adapter.networks.standins.nef import Nef
from tests.na_adapter.networks.standins.oauth2 import Authorizer
from tests.na_adapter.networks.standins.offerings import EarlyOffering, Offering
from tests.na_adapter.networks.standins.server import reply
from tests.support.jobs import recovering, running_on
from tests.support.samples import PROFILES, ROOT, filming, inspection
from tests.support.waiting import eventually

SECRET = "open-sesame"
NAMES = dict(zip(PROFILES, ("QOS_E", "QOS_S", "QOS_M", "QOS_L"), strict=True))
HINT, OTHER_HINT = f"ipport:{DEVICE}", "tel:+34600000003"
OTHER = {"ipv4": OTHER_DEVICE, "phone_number": "+34600000003"}


@asynccontextmanager
async def offered(stack, network, kind="qod"):
    async with network:
        try:
            yield Rig(stack, kind, network)
        finally:
            await stack.stop_adapter()


@pytest.fixture
async def authorizer():
    async with Authorizer(SECRET) as authorizer:
        yield authorizer


def from_the_manual(operator, rig, monkeypatch, authorizer=None):
    """The manual's table, with every address turned to a stand-in."""
    manual = (ROOT / "docs/guides/networks.md").read_text()
    [example] = re.findall(rf"^#+ {operator}\n.*?```toml\n(.*?)```", manual, re.S | re.M)
    for variable in re.findall(r'env = "(\w+)"', example):
        monkeypatch.setenv(variable, SECRET)
    table = tomllib.loads(example)["domains"]["default"]["qod"]
    table["url"] = rig.network.url + urlsplit(table["url"]).path
    for key in {"token_url", "ciba_url"} & table.get("oauth2", {}).keys():
        table["oauth2"][key] = f"{authorizer.url}/{table['oauth2'][key].rpartition('/')[2]}"
    assert "://" not in json.dumps(table).replace("http://127.0.0.1:", "")
    rig.network.catalogue = {name: {"name": name, "status": "ACTIVE"} for name in table["names"].values()}
    return table


def three_legged(network, authorizer):
    network.tokens, network.subjects = authorizer.issued, authorizer.subjects
    network.devices = {HINT: DEVICE, OTHER_HINT: OTHER_DEVICE}
    urls = {"token_url": f"{authorizer.url}/token", "ciba_url": f"{authorizer.url}/bc-authorize"}
    return urls | {"client_id": "line-7", "client_secret": SECRET, "scope": "openid dpv:RequestedServiceProvision"}


async def lives_through_a_workflow(rig):
    """A switch, an extension, a restart, a loss and the release."""
    names = {each: each for each in PROFILES} | rig.table.get("names", {})
    job = await rig.run(inspection(recovery="auto"))
    await rig.holds(names["telemetry"])
    await job.phase("inspect")
    assert (await job.applied()).enforcement.confirmed
    await rig.holds(names["video-4k"])
    await rig.restart_adapter()
    await rig.hears_callbacks()
    [session] = rig.network.sessions.values()
    session["started"] = time.time() - 596
    await eventually(lambda: session["duration"] > 600)
    await rig.network.terminate()
    await job.until(running_on("video-hd"))
    await rig.holds(names["video-hd"])
    await rig.finish(job)
    await rig.holds()
    assert [each["kind"] for each in rig.changes] == ["lost"]
    assert 204 in rig.network.callback_statuses
    assert None not in {call.operation for call in rig.network.calls}


async def test_nokia_takes_a_key_in_a_header_and_no_bearer_token(bare, monkeypatch):
    async with offered(bare, Offering()) as rig:
        rig.network.keys = {"x-rapidapi-key": SECRET, "x-rapidapi-host": "network-as-code.nokia.rapidapi.com"}
        await rig.start(**from_the_manual("Nokia Network as Code", rig, monkeypatch))
        await lives_through_a_workflow(rig)
    assert not any("authorization" in call.headers for call in rig.network.calls)
    check_calls(rig.network)


async def test_orange_has_version_0_10_under_its_own_path(bare, authorizer, monkeypatch):
    async with offered(bare, EarlyOffering("/camara/quality-on-demand/orange-lab/v0")) as rig:
        rig.network.tokens = authorizer.issued
        await rig.start(**from_the_manual("Orange", rig, monkeypatch, authorizer))
        await lives_through_a_workflow(rig)
    assert rig.network.count("own_profiles")
    assert authorizer.forms[0] == {"grant_type": "client_credentials"}


async def test_telefonica_has_version_0_10_and_a_token_for_each_device(bare, authorizer, monkeypatch):
    async with offered(bare, EarlyOffering("/apigateway/ogw/qod/v0")) as rig:
        three_legged(rig.network, authorizer)
        await rig.start(**from_the_manual("Telefónica", rig, monkeypatch, authorizer))
        await lives_through_a_workflow(rig)
    assert b"scope=dpv%3ARequestedServiceProvision%23qod" in authorizer.calls[0].raw


async def test_camaras_provider_implementation_has_version_0_11(bare):
    async with offered(bare, Offering("/quality-on-demand/v0.11", "/qos-profiles/v0.11")) as rig:
        await rig.start(version="0.11")
        await lives_through_a_workflow(rig)
    assert rig.network.count("profiles")


async def test_the_catalogue_is_found_beside_a_path(bare):
    async with offered(bare, Offering("/camara/quality-on-demand/lab/v1", "/camara/qos-profiles/lab/v1")) as rig:
        del rig.network.catalogue["telemetry"]
        await rig.start(path="/camara/quality-on-demand/lab/v1/")
        assert set((await bare.client.envelope()).segments[0].profiles) == set(PROFILES) - {"telemetry"}


@pytest.mark.parametrize("identify", ["token", "device"])
async def test_a_three_legged_token_works_only_with_the_device_left_out(bare, identify):
    async with offered(bare, Offering()) as rig:
        rig.network.subjects, rig.network.devices = {"t0ken": HINT}, {HINT: DEVICE}
        await rig.start(token="t0ken", identify=identify)
        if identify == "token":
            await lives_through_a_workflow(rig)
        else:
            await (await rig.submit()).start()
            assert "UNNECESSARY_IDENTIFIER" in (await rig.answered("refused"))["reason"]
    check_calls(rig.network)


async def test_each_device_has_its_own_token_and_one_that_awaits_consent_holds_up_no_other(bare, authorizer):
    async with offered(bare, Offering()) as rig:
        authorizer.verdicts[OTHER_HINT] = ["authorization_pending"] * 1000
        await rig.start(oauth2=three_legged(rig.network, authorizer))
        waiting = await rig.submit(filming(device=OTHER), "other")
        await waiting.start()
        await eventually(lambda: authorizer.forms)
        job = await rig.run()
        await rig.holds("video-4k")
        assert (await waiting.get()).enforcement.status == "pending"
        authorizer.verdicts.clear()
        await waiting.applied()
        assert rig.network.in_force(OTHER_DEVICE) == ["video-4k"]
        assert (authorizer.count("authorize"), sorted(authorizer.subjects.values())) == (2, [HINT, OTHER_HINT])

        authorizer.issued.clear()  # Revoked.
        await rig.finish(job)
        await rig.finish(waiting)
        await rig.holds()
    check_calls(rig.network)


async def test_a_flow_that_moves_to_another_device_is_released_with_the_first_ones_token(bare, authorizer):
    async with offered(bare, Offering()) as rig:
        await rig.start(oauth2=three_legged(rig.network, authorizer))
        job = await rig.run()
        await job.adapt(phases=[{"name": "film", "profile": "video-4k", "duration_s": 300, "device": OTHER}])
        await rig.holds("video-4k", device=OTHER_DEVICE)


async def test_consent_that_is_denied_is_a_refusal_and_is_not_asked_for_again_at_once(bare, authorizer):
    async with offered(bare, Offering()) as rig:
        authorizer.verdicts[HINT] = ["access_denied"]
        await rig.start(oauth2=three_legged(rig.network, authorizer))
        job = await rig.submit(filming(recovery="auto"))
        await job.start()
        await eventually(lambda: len(rig.changes) > 1)
        assert "access_denied" in (await rig.answered("refused"))["reason"]
        assert (authorizer.count("authorize"), rig.network.calls) == (1, [])


async def test_on_0_10_a_create_whose_answer_is_lost_is_adopted_by_its_event(bare, logs):
    async with offered(bare, EarlyOffering()) as rig:
        await rig.start(version="0.10")
        rig.network.garble("create")
        job = await rig.run()
        await rig.finish(job)
        await rig.holds()
    assert (rig.network.count("create"), leaks(logs)) == (1, [])


async def test_on_0_10_without_callbacks_such_a_session_is_reported_as_a_leak(bare, logs):
    async with offered(bare, EarlyOffering()) as rig:
        await rig.start(version="0.10", callbacks=None)
        rig.network.garble("create")
        job = await rig.submit()
        await job.start()
        await eventually(lambda: rig.network.held)
        await rig.finish(job)
    assert (rig.network.held, len(leaks(logs))) == (1, 1)


async def test_on_0_10_the_end_of_a_session_is_the_networks_and_not_ours_to_compute(bare):
    async with offered(bare, EarlyOffering()) as rig:
        await rig.start(version="0.10", duration_s=86400)
        await rig.run()
        [session] = rig.network.sessions.values()
        session["started"] = time.time() - 86396
        call = await eventually(lambda: next((each for each in rig.network.calls if each.operation == "extend"), None))
        assert 86396 <= call.body["requestedAdditionalDuration"] <= 86399


@pytest.mark.parametrize("kind", ["qod"])
@pytest.mark.parametrize("operation", ["read", "delete"])
async def test_a_gateways_own_404_is_not_taken_for_the_end_of_a_session(rig, operation):
    await rig.start()
    job = await rig.run()
    rig.network.refuse(operation, reply(404, {"message": "no route"}))
    await rig.polled()
    await rig.finish(job)
    await rig.holds()
    assert (rig.network.count("create"), rig.changes) == (1, [])


@pytest.mark.parametrize("kind", ["qod"])
async def test_a_refusal_that_quotes_a_header_is_passed_on_without_it(rig, logs):
    await rig.start(headers={"X-Api-Key": SECRET})
    rig.network.refuse("create", reply(403, {"message": f"{SECRET} may not"}))
    job = await rig.submit()
    await job.start()
    await job.until(recovering)
    assert "[secret] may not" in (await rig.answered("refused"))["reason"]
    assert SECRET not in str([logs, rig.results, rig.changes])


@pytest.mark.parametrize("kind", ["nef"])
async def test_a_refusal_in_fastapis_form_names_the_member(rig):
    await rig.start()
    rig.network.refuse("create", reply(422, {"detail": [{"loc": ["body", "flowInfo", 0], "msg": "bad protocol"}]}))
    await (await rig.submit()).start()
    assert (await rig.answered("refused"))["reason"].endswith("422: body.flowInfo.0 bad protocol")


class Http2Nef(Nef):
    http2 = True


async def test_openairinterfaces_nef_speaks_only_http2(bare):
    async with offered(bare, Http2Nef(), "nef") as rig:
        await rig.start(http2=True)
        job = await rig.run()
        assert job.commitment.enforcement.confirmed
        await rig.holds("video-4k")
        await rig.finish(job)
        await rig.holds()
    check_calls(rig.network)


CIBA = {"token_url": "http://127.0.0.1/t", "ciba_url": "http://127.0.0.1/c", "client_id": "a", "client_secret": SECRET}


@pytest.mark.parametrize(
    ("table", "settings", "complaint"),
    [
        (QodSettings, {"version": 0.1}, "in quotes: '0.10', '0.11' or '1'"),
        (QodSettings, {"version": "2"}, "'0.10', '0.11' or '1'"),
        (PrometheusSettings, {"url": "http://127.0.0.1/api/v1/query", "queries": {"a": "b"}}, "before /api/v1/query"),
        (QodSettings, {"path": "qod/v0"}, "such as /qod/v0"),
        (QodSettings, {"path": "/qod/../v0"}, "such as /qod/v0"),
        (QodSettings, {"path": f"/qod?key={SECRET}"}, "no host or query"),
        (QodSettings, {"path": "/qod/v0/sessions"}, "end before /sessions"),
        (QodSettings, {"oauth2": CIBA}, "with its purpose"),
        (PcfSettings, {"oauth2": CIBA | {"scope": "dpv:x"}}, "only for the driver qod"),
        (PcfSettings, {"headers": {f"key: {SECRET}": 1}}, "a header's name"),
        (PcfSettings, {"headers": {"Host": SECRET}}, "set by the adapter"),
        (PcfSettings, {"headers": {"Key": SECRET, "key": SECRET}}, "twice"),
        (PcfSettings, {"headers": {"key": [SECRET]}}, "must be text"),
        (PcfSettings, {"headers": {"Authorization": SECRET}, "token": SECRET}, "keep one"),
        (PcfSettings, {"sessions_per_device": 0}, "greater than or equal to 1"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret(table, settings, complaint):
    with pytest.raises(ValidationError, match=re.escape(complaint)) as raised:
        table.model_validate({"url": "http://127.0.0.1", **settings})
    assert SECRET not in str(raised.value)
