"""`null` means absent in every message, and the published schemas say so."""

import json

import pytest

from broker.rules.admission_controller import fingerprint
from capbroker import Code, Envelope, Refusal, Result, Trajectory, plan
from capbroker_cli.files.loading import load
from capbroker_schemas.commands import Abort, Empty
from capbroker_schemas.decoding import decode, decode_unbounded
from spec.exchanges import MODELS
from tests.spec.test_spec import SCHEMAS, faults, published
from tests.support.samples import envelope, inspection

TIME = "2030-01-01T10:00:00Z"
PHASES = [{"name": "film", "profile": "video-hd", "duration_s": 1, "fallbacks": [{"profile": "video-sd"}]}]
SLOT = {"phase": "film", "profile": "video-hd", "start": TIME, "end": TIME}
STANDING = {"at_risk": {"phase": "film", "from": TIME, "reason": "a drop"}}
COMMITMENT = dict.fromkeys(("commitment_id", "idempotency_key", "workflow_id", "envelope_id", "trace_id"), "x")
COMMITMENT |= {"state": "active", "revision": 3, "valid_until": TIME, "phase": None, "reason": None}
COMMITMENT |= {"trajectory": inspection(), "schedule": [SLOT], "enforcement": {}}
RESERVE = {"commitment_id": "a.k", "policy_revision": 1, "action": "reserve", "device": {"ipv4": "10.0.0.1"}}
# Each message that has an optional field, with as few of those fields as it can have.
SPARSE = {
    "Trajectory": inspection(elastic=True),
    "Adaptation": {"phases": PHASES},
    "Amendment": {"phases": PHASES},
    "Abort": {},
    "ListQuery": {},
    "HistoryQuery": {},
    "Verdict": {"ok": False, "error": {"code": "timeout", "message": "", "retryable": False}, "commitment": COMMITMENT},
    "Event": {"type": "start", "at": TIME, "commitment": COMMITMENT, "detail": {}},
    "Envelope": envelope(),
    "PolicyCommand": RESERVE | {"schedule": [SLOT], "queue": {"since": TIME, "start": TIME, "until": TIME}},
    "Result": {"policy_revision": 1, "ok": True, "standing": STANDING},
    "CapChange": {"kind": "degraded", "standing": STANDING},
    "ReservationQuery": {},
    "ReservationPage": {"reservations": [{"commitment_id": "a.k", "policy_revision": 1, "status": "reserved"}]},
    "CapacityChange": {"uplink_mbps": 12},
    "UsageQuery": {},
}


def with_nulls(value, schema):
    """As generated code writes it: each field of the schema is there, and is null where it has no value."""
    schema = (schema.get("allOf") or schema.get("anyOf") or [schema])[0]
    schema = SCHEMAS[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    if isinstance(value, list):
        return [with_nulls(each, schema["items"]) for each in value]
    if not isinstance(value, dict):
        return value
    fields = schema.get("properties", {})
    inner = {key: with_nulls(each, fields.get(key) or schema["additionalProperties"]) for key, each in value.items()}
    return dict.fromkeys(fields) | inner


def read(model, body):
    return decode_unbounded(model, json.dumps(body).encode())


@pytest.mark.parametrize("model", [each for each in MODELS if each.__name__ in SPARSE], ids=lambda each: each.__name__)
def test_a_message_with_nulls_is_the_message_without(model):
    sparse = SPARSE[model.__name__]
    full = with_nulls(sparse, SCHEMAS[model.__name__])
    assert full != sparse
    assert read(model, full) == model.model_validate(full) == read(model, sparse)
    assert faults(published(model.__name__), full) == []


def test_every_optional_field_of_every_schema_may_be_null():
    for name, schema in SCHEMAS.items():
        for key in schema.get("properties", {}).keys() - schema.get("required", ()):
            field = schema["properties"][key]
            assert name.endswith("Headers") or "null" in field.get("anyOf", [field])[-1]["type"], f"{name}.{key}"


def test_nulls_change_no_fingerprint_that_a_release_has_stored():
    full = with_nulls(inspection(), SCHEMAS["Trajectory"])
    assert fingerprint(read(Trajectory, full)) == "260d39373979d47dbd4479d6fb43202f"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"workflow_id": None, "priority": None}, "workflow_id: must be a valid string (got None)"),
        ({"prioroty": None, "domain": None}, "prioroty: unknown field; did you mean 'priority'?"),
        ({"device": {"ipv4": None, "ports": None}}, "device: needs one of ipv4, ipv6 and phone_number"),
        ({"server": {"ipv4": None, "ports": None}}, "server: needs ipv4 or ipv6"),
        ({"phases": [None]}, "phases[0]: must be an object (got None)"),
        ({"priority": "1", "recovery": None}, "priority: must be a valid integer (got '1')"),
    ],
)
def test_a_null_hides_no_mistake(changes, message):
    with pytest.raises(Refusal) as refused:
        read(Trajectory, inspection(**changes))
    assert (refused.value.code, refused.value.message) == (Code.INVALID_REQUEST, message)
    assert faults(published("Trajectory"), inspection(**changes))


def test_the_most_phases_and_fallbacks_may_all_have_nulls():
    phase = PHASES[0] | {"device": {"ipv4": "10.0.0.1"}, "fallbacks": [{"profile": f"{n}"} for n in range(16)]}
    sparse = inspection(phases=[phase | {"name": f"{n}"} for n in range(256)])
    assert read(Trajectory, with_nulls(sparse, SCHEMAS["Trajectory"])) == read(Trajectory, sparse)


def test_a_body_of_null_is_no_body():
    assert (decode(Empty, b"null"), decode(Abort, b" null\n")) == (Empty(), Abort())


def test_a_phase_whose_supportable_profiles_are_null_has_none():
    limits = {"supportable": {"film": None}}
    result = read(Result, {"policy_revision": 1, "ok": False, "standing": limits | {"serial": None}} | limits)
    assert result.supportable == result.standing.supportable == {"film": []}


def test_a_file_and_the_planner_take_nulls_too(tmp_path):
    full = with_nulls(inspection(), SCHEMAS["Trajectory"])
    (tmp_path / "job.json").write_text(written := json.dumps(full))
    assert load(Trajectory, str(tmp_path / "job.json")) == read(Trajectory, inspection())
    assert plan(full | {"margin_s": None}, read(Envelope, envelope())).phases[1].profile == "video-4k"
    assert json.dumps(full) == written


async def test_a_repeat_with_nulls_is_the_same_request(stack):
    sparse = inspection(elastic=True)
    full = with_nulls(sparse, SCHEMAS["Trajectory"])
    first = await stack.ask("qos.api.robot.job.submit", full, {"Request-Id": "once"})
    assert (first["ok"], first["duplicate"], first["commitment"]["trajectory"]["recovery"]) == (True, False, "auto")
    assert "null" not in json.dumps(first["commitment"]["trajectory"])
    for body, headers in (sparse, {"Request-Id": "once"}), (sparse, None), (full, None):
        again = await stack.ask("qos.api.robot.job.submit", body, headers)
        assert (again["ok"], again["duplicate"]) == (True, True)
