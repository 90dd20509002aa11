"""A domain that takes its capacity from a real Prometheus."""

import asyncio
import json
import time
from contextlib import aclosing

import pytest
from pydantic import ValidationError
from structlog.testing import capture_logs

from capbroker import Refusal
from capbroker_runtime.telemetry.metrics import scrape
from capbroker_schemas import subjects
from na_adapter.outlook.prometheus import Prometheus
from na_adapter.rules.capacity import UNIT
from na_adapter.rules.measurement import SOURCE
from na_adapter.settings import DomainSettings, PrometheusSettings
from tests.support.jobs import recovering, running_on, started
from tests.support.processes import capbroker
from tests.support.prometheus import real_prometheus
from tests.support.samples import filming
from tests.support.waiting import eventually, free_port


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """Shared, as it takes 5 s to find its target."""
    with real_prometheus(tmp_path_factory.mktemp("prometheus")) as server:
        yield server


def table(url, **changes):
    return {"url": url, "queries": {"uplink_mbps": "cell_mbps"}, "poll_s": 0.05} | changes


def nowhere():
    return f"http://127.0.0.1:{free_port()}"


def uplink(stack):
    return stack.adapter.domains["default"].agent.ledger.capacity.at("uplink_mbps", time.time()) / UNIT


async def changes(stack):
    return (await stack.ask("qos.na.default.changes"))["changes"]


async def reports(stack, *, unknown):
    line = f'capbroker_capacity_unknown{{domain="default",resource="uplink_mbps"}} {unknown:.1f}'

    async def is_scraped():
        return line in (await scrape([stack.adapter.metrics])).decode()

    await eventually(is_scraped)


async def test_a_falling_gauge_reaches_the_robot_and_so_does_a_lasting_rise(bare, prometheus):
    await prometheus.shows(a=100)
    await bare.start_adapter(prometheus=table(prometheus.url, rise_after_s=0.3), lead_s=60)
    await bare.start_broker()
    job = await started(bare.client, filming())
    assert (uplink(bare), bare.flows) == (90, {job.commitment_id: "video-4k"})

    await prometheus.shows(a=15)
    event = await bare.event(job.commitment_id, "cap_change")
    assert "13.5 uplink_mbps" in json.dumps(event)
    await job.until(recovering)
    await job.adapt({"film": "video-hd"})
    await job.until(running_on("video-hd"))
    assert [(each["source"], each["amounts"]) for each in await changes(bare)] == [(SOURCE, {"uplink_mbps": 13.5})]

    told = await bare.listen("qos.net.*.*.*.cap_change")
    await prometheus.shows(a=500)
    await eventually(lambda: any("video-4k" in each["supportable"]["film"] for each in told))
    assert uplink(bare) == 100


async def test_a_series_that_vanishes_is_unknown_and_the_amount_stands(bare, prometheus):
    await prometheus.shows(a=80)
    with capture_logs() as logs:
        await bare.start_adapter(prometheus=table(prometheus.url))
        await prometheus.shows()
        await reports(bare, unknown=True)
        assert uplink(bare) == 72
        await prometheus.shows(a=80)
        await reports(bare, unknown=False)
    said = [each for each in logs if each.get("resource") == "uplink_mbps"]
    assert [each["event"] for each in said] == ["the capacity is unknown", "the capacity is measured again"]
    assert "no series" in said[0]["reason"]


async def test_a_prometheus_that_dies_leaves_the_safe_amount(bare, tmp_path):
    with real_prometheus(tmp_path) as own:
        await own.shows()
        settings = {"queries": {"uplink_mbps": "80"}, "max_age_s": 0.3, "unknown": {"uplink_mbps": 12}}
        await bare.start_adapter(prometheus=table(own.url, **settings))
        await eventually(lambda: uplink(bare) == 72)
    await eventually(lambda: uplink(bare) == 12)
    await reports(bare, unknown=True)


async def test_no_envelope_comes_before_the_first_poll_has_ended(bare):
    callers = []
    async with await asyncio.start_server(lambda _, writer: callers.append(writer), "127.0.0.1", 0) as silent:
        envelopes = await bare.listen(subjects.envelope("default"))
        await bare.start_adapter(
            prometheus=table(f"http://127.0.0.1:{silent.sockets[0].getsockname()[1]}", timeout_s=600)
        )
        await bare.raw.flush()
        assert not envelopes
        silent.close()
        (await eventually(lambda: callers))[0].close()
        await eventually(lambda: envelopes)
    # Half of the configured 100 Mbit/s carries one video-4k.
    assert {each["segments"][0]["profiles"]["video-4k"]["available"] for each in envelopes} == {1}


