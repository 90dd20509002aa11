"""Open5GS: the stand-in against recorded exchanges, and the whole lifecycle as the SMF sees it.

The lifecycle also runs against a real PCF on the same machine, which has an NRF and a BSF:

    OPEN5GS_PCF_URL=http://127.0.0.13:7777 pytest tests/na_adapter/networks/test_open5gs.py -k real

That PCF needs a recent libcurl: 8.22 works, and Debian 12's 7.88 does not. It needs no database if it has:

- `qos_profiles` that map video-4k, video-hd, video-sd and telemetry to the 5QIs 2, 3, 4 and 7;
- a `policy` for the SUPIs from 001010000000001, with the slice `sst: 1`, the DNN `internet`, and a `pcc_rule` without
  flows for each of those 5QIs, while its serving PLMN is not 001-01.
"""

import asyncio
import json
import os
import re

import httpx
import pytest

from tests.na_adapter.networks.rig import Rig, leaks
from tests.na_adapter.networks.specs import shared
from tests.na_adapter.networks.standins.open5gs import Open5gs
from tests.na_adapter.networks.standins.server import Server, reply
from tests.na_adapter.networks.standins.smf import Smf
from tests.support.jobs import running_on
from tests.support.samples import filming, inspection
from tests.support.waiting import eventually

# The exchanges before which the recorded PCF was started anew, and those whose SMF was slow.
RESTARTS, SLOW_DELETES = (111, 112, 118), (116, 119)


class Peers(Server):
    """The recording's AF and SMF."""

    http2 = True

    def __init__(self):
        super().__init__()
        self.is_quick = asyncio.Event()
        self._gates.append(self.is_quick)

    async def unknown(self, call):
        await self.is_quick.wait()
        return reply(204)


def gist(path, body):
    """A callback without the IDs of its rules, which nothing may rely on."""
    if not body:
        return "terminate" if path.endswith("terminate") else path
    rules, qos = body["smPolicyDecision"]["pccRules"], body["smPolicyDecision"]["qosDecs"]
    keys = ("5qi", "maxbrUl", "maxbrDl", "gbrUl", "gbrDl")
    return [rule and (rule.get("flowInfos"), [qos[name].get(key) for key in keys]) for name, rule in rules.items()]


def attach_unrecorded(pcf, peers, exchange):
    """The recording leaves out most PDU sessions' setup. They were numbered in order of use."""
    address = (exchange["request"]["body"] or {}).get("ascReqData", {}).get("ueIpv4", "")
    is_new = all(each["ipv4Address"] != address for each in pcf.pdus.values())
    if address.startswith("10.45.0.") and is_new and "is gone" not in exchange["label"]:
        ids = {"supi": f"imsi-00101{int(address.split('.')[3]) - 1:010}", "pduSessionId": 1}
        pcf.attach(ids | {"ipv4Address": address, "notificationUri": f"{peers.url}/smf"})
        if exchange["group"] == "two_pdu_sessions":
            pcf.attach(ids | {"pduSessionId": 2, "ipv4Address": "10.45.0.18"})


async def test_the_stand_in_agrees_with_every_recorded_exchange():
    recording = json.loads(shared("captures/open5gs-n5.json").read_text())
    exchanges = [each for each in recording["exchanges"] if each["version"] == "v2.8.0"]
    assert len(exchanges) >= 120
    async with (
        Open5gs(recording["pcf_policy"]["qos_references"]) as pcf,
        Peers() as peers,
        httpx.AsyncClient(base_url=pcf.url, http1=False, http2=True, trust_env=False, timeout=60) as client,
    ):
        pcf.may_call = (peers.url,)
        peers.is_quick.set()
        for exchange in exchanges:
            request, expected, label = (
                exchange["request"],
                exchange["response"],
                f"{exchange['id']}: {exchange['label']}",
            )
            if exchange["id"] in RESTARTS:
                peers.is_quick.set()
                await asyncio.gather(*pcf.pushes)
                pcf.restart()
                pcf.has_aborted = False
            if exchange["id"] in SLOW_DELETES:
                peers.is_quick.clear()
            attach_unrecorded(pcf, peers, exchange)
            peers.calls.clear()

            body = (
                re.sub(r"http://127\.0\.0\.\d+:\d+", peers.url, json.dumps(request["body"]))
                if request["body"] is not None
                else None
            )
            headers = {name: value for name, value in request["headers"].items() if name == "content-type"}
            answer = await client.request(request["method"], request["path"], content=body, headers=headers)
            if peers.is_quick.is_set():
                await asyncio.gather(*pcf.pushes)
            else:
                await eventually(lambda: peers.calls)

            assert answer.status_code == expected["status"], label
            assert answer.headers.get("content-type") == expected["headers"].get("content-type"), label
            location = expected["headers"].get("location", "").removeprefix(recording["api_root"])
            assert answer.headers.get("location", "").removeprefix(pcf.url) == location, label
            if answer.is_error:
                assert expected["body"]["title"].startswith(answer.json()["title"]), label
            recorded = [gist(each["request"]["path"], each["request"]["body"]) for each in exchange["callbacks"]]
            heard = [gist(f"{call.path}{''.join(call.query.values())}", call.body) for call in peers.calls]
            assert heard == recorded, label
            assert pcf.has_aborted == ("pcf_exited_with_signal" in exchange), label


