"""The console in a real browser. Each test tells a longer story, as a browser takes a while to start."""

import re
import time

from playwright.async_api import expect

from tests.capbroker_cli.console.conftest import QUICK
from tests.support.samples import filming, inspection, iso
from tests.support.third_party import ThirdParty

TOKEN = "a-token-of-some-length"
MARKUP = '<img src=x onerror="alert(1)"></td><script>alert(2)</script>&amp;'


def small(**changes):
    return inspection(phases=[{"name": "drive", "profile": "telemetry", "duration_s": 600}], **changes)


async def fits_the_screen(page):
    return await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def test_a_downgrade_shows_live_and_is_explained_in_two_clicks(site, page):
    await site.open("adapter", "broker")
    await site.run(filming(recovery="auto"), "robot-7")
    for number in range(16):
        await site.client.submit(small(), agent=f"cart-{number}", key="job")
    await page.goto(site.url)
    rows, domain = page.locator("table.commitments tbody tr"), page.locator("[data-domain=default]")
    await expect(domain).to_contain_text(re.compile("fresh.*uplink_mbps38 of 100"))
    await expect(rows).to_have_count(15)
    await page.get_by_role("link", name="Older").click()
    await expect(rows).to_have_text([re.compile("^cart-0.job"), re.compile("^robot-7.job.*video-4k")])
    await page.get_by_role("link", name="Newer").click()
    await page.get_by_label("Agent or key").press_sequentially("RT-15")
    await expect(rows).to_have_text([re.compile("^cart-15.job")])
    await page.get_by_label("Agent or key").clear()

    await site.client.set_capacity({"uplink_mbps": 20})
    await expect(domain).to_contain_text("uplink_mbps18 of 20")
    await page.get_by_role("link", name=re.compile("^downgraded")).click()
    await expect(rows).to_have_text([re.compile("video-hd wanted video-4k")])
    await rows.first.click()
    why = page.locator("#why")
    await expect(why).to_contain_text("Downgraded film from video-4k to video-hd")
    await expect(why).to_contain_text("capacity changed to 20 uplink_mbps")
    await expect(page.locator("[data-lane=Wanted] .span")).to_have_text(["video-4k"])
    await expect(page.locator("[data-lane=Applied] .span")).to_have_text(["video-4k", "video-hd", "video-hd agreed"])
    await expect(page.locator("#history")).to_contain_text("film can use video-hd or video-sd")

    await site.client.set_capacity({"uplink_mbps": 100})
    await expect(why.locator("h3")).to_have_text([re.compile("^Upgraded"), re.compile("^Downgraded")])


async def test_a_loan_a_pause_a_wait_a_risk_and_the_queue_each_show_as_what_they_are(site, page):
    async def open_page_of(agent):
        await page.goto(f"{site.url}/#/c/{agent}.job")
        await expect(page.locator("h1")).to_have_text(f"{agent}.job")

    await site.open("adapter", "broker")
    await site.run(filming(recovery="auto", priority=5, preempt=True, heartbeat_s=600), "paused")
    await site.run(filming(60, recovery="auto", elastic=True), "elastic")
    await site.run(filming(60, recovery="auto", fallbacks=(), recovery_timeout_s=600), "waiting")
    await site.client.send("paused.job", "pause")
    await site.client.set_capacity({"uplink_mbps": 45})
    await site.stack.ask("qos.na.default.capacity", {"uplink_mbps": 0, "start_at": iso(time.time() + 200)})
    await site.stack.ask("qos.cmd.queued.job.submit", filming(60, start_within_s=900))

    await page.goto(site.url)
    rows, why, facts = page.locator("table.commitments tbody tr"), page.locator("#why"), page.locator(".facts")
    await expect(rows.nth(2)).to_contain_text("video-hd lent, promised video-sd")
    for index, tags in enumerate([["queued"], ["waiting for room", "downgraded"], [], ["paused", "at risk"]]):
        await expect(rows.nth(index).locator(".tag")).to_have_text(tags)

    await open_page_of("elastic")
    await expect(why.locator("h3").first).to_have_text("Handed a loan back: film from video-4k to video-hd")
    await expect(page.locator("td[data-column=Promised]")).to_have_text("video-sd")
    await expect(page.locator(".less, .loss, [data-kind=less], [data-loss=true]")).to_have_count(0)
    await open_page_of("paused")
    await expect(why.locator("h3")).to_have_text(["At risk: film", "Paused"])
    await expect(why).to_contain_text(re.compile("From: .*, in 3 min.*capacity changed to 0 uplink_mbps"))
    await expect(facts).to_contain_text("May preemptyesHeard from within600 sTrace")
    await expect(page.locator("#history")).to_contain_text("its clock stands still")
    await open_page_of("queued")
    await expect(why).to_contain_text(re.compile("Waits in the queue.*15 min are left"))
    await open_page_of("waiting")
    await expect(why).to_contain_text(re.compile("waits for room.*film can use nothing.*10 min are left"))
    await site.client.set_capacity({"uplink_mbps": 200})
    await expect(why.locator("h3")).to_have_text(["Went on after a wait for room"])
    await expect(why).to_contain_text("capacity changed to 45 uplink_mbps")


