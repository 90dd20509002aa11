"""The check that each test's requests go through afterwards is itself checked: it must catch what is wrong."""

import json

import pytest

from tests.na_adapter.networks.specs import problems, shared
from tests.na_adapter.networks.standins.server import Call

N5 = "/npcf-policyauthorization/v1/app-sessions"
CONTEXT = {"notifUri": "http://127.0.0.1/x", "suppFeat": "0", "ueIpv4": "10.45.0.2"}
SESSION = {"applicationServer": {"ipv4Address": "192.0.2.1"}, "qosProfile": "QOS_L", "duration": 60}


def with_component(**members):
    return {"ascReqData": CONTEXT | {"medComponents": {"1": {"medCompN": 1, **members}}}}


@pytest.mark.parametrize(
    ("method", "path", "body", "problem"),
    [
        ("POST", N5, with_component(medType="VIDEO", mirBwUl="4 Kbps"), None),
        ("POST", N5, with_component(mirBwUl="4 kbps"), "does not match"),
        ("POST", N5, with_component(medType="FILM"), "FILM is not declared"),
        ("POST", N5, with_component(altSerRequests=["a"]), "altSerRequests is not declared"),
        ("POST", N5, with_component(altSerReqs=[]), "non-empty"),
        ("POST", N5, CONTEXT, "notifUri is not declared"),
        ("PATCH", f"{N5}/1", {"ascReqData": {}}, "application/json is not accepted"),
        ("DELETE", f"{N5}/1", None, "no such operation"),
        ("POST", "/quality-on-demand/v1/sessions", SESSION, None),
        ("POST", "/quality-on-demand/v1/sessions", SESSION | {"sink": "http://127.0.0.1/x"}, "does not match"),
        ("POST", "/3gpp-as-session-with-qos/v1/us/subscriptions", {}, "notificationDestination"),
        ("GET", "/nnwdaf-analyticsinfo/v1/analytics", None, "event-id is missing"),
    ],
)
def test_requests_are_held_to_the_specifications(method, path, body, problem):
    shared("specs")
    raw = b"" if body is None else json.dumps(body).encode()
    found = problems(Call(method, path, {}, {"content-type": "application/json"}, raw), "r3.2")
    assert problem in " ".join(found) if problem else found == []
