"""What an operator asks: who holds a domain, what a drop would do, and why a request was refused."""

import json
import re
import time
from datetime import datetime

import pytest
from playwright.async_api import expect

from broker.door import front_door
from tests.capbroker_cli.console.test_data import ids
from tests.capbroker_cli.console.test_page import fits_the_screen
from tests.support.samples import filming, inspection, iso
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually
from vda5050_bridge.names import agent_of, key_of

BIDI = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\u200e\u200f\u061c"
SPELT = BIDI.encode("unicode_escape").decode()


def at(address, **changes):
    return filming(device={"ipv4": address}, **changes)


async def refusals(site, count, **query):
    async def listed():
        found = (await site.get("refusals", **query))["refusals"]
        return len(found) == count and {each["id"]: each for each in found}

    return await eventually(listed)


async def test_an_operator_finds_the_holders_tries_a_drop_and_reads_a_refusal(site, page):
    await site.open("adapter", "broker")
    await site.run(at("10.0.0.1", priority=5, workflow_id=f"weld{BIDI}"), "firm")
    await site.run(at("10.0.0.2", elastic=True, priority=3), agent_of("KIT.0001\u202e"), key_of("A:17"))
    await site.run(at("10.0.0.3", fallbacks=(), recovery="auto", recovery_timeout_s=600), "rigid")
    await site.client.submit(at("10.0.0.4", start_at=iso(time.time() + 7200)), agent="later", key="job")
    await page.goto(site.url)
    await page.get_by_role("link", name="default").click()
    statuses, rows = page.locator("#holders td .badge"), page.locator("#holders tbody tr")
    await expect(statuses).to_have_text(["promised", "promised", "lent"])
    await expect(rows.last).to_contain_text("KIT.0001\\u202e, order A:17")
    await expect(rows.first).to_contain_text(f"weld{SPELT}")

    await page.get_by_label("uplink_mbps", exact=True).fill("45")
    await page.get_by_label("For seconds").fill("600")
    await expect(page.locator("[data-resource=uplink_mbps]")).to_contain_text("64 promised, 26 lent; capacity 100")
    await page.get_by_role("button", name="Preview").click()
    await expect(page.locator("td[data-column='Left with']")).to_have_text(["nothing", "video-hd"])
    assert await site.client.capacity_changes() == []

    earlier = time.time()
    await site.client.set_capacity({"uplink_mbps": 45}, duration_s=600, source="works")
    await site.stack.ask("qos.cmd.queued.job.submit", at("10.0.0.5", start_within_s=900))
    await site.client.send("refused.job", "submit", at("10.0.0.6", workflow_id=BIDI, fallbacks=()))
    await expect(statuses).to_have_text(["promised", "waiting", "lent"])
    await expect(page.locator("#queue tbody tr")).to_have_text([re.compile("^1queued.job.*video-4k")])
    await expect(page.locator("#changes")).to_contain_text(re.compile("45 uplink_mbps.*works"))
    await expect(page.locator("#refusals")).to_contain_text(re.compile("refused.job.*10.0.0.6.*network_refused.*free"))
    assert not set(BIDI) & set(await page.content())
    await page.get_by_role("link", name=re.compile("^waiting")).click()
    await expect(rows).to_have_text([re.compile("^rigid.job.*nothing promised video-4k")])

    await page.goto(f"{site.url}/#/d/default?at={earlier}")
    await expect(statuses).to_have_text(["promised", "promised", "lent"])
    await page.get_by_label("Time", exact=True).fill(f"{datetime.fromtimestamp(time.time() + 7350).astimezone():%F %R}")
    await page.keyboard.press("Enter")
    await expect(rows).to_have_text([re.compile("^later.job")])
    await page.set_viewport_size({"width": 360, "height": 740})
    assert await fits_the_screen(page)

    await page.get_by_role("link", name="refused.job").click()
    await expect(page.locator("#why h3")).to_have_text("Not admitted")
    await expect(page.locator("main")).not_to_contain_text(re.compile("agreed|promised", re.I))
    assert not set(BIDI) & set(await page.content())


