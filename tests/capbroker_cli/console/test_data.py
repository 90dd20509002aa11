"""What the page is given."""

import asyncio
import json

import pytest

from capbroker_cli.console import biography
from tests.support.jobs import recovering
from tests.support.samples import filming, inspection
from tests.support.third_party import ThirdParty
from tests.support.waiting import eventually


async def ids(site, **query):
    return [each["id"] for each in (await site.get("commitments", **query))["commitments"]]


async def notes(site, commitment_id="robot.job"):
    explanation = (await site.get(f"commitments/{commitment_id}"))["explanation"]
    return [(note["headline"], *note["causes"]) for note in explanation]


@pytest.mark.both_engines
async def test_pages_hold_each_commitment_once_also_where_many_have_one_time(site):
    await site.open("broker")
    await ThirdParty(site.stack).start()
    wanted = [f"robot.job-{number}" for number in range(40)]
    await asyncio.gather(*(site.client.send(each, "submit", inspection()) for each in wanted))
    await asyncio.gather(*(site.client.send(each, "abort") for each in wanted[::2]))
    pages = [await site.get("commitments")]
    while pages[-1]["next"]:
        pages.append(await site.get("commitments", before=pages[-1]["next"]))
    rows = [row for page in pages for row in page["commitments"]]
    assert sorted(row["id"] for row in rows) == sorted(wanted)
    assert rows == sorted(rows, key=lambda row: row["created_at"], reverse=True)


@pytest.mark.both_engines
async def test_filters_combine_and_take_text_literally(site):
    await site.open("adapter", "broker")
    await site.run(filming(), "a_b")
    await (await site.run(filming(), "axb")).done()
    assert await ids(site) == await ids(site, domain="default") == ["axb.job", "a_b.job"]
    assert await ids(site, state="live") == await ids(site, q=" A_B ") == ["a_b.job"]
    assert await ids(site, state="released", q="b.j") == ["axb.job"]
    for nothing in [{"q": "%"}, {"q": "' OR ''='"}, {"q": "\0"}, {"domain": "yard"}, {"downgraded": 1}]:
        assert await ids(site, **nothing) == []
    for path in ["commitments?state=x", "commitments?before=nan~a.b", "commitments?domain=%00", "overview?window_s=0"]:
        assert (await site.http.get(f"/api/{path}")).status_code == 400
    assert (await site.http.get("/api/commitments/no%00id")).status_code == 404


async def test_a_loss_is_explained_while_it_waits_once_it_is_answered_and_after_the_phase(site):
    await site.open("adapter", "broker")
    job = await site.run(inspection())
    await job.phase("inspect")
    await job.applied()
    assert await notes(site) == []

    await site.client.set_capacity({"uplink_mbps": 12})
    await job.until(recovering)
    cause = "capacity changed to 12 uplink_mbps"
    assert [note[:2] for note in await notes(site)] == [("Lost video-4k for inspect", cause)]
    await job.adapt({"inspect": "video-hd"})
    await job.phase("report")
    await job.adapt({"report": "telemetry"})
    await job.done()
    assert [note[:2] for note in await notes(site)] == [
        ("Downgraded report from video-sd to telemetry", "its agent asked for it"),
        ("Downgraded inspect from video-4k to video-hd", cause),
    ]
    assert await ids(site, downgraded=1) == ["robot.job"]
    found = await site.get("commitments/robot.job")
    assert [phase["profile"] for phase in found["phases"]] == ["telemetry", "video-hd", "telemetry"]
    assert [span["profile"] for span in found["applied"]][:3] == ["telemetry", "video-4k", "video-hd"]
    times = [time for phase in found["phases"] for time in (phase["start"], phase["end"])]
    assert times == sorted(times)
    assert times[-1] == found["ended_at"]


async def test_an_end_is_explained_with_the_loss_that_led_to_it(site):
    await site.open("adapter", "broker", recovery_timeout_s=0.05)
    job = await site.run(filming())
    await site.client.set_capacity({"uplink_mbps": 12})
    ended = await job.until(lambda commitment: commitment.state.ended)
    [(headline, reason, loss, *_)] = await notes(site)
    assert (headline, reason, loss) == ("Aborted", ended.reason, "capacity changed to 12 uplink_mbps")


async def test_of_a_long_history_the_end_is_shown(site, monkeypatch):
    monkeypatch.setattr(biography, "_MAX_EVENTS", 8)
    await site.open("adapter", "broker")
    job = await site.run(filming())
    for profile in ["video-hd", "video-4k", "video-sd"]:
        await job.adapt({"film": profile})
    found = await site.get("commitments/robot.job")
    assert (len(found["events"]), found["omitted"]) == (8, job.commitment.revision - 8)
    assert (await notes(site))[0][0] == "Downgraded film from video-4k to video-sd"


async def test_findings_stay_after_their_repair(site):
    await site.open("broker", sync_interval_s=600)
    network = await ThirdParty(site.stack).start()
    await site.run(filming())
    network.held.clear()

    async def shows(drift):
        overview = await site.get("overview")
        return overview["last_pass"] and overview["last_pass"]["drift"] == drift and overview["last_drift"]

    await site.client.sync()
    found = await eventually(lambda: shows(1))
    await site.client.sync()
    assert await eventually(lambda: shows(0)) == found
    assert [(each["commitment_id"], each["kind"]) for each in found["findings"]] == [("robot.job", "missing")]


@pytest.mark.parametrize("engine", ["postgres"])
async def test_a_replica_shows_what_the_others_own_and_an_adapter_apart(site):
    await site.stack.start_adapter()
    await site.stack.start_broker(sync_interval_s=0.2)
    await site.open("broker", sync_interval_s=0.2)
    await eventually(lambda: [len(term.names) for term in site.stack.broker.ownership.terms] == [8])
    wanted = [f"robot-{number}.job" for number in range(12)]
    for each in wanted:
        await site.client.send(each, "submit", inspection(phases=inspection()["phases"][:1]))

    async def compared():
        overview = await site.get("overview")
        return (overview["last_pass"] or {}).get("checked") == overview["counts"]["committed"]["total"] == 12

    await eventually(compared)
    assert await ids(site) == wanted[::-1]
    [domain] = (await site.get("overview"))["domains"]
    assert [each["name"] for each in domain["usage"]["resources"]] == ["uplink_mbps", "downlink_mbps"]


@pytest.mark.parametrize("reply", [None, b"\xff", json.dumps({"ok": False}).encode()])
async def test_a_network_agent_that_does_not_know_the_usage_request_costs_only_the_chart(site, reply):
    async def answer(request):
        if reply:
            await site.stack.raw.publish(request.reply, reply)

    await site.open("broker")
    await site.stack.raw.subscribe("qos.na.default.usage", cb=answer)
    await ThirdParty(site.stack).start()
    [domain] = (await site.get("overview"))["domains"]
    assert domain["usage"] is None
    assert ["video-4k", 1] in domain["envelope"]["room"]