@pytest.fixture(params=["stand-in", "real"])
async def core(request, bare):
    """The services with their settings, and the SMF."""
    if request.param == "real" and not os.environ.get("OPEN5GS_PCF_URL"):
        pytest.skip("set OPEN5GS_PCF_URL to run against a real Open5GS PCF")
    async with Smf() as smf, Open5gs() as pcf:
        rig = Rig(bare, "open5gs", pcf)
        pcf.may_call += (smf.url,)
        rig.table["url"] = os.environ["OPEN5GS_PCF_URL"].rstrip("/") if request.param == "real" else pcf.url
        yield rig, smf
        await bare.stop_adapter()


async def installed(smf, number, *five_qis):
    await eventually(lambda: sorted(rule["5qi"] for rule in smf.rules[number].values()) == list(five_qis))
    return next(iter(smf.rules[number].values()), None)


async def test_the_lifecycle_as_the_smf_sees_it(core, logs):
    rig, smf = core
    pdu_session = await smf.attach(rig.table["url"], 2)
    await rig.start(poll_s=600)
    job = await rig.submit(inspection(server={"ipv4": "192.0.2.10", "ports": [5004], "protocol": "udp"}))
    assert smf.rules[2] == {}
    await job.start()
    assert (await job.applied()).enforcement.confirmed is False
    assert (await installed(smf, 2, 7))["flowInfos"] == [
        {"flowDescription": "permit out 17 from 192.0.2.10 5004 to 10.45.0.2", "flowDirection": direction}
        for direction in ("DOWNLINK", "UPLINK")
    ]
    await job.phase("inspect")
    await job.applied()
    await installed(smf, 2, 2)

    await rig.restart_adapter()
    await job.adapt({"inspect": "video-hd"})
    await installed(smf, 2, 3)

    await rig.stack.reservations()  # A round trip, as the PCF aborts on a release that overtakes the SMF's last answer.
    await smf.release(pdu_session, 2)
    await rig.stack.event("robot.job", "cap_change")
    assert [each["kind"] for each in rig.changes] == ["lost"]

    async def nothing_is_applied():
        return [each["status"] for each in await rig.stack.reservations()] == ["reserved"]

    await eventually(nothing_is_applied)
    await smf.attach(rig.table["url"], 2)
    await job.adapt({"inspect": "video-sd"})
    await job.until(running_on("video-sd"))
    await installed(smf, 2, 4)
    await rig.finish(job)
    await installed(smf, 2)
    assert leaks(logs) == []


async def test_rates_reach_the_smf_whole_however_many_ports_there_are(core):
    rig, smf = core
    await smf.attach(rig.table["url"], 3)
    await rig.start(qos="rates")
    server = {"ipv4": "192.0.2.0/24", "ports": [5004, 5006, 5008, 5010, 5012]}
    job = await rig.run(filming(device={"ipv4": "10.45.0.3"}, server=server))
    rule = await installed(smf, 3, 2)
    assert (len(rule["flowInfos"]), rule["gbrUl"], rule["gbrDl"]) == (10, "30000000 bps", "1000000 bps")
    await job.adapt({"film": "video-sd"})
    await eventually(lambda: [each["gbrUl"] for each in smf.rules[3].values()] == ["4000000 bps"])
    await rig.finish(job)
    await installed(smf, 3)