async def test_a_restart_keeps_the_amount_and_removing_the_table_gives_it_up(bare, prometheus):
    await prometheus.shows(a=100)
    await bare.start_adapter(prometheus=table(prometheus.url), lead_s=60)
    await bare.start_broker()
    job = await started(bare.client, filming())
    await prometheus.shows(a=15)
    await job.until(recovering)
    await job.adapt({"film": "video-hd"})
    await job.until(running_on("video-hd"))

    await bare.stop_adapter()
    await prometheus.shows(a=100)
    for url in (prometheus.url, nowhere()):
        await bare.start_adapter(prometheus=table(url))
        await reports(bare, unknown=url != prometheus.url)
        assert uplink(bare) == 13.5
        await bare.stop_adapter()

    told = await bare.listen("qos.net.*.*.*.cap_change")
    await bare.start_adapter()
    assert (uplink(bare), await changes(bare)) == (100, [])
    await eventually(lambda: any("video-4k" in each["supportable"]["film"] for each in told))

    await bare.stop_adapter()
    await bare.start_adapter(prometheus=table(prometheus.url))
    await eventually(lambda: uplink(bare) == 90)  # The 13.5 has not come back.


async def test_a_person_can_go_below_the_measurement_but_not_speak_for_it(bare):
    await bare.start_adapter(prometheus=table(nowhere()))
    [measured] = await eventually(lambda: changes(bare))
    await bare.client.set_capacity({"uplink_mbps": 80})
    assert uplink(bare) == 50
    await bare.client.set_capacity({"uplink_mbps": 10})
    assert uplink(bare) == 10
    with pytest.raises(Refusal, match="kept for measured capacity"):
        await bare.client.set_capacity({"uplink_mbps": 80}, source=SOURCE)
    assert "remove its query" in str(await bare.ask("qos.na.default.withdraw", {"id": measured["id"]}))
    assert measured in await changes(bare)


@pytest.mark.parametrize(
    ("query", "found"),
    [
        ("min(cell_mbps)", 30),
        ("scalar(sum(cell_mbps))", 70),
        ("vector(0)", 0),
        ("misspelt", "no series"),
        ("cell_mbps", "2 series"),
        ("0 / 0", "gives NaN"),
        ("1 / 0", "gives +Inf"),
        ("-min(cell_mbps)", "gives -30"),
        ("cell_mbps[1m]", "gives a matrix"),
        ("min(", "parse error"),
    ],
)
async def test_only_one_amount_is_a_reading(prometheus, query, found):
    await prometheus.shows(a=30, b=40)
    reader = Prometheus(PrometheusSettings(url=prometheus.url, queries={"uplink_mbps": query}))
    async with aclosing(reader.api):
        reading = (await reader.read())["uplink_mbps"]
    assert found in reading if isinstance(found, str) else reading == found


async def test_check_tries_each_query(bare, prometheus, tmp_path):
    await prometheus.shows(a=30)
    domains = {"good": (prometheus.url, "cell_mbps"), "empty": (prometheus.url, "misspelt")}
    domains |= {"astray": (f"{prometheus.url}/elsewhere", "cell_mbps"), "down": (nowhere(), "cell_mbps")}
    tables = (
        f'[domains.{name}.prometheus]\nurl = "{url}"\nqueries.uplink_mbps = "{query}"\n'
        for name, (url, query) in domains.items()
    )
    (tmp_path / "settings.toml").write_text("".join(tables))
    result = await capbroker("check", "--config", "settings.toml", "--nats", bare.nats.url, "--json", cwd=tmp_path)
    found = {each["subject"]: each for each in json.loads(result.stdout)["checks"]}
    said = {"good": "uplink_mbps reads 30", "empty": "no series", "astray": "check the url", "down": "cannot connect"}
    for name, words in said.items():
        assert words in found[f"{name}.prometheus"]["message"]
        assert found[f"{name}.prometheus"]["ok"] == (name == "good")
    assert result.returncode == 1


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        ({"queries": {"uplink": "up"}}, "'uplink' is not in capacity"),
        ({"queries": {}}, "at least 1"),
        ({"unknown": {"downlink_mbps": 1}}, "has no query"),
        ({"unknown": {"uplink_mbps": 101}}, "above its capacity"),
        ({"headroom": 10}, "less than 1"),
    ],
)
def test_a_mistake_in_the_table_is_named(mistake, said):
    with pytest.raises(ValidationError, match=said):
        DomainSettings.model_validate({"prometheus": table(nowhere(), **mistake)})