async def test_a_commitment_across_domains_shows_them_on_a_narrow_dark_screen(site, page):
    await site.open("adapter", "broker", domains={"hall": QUICK, "yard": QUICK})
    phases = [
        {"name": name, "profile": "video-sd", "duration_s": 600, "domain": domain}
        for name, domain in [("load", "hall"), ("drive", "yard"), ("unload", "hall")]
    ]
    job = await site.run(inspection(domain="hall", phases=phases), "v" * 64, "k" * 64)
    await site.run(small(domain="hall"), "cart")
    await job.phase("drive")
    await job.applied()

    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(site.url)
    light = await page.evaluate("getComputedStyle(document.body).backgroundColor")
    await page.emulate_media(color_scheme="dark")
    assert await page.evaluate("getComputedStyle(document.body).backgroundColor") != light
    await page.get_by_label("Domain", exact=True).select_option("yard")
    await expect(page.locator("td .route")).to_have_text(["hallyard"])
    await expect(page.locator("td .route [data-here]")).to_have_text("yard")
    assert await fits_the_screen(page)
    await page.locator("a.id").click()
    await expect(page.locator("[data-lane=Domain] .span")).to_have_text(["hall", "yard", "hall"])
    assert await fits_the_screen(page)


async def test_behind_a_token_with_another_network_agent_users_text_stays_text(site, page, monkeypatch):
    monkeypatch.setenv("CAPBROKER_HTTP_TOKEN", TOKEN)
    await site.open("broker", sync_interval_s=600)
    network = await ThirdParty(site.stack).start()
    phase = {"name": MARKUP[:64], "profile": "telemetry", "duration_s": 600}
    job = await site.run(inspection(workflow_id=MARKUP, phases=[phase]))
    await job.abort(MARKUP)
    network.held[MARKUP] = {"commitment_id": MARKUP, "policy_revision": 1, "status": "reserved"}
    await site.client.sync()

    await page.goto(site.url)
    await page.get_by_label("Token").fill("not-the-right-token")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("alert")).to_have_text("That token was not accepted.")
    await page.get_by_label("Token").fill(TOKEN)
    await page.keyboard.press("Enter")
    await expect(page.locator("[data-domain=default]")).to_contain_text("does not say what is booked")
    await expect(page.locator("[data-domain=default]")).to_contain_text("1 video-4k")
    await expect(page.locator("td[data-column=Workflow]")).to_have_text(MARKUP)
    await expect(page.locator("#synchronizer")).to_contain_text(f"{MARKUP}defaultorphan")
    await expect(page.locator("main img, main script")).to_have_count(0)
    await page.get_by_role("link", name="robot.job").first.click()
    await expect(page.locator("#why")).to_contain_text(MARKUP)
    await expect(page.locator("td[data-column=Phase]")).to_have_text(MARKUP[:64])
    await expect(page.locator("main img, main script")).to_have_count(0)
    assert TOKEN not in page.url

    await page.goto(f"{site.url}/#/c/robot.unknown")
    await expect(page.locator("main")).to_contain_text("there is no commitment robot.unknown")
    await site.host.__aexit__()
    await expect(page.get_by_role("status")).to_contain_text("No answer from the Broker")
