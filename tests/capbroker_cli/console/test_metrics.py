"""`/metrics`, and the alert rules that read it."""

import asyncio
import re
import time

import yaml
from prometheus_client.parser import text_string_to_metric_families

from na_adapter.drivers.sim import SimDriver
from na_adapter.rules.session import Refused, Unavailable
from tests.support.samples import ROOT, filming, iso
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually


async def scrape(site):
    """Each sample's value, by its name less the prefix, and its labels' values."""
    response = await site.http.get("/metrics")
    assert response.headers["content-type"].startswith("text/plain; version=0.0.4")
    families = list(text_string_to_metric_families(response.text))
    assert len({family.name for family in families}) == len(families)
    samples = [sample for family in families for sample in family.samples]
    return {(each.name.removeprefix("capbroker_"), *each.labels.values()): each.value for each in samples}


async def test_both_services_count_what_happens_and_no_user_adds_a_series(site):
    await site.open("adapter", "broker", sync_interval_s=600)
    await site.client.sync()
    before = await scrape(site)
    for number in range(3):
        await site.run(filming(), f"robot-{number}")
    assert (await site.client.send("robot-3.job", "submit", filming())).error.code == "network_refused"
    assert (await site.client.send("robot-0.job", "start")).error.code == "illegal_transition"
    assert (await site.stack.ask("qos.api.robot-0.job.dance"))["error"]["code"] == "invalid_request"

    after = await scrape(site)
    assert after.keys() == before.keys()
    expected = {
        ("commitments", "active"): 3,
        ("commitments", "aborted"): 1,
        ("commitments", "pending"): 0,
        ("events_total", "commit_ack"): 3,
        ("refusals_total", "network_refused"): 1,
        ("refusals_total", "illegal_transition"): 1,
        ("refusals_total", "invalid_request"): 1,
        ("admission_seconds_count",): 4,
        ("network_call_seconds_count", "activate", "default"): 3,
        ("booked", "default", "uplink_mbps"): 90,
        ("capacity", "default", "uplink_mbps"): 100,
        ("envelope_fresh", "default"): 1,
        ("ready", "broker"): 1,
        ("ready", "adapter"): 1,
    }
    assert {key: after[key] for key in expected} == expected
    assert after["admission_seconds_sum",] > 0
    assert after["envelope_age_seconds", "default"] > 0


async def test_loans_waits_risks_the_queue_and_heartbeats_are_counted(site):
    async def reads(lent=0, promised=0, less=0, waiting=0, at_risk=0, queued=0):
        flows = {"lent": lent, "promised": promised, "less": less, "waiting": waiting}
        expected = {("flows", name, "default"): count for name, count in flows.items()}
        expected |= {("at_risk", "default"): at_risk, ("queued", "default"): queued}

        async def agrees():
            return expected.items() <= (await scrape(site)).items()

        await eventually(agrees)

    await site.open("adapter", "broker")
    await site.run(filming(recovery="auto", elastic=True), "elastic")
    await site.run(filming(recovery="auto"), "flexible")
    await site.run(filming(recovery="auto", fallbacks=()), "rigid")
    await reads(lent=1, promised=2)
    await site.client.set_capacity({"uplink_mbps": 16})
    await reads(promised=1, less=1, waiting=1)
    queued = asyncio.ensure_future(site.client.send("late.job", "submit", filming(start_within_s=600)))
    await reads(promised=1, less=1, waiting=1, queued=1)
    await site.client.set_capacity({"uplink_mbps": 100})
    assert (await queued).ok
    await site.stack.ask("qos.na.default.capacity", {"uplink_mbps": 0, "start_at": iso(time.time() + 100)})
    await reads(lent=1, promised=2, at_risk=4)

    for verb in "alive", "alive", "pause":
        assert (await site.client.send("elastic.job", verb)).ok
    found = await scrape(site)
    assert (found["commands_total", "alive"], found["commands_total", "pause"], found["events_total", "pause"]) == (
        2,
        1,
        1,
    )
    assert found["steps_down_total", "default"] >= 1  # The one that had to wait was given no choice.
    assert (found["admission_seconds_count",], found["queue_seconds_count",]) == (3, 1)


async def test_drift_and_its_repair_are_counted(site):
    await site.open("broker", sync_interval_s=600)
    assert (await scrape(site))["envelope_fresh", "default"] == 0
    network = await ThirdParty(site.stack).start()
    await site.run(filming())
    network.held.clear()
    await site.client.sync()
    found = await scrape(site)
    assert (found["drift",], found["repairs_total", "missing"], found["sync_unreachable", "default"]) == (1, 1, 0)


async def test_what_the_network_does_not_carry_out_is_counted(site, monkeypatch):
    failures = [Refused("no"), Unavailable("not now")]

    async def prepare(driver, session, profiles):
        raise failures.pop()

    monkeypatch.setattr(SimDriver, "prepare", prepare)
    await site.open("adapter", "broker")
    assert not (await site.client.send("robot.job", "submit", filming())).ok
    found = await scrape(site)
    assert [found["network_failures_total", code, "default"] for code in ("refused", "unavailable")] == [1, 1]


async def test_a_broker_that_cannot_keep_up_shows_its_lag(site):
    await site.open("broker")
    [term] = site.host._services[0].ownership.terms
    async with term.outbox.writing:
        for number in range(5):
            await site.stack.ask(f"qos.cmd.robot.job-{number}.start")
        assert (await scrape(site))["log_lag_messages", "broker"] == 5

    async def caught_up():
        found = await scrape(site)
        return found["log_lag_messages", "broker"] == found["outbox_messages", "broker"] == 0

    await eventually(caught_up)


async def test_in_an_outage_what_cannot_be_read_is_left_out(site):
    await site.open("broker")
    await site.stack.nats.stop()
    found = await scrape(site)
    await site.stack.nats.start()
    assert (found["ready", "broker"], found["commitments", "active"], found["outbox_messages", "broker"]) == (0, 0, 0)
    assert ("log_lag_messages", "broker") not in found


async def test_the_alert_rules_and_the_manual_name_real_metrics(site):
    await site.open("adapter", "broker")
    await site.client.sync()
    families = list(text_string_to_metric_families((await site.http.get("/metrics")).text))
    samples = [sample for family in families for sample in family.samples]
    [group] = yaml.safe_load((ROOT / "deploy/alerts.yaml").read_text())["groups"]
    for rule in group["rules"]:
        text = rule["expr"] + rule["annotations"]["summary"]
        used = {label for labels in re.findall(r"by \((.*?)\)", text) for label in labels.split(", ")}
        used |= set(re.findall(r"\$labels\.(\w+)", text))
        selectors = re.findall(r'(capbroker_\w+)(?:\{(\w+)="(\w+)"\})?', rule["expr"])
        assert selectors
        for name, label, value in selectors:
            matching = [each for each in samples if each.name == name and each.labels.get(label, "") == value]
            assert matching, rule["alert"]
            assert used <= {"job", "instance", *matching[0].labels}, rule["alert"]

    documented = re.findall(r"`(capbroker_\w+?)(?:_total)?`", (ROOT / "docs/guides/operations.md").read_text())
    assert set(documented) == {family.name for family in families if family.name.startswith("capbroker_")}
