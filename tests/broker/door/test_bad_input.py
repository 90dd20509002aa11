"""Bad input gets a verdict that names the field, on either door, and stalls nothing."""

import json

from tests.support.samples import inspection

PHASE = {"name": "film", "profile": "video-sd", "duration_s": 5}


def with_phase(**changes):
    return inspection(phases=[PHASE | changes])


INVALID = [
    ("submit", b"{not json", "not JSON"),
    ("submit", b"\xff\xfe{}", "not JSON"),
    ("submit", b"[" * 5000, "not JSON"),
    ("submit", b"[]", "body: must be an object"),
    ("submit", b"", "workflow_id: is required"),
    ("submit", inspection(prioroty=1), "prioroty: unknown field; did you mean 'priority'?"),
    ("submit", with_phase(fallback=[]), "phases[0].fallback: unknown field; did you mean 'fallbacks'?"),
    ("submit", with_phase(duration_s="5"), "phases[0].duration_s: must be a valid number"),
    ("submit", with_phase(duration_s=True), "phases[0].duration_s"),
    ("submit", with_phase(duration_s=0), "phases[0].duration_s: must be greater than 0"),
    ("submit", with_phase(duration_s=float("nan")), "phases[0].duration_s"),
    ("submit", with_phase(duration_s=1e300), "phases[0].duration_s"),
    ("submit", with_phase(name="a\x1b[2J"), "phases[0].name: must not hold control characters"),
    ("submit", with_phase(fallbacks=[{"profile": "video-sd"}]), "'video-sd' appears more than once"),
    ("submit", inspection(phases=[PHASE, PHASE]), "'film' appears more than once"),
    ("submit", inspection(phases=[]), "phases: needs at least one"),
    ("submit", inspection(start_at="2030-01-01T10:00:00"), "start_at: must be an RFC 3339 time with an offset"),
    ("submit", inspection(start_at=1900000000), "start_at"),
    ("submit", inspection(start_at="0001-01-01T00:00:00+23:00"), "start_at"),
    ("submit", inspection(device={}), "device: needs one of ipv4"),
    ("submit", inspection(device={"ipv4": "10.0.0.256"}), "device.ipv4: must be an IPv4 address"),
    ("submit", inspection(device={"ipv6": "fe80::1%any text"}), "device.ipv6"),
    ("submit", inspection(device={"phone_number": "0170"}), "device.phone_number: must be '+' and"),
    ("submit", inspection(server={"ipv4": "192.0.2.1", "ports": [70000]}), "server.ports[0]"),
    ("submit", inspection(domain="a.b"), "domain: must be 1 to 64 letters"),
    ("submit", inspection(domain="default\n"), "domain: must be 1 to 64 letters"),
    ("submit", inspection(recovery="manual"), "recovery: must be 'ask' or 'auto'"),
    ("submit", inspection(priority=10**30), "priority"),
    ("start", {"now": True}, "now: unknown field"),
    ("phase", {}, "phase: is required"),
    ("adapt", {}, "needs choices"),
    ("adapt", {"choices": {}}, "needs choices"),
    ("abort", {"reason": 5}, "reason: must be a valid string"),
    ("finish", {}, "'finish' is no verb"),
]
TOO_LARGE = [
    ("submit", inspection(workflow_id="x" * 300_000), "256 KiB"),
    ("submit", inspection(phases=[PHASE | {"name": f"p{n}"} for n in range(257)]), "phases: has too many entries"),
    ("submit", with_phase(fallbacks=[{"profile": f"p{n}"} for n in range(17)]), "fallbacks: has too many entries"),
]


async def refusals(stack, key, rest, body, headers=None):
    """The error on each door."""
    verdict = await stack.ask(f"qos.api.api.{key}{rest}", body, headers)
    await stack.ask(f"qos.cmd.cmd.{key}{rest}", body, headers)
    event = await stack.event(f"cmd.{key}", "rejected")
    assert (verdict["ok"], verdict["commitment"], event["commitment"]) == (False, None, None)
    return verdict["error"], event["detail"]["error"]


async def test_a_bad_body_is_refused_by_name_and_leaves_its_key_free(stack):
    cases = [(*case, "invalid_request") for case in INVALID] + [(*case, "too_large") for case in TOO_LARGE]
    for number, (verb, body, advice, code) in enumerate(cases):
        for error in await refusals(stack, f"job-{number}", f".{verb}", body):
            assert (error["code"], error["retryable"]) == (code, False), advice
            assert advice in error["message"]
            assert len(error["message"]) < 500
    assert [each async for each in stack.client.commitments()] == []
    assert (await stack.ask("qos.api.cmd.job-0.submit", inspection()))["ok"]


async def test_a_bad_header_is_refused_by_name(stack):
    for number, headers in enumerate([{"traceparent": "nonsense"}, {"Request-Id": "x" * 300}, {"Request-Id": ""}]):
        for error in await refusals(stack, f"job-{number}", ".submit", inspection(), headers):
            assert (error["code"], f"header {next(iter(headers))}" in error["message"]) == ("invalid_request", True)


async def test_a_malformed_subject_is_refused(stack):
    for number, rest in enumerate(["", ".start.now"]):
        for error in await refusals(stack, f"job-{number}", rest, b""):
            assert (error["code"], error["message"].startswith("subject:")) == ("invalid_request", True)
    for subject, advice in [
        ("qos.api.röbot.job.get", "agent 'röbot'"),
        (f"qos.api.robot.{'k' * 65}.start", "key 'kkk"),
        ("qos.api.*.list", "agent '*'"),
        ("qos.admin.reboot", "qos.admin.sync"),
        ("qos.query.envelope.a.b", "qos.query.envelope.<domain>"),
    ]:
        assert advice in (await stack.ask(subject))["error"]["message"]


async def test_a_time_at_the_end_of_the_calendar_is_refused_and_breaks_nothing(stack):
    verdict = await stack.ask("qos.api.robot.job.submit", inspection(start_at="9999-12-31T23:59:59-23:00"))
    assert verdict["error"]["code"] == "not_supportable"


async def test_a_fault_in_the_rules_costs_one_request(stack, monkeypatch):
    monkeypatch.setattr("broker.rules.on_command._start", lambda step: json.loads("a bug"))
    job = await stack.client.submit(inspection(), agent="robot", key="job")
    assert (await stack.ask("qos.api.robot.job.start"))["error"]["code"] == "unavailable"
    assert (await job.abort()).state == "aborted"