@pytest.mark.both_engines
async def test_the_search_finds_a_device_and_a_vehicles_own_name(site):
    await site.open("broker")
    await ThirdParty(site.stack).start()
    phases = [filming()["phases"][0] | {"device": {"ipv6": "2001:db8::7", "phone_number": "+491701234567"}}]
    vehicle = f"{agent_of('KIT.0001')}.{key_of('A:17')}"
    for name, body in ("a.job", at("10.0.0.2")), ("b.job", at("10.0.0.20")), (vehicle, inspection(phases=phases)):
        assert (await site.client.send(name, "submit", body)).ok
    assert (await ids(site, q="10.0.0.2"), await ids(site, q="10.0.0.")) == (["a.job"], ["b.job", "a.job"])
    for text in "2001:DB8:0::7", "+49170", "kit.0001", "A:17":
        assert await ids(site, q=text) == [vehicle]
    assert await ids(site, q="10_0") == []


async def test_refusals_have_their_reasons_also_where_nothing_became_pending(site, monkeypatch):
    await site.open("adapter", "broker")
    await site.client.set_capacity({"uplink_mbps": 40})
    await site.run(at("10.0.0.1"))
    typo = [{"name": "film", "profile": "video4k", "duration_s": 5}]
    for _ in range(3):
        await site.client.send("typo.job", "submit", at("10.0.0.2") | {"phases": typo})
    await site.client.send("full.job", "submit", at("10.0.0.3"))
    await site.stack.ask("qos.api.bad.job.submit", at("10.0.0.4", priority="high", domain="yard"))
    await site.stack.ask("qos.api.garbled.job.submit", b"\xff[")
    await site.stack.ask("qos.cmd.late.job.submit", at("10.0.0.5", start_within_s=0.2))
    await site.stack.ask("qos.api.nobody.job.get")
    monkeypatch.setattr(front_door, "_MAX_WAITING_FOR_SUBMIT", -1)
    await site.stack.ask("qos.api.crowd.job.submit", at("10.0.0.6"))

    found = await refusals(site, 6)
    assert {name.removesuffix(".job"): (each["code"], *each["devices"]) for name, each in found.items()} == {
        "typo": ("not_supportable", "10.0.0.2"),
        "full": ("network_refused", "10.0.0.3"),
        "bad": ("invalid_request", "10.0.0.4"),
        "garbled": ("invalid_request",),
        "late": ("timeout", "10.0.0.5"),
        "crowd": ("overloaded", "10.0.0.6"),
    }
    typo, full = found["typo.job"], found["full.job"]
    assert ("does not list 'video4k'" in typo["message"], typo["times"], typo["has_commitment"]) == (True, 3, False)
    assert (full["advice"], full["times"], full["has_commitment"]) == ("film can use video-hd or video-sd", 1, True)
    assert list(await refusals(site, 1, q="10.0.0.2")) == ["typo.job"]
    assert "bad.job" not in await refusals(site, 5, domain="default")

    never = await site.get("commitments/late.job")
    assert (never["is_admitted"], never["phases"][0]["profile"]) == (False, None)
    assert never["explanation"][0]["headline"] == "Not admitted"
    await site.host.__aexit__()
    await site.open("broker")
    assert (await refusals(site, 5))["typo.job"]["message"] == typo["message"]


@pytest.mark.parametrize("reply", [None, b"\xff", json.dumps({"ok": True}).encode()])
async def test_another_network_agent_costs_only_the_holders_and_is_never_sent_a_change(site, reply):
    async def answer(request):
        await site.stack.raw.publish(request.reply, reply)

    await site.open("broker")
    changes = await site.stack.listen("qos.na.default.capacity")
    for subject in ("holders", "preview") if reply else ():
        await site.stack.raw.subscribe(f"qos.na.default.{subject}", cb=answer)
    await ThirdParty(site.stack).start()
    domain = await site.get("domains/default")
    assert "does not offer qos.na.default.holders" in domain["trouble"]
    assert domain["envelope"]["room"]
    assert "does not offer" in (await site.get("domains/default/preview", **{"amount.uplink_mbps": 1}))["trouble"]
    assert changes == []


async def test_a_bad_question_is_answered_with_its_fault(site):
    await site.open("adapter", "broker")
    assert (await site.http.get("/api/domains/yard")).text == "there is no domain yard; known: default\n"
    for path in "?at=nan", "?at=-1", "?status=x", "/preview?amount.uplink_mbps=-1", "/preview?duration_s=0":
        assert (await site.http.get(f"/api/domains/default{path}")).status_code == 400
    assert "names no resource" in (await site.get("domains/default/preview"))["trouble"]
