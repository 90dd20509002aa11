"""A message's size is checked before its content."""

import json

import pytest

from capbroker import Refusal, Trajectory
from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.commands import Adaptation
from capbroker_schemas.commitment import CommitmentPage, Event
from capbroker_schemas.decoding import decode, decode_unbounded
from capbroker_schemas.envelope import Envelope
from capbroker_schemas.network import CapChange, PolicyCommand, Result
from tests.support.plant import HD, on_virtual_time, phase

MANY = [{}] * 87_000


def compact(document):
    return json.dumps(document, separators=(",", ":")).encode()


def refusal_of(model, document):
    with pytest.raises(Refusal) as refused:
        decode_unbounded(model, document if isinstance(document, bytes) else compact(document))
    return refused.value.code, refused.value.message


@pytest.mark.parametrize(
    ("model", "document", "cause"),
    [
        (Trajectory, {"phases": MANY}, "phases: has too many entries; send at most 256"),
        (Trajectory, {"phases": MANY[:257]}, "phases: has too many entries; send at most 256"),
        (Trajectory, {"server": {"ports": MANY}}, "server.ports: has too many entries; send at most 64"),
        (Adaptation, {"phases": [{"fallbacks": MANY}]}, "phases[0].fallbacks: has too many entries; send at most 16"),
        (Adaptation, {"choices": dict.fromkeys(range(257), 1)}, "choices: has too many entries; send at most 256"),
        (Trajectory, {"unknown": MANY}, "body: holds more than 60000 values"),
        (CapacityChange, dict.fromkeys(range(5000), "x"), "body: has too many entries; send at most 4096"),
        (Envelope, {"segments": MANY}, "segments: has too many entries; send at most 4096"),
        (Result, {"reason": [""] * 5000}, "reason: has too many entries; send at most 4096"),
        (Result, {"warnings": [""] * 5000}, "warnings: has too many entries; send at most 4096"),
        (CapChange, {"supportable": {"k" * 10**6: [1] * 4000}}, "supportable: has a key of more than 256 characters"),
        (PolicyCommand, {"schedule": [{"fallbacks": MANY[:4000]}] * 80}, "body: holds more than 60000 values"),
        (Event, {"commitment": {"trajectory": {"phases": MANY}}}, "commitment.trajectory.phases: has too many"),
        (CommitmentPage, {"commitments": [{"schedule": MANY[:4000]}] * 4}, "takes the whole past 60000 values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_message_past_a_limit_is_refused_for_its_size(model, document, cause):
    code, message = refusal_of(model, document)
    assert code == "too_large"
    assert cause in message


def test_faults_that_are_too_many_to_list_are_counted():
    code, message = refusal_of(Adaptation, {"phases": [{"fallbacks": MANY[:16]}] * 256})
    assert (code, message[:21]) == ("invalid_request", "body: has 4864 faults")


def test_a_repeated_key_hides_nothing_from_the_count():
    body = b'{"kind": "lost", "supportable": {"a": [' + b"1," * 50_000 + b'1], "a": ["b"]}}'
    assert decode(CapChange, body).supportable == {"a": ["b"]}


@pytest.mark.parametrize(("field", "kept"), [("unknown", []), ("reason", [[]] * 100)])
def test_nesting_that_the_model_never_reads_is_not_handed_to_it(monkeypatch, field, kept):
    handed, nested = [], json.loads("[" * 100 + "]" * 100)
    monkeypatch.setattr(CapChange, "model_validate_json", lambda body, extra: handed.append(json.loads(body)))
    decode(CapChange, compact({"kind": "lost", field: [nested] * 100}))
    assert handed == [{"kind": "lost", field: kept}]


def test_a_long_policy_command_may_write_its_fallbacks_as_objects():
    times = {"start": "2030-01-01T10:00:00Z", "end": "2030-01-01T11:00:00Z"}
    slot = {"phase": "p", "profile": HD, "fallbacks": [{"profile": "sd", "more": [1]}]} | times
    command = {"commitment_id": "a.b", "policy_revision": 1, "action": "release", "schedule": [slot] * 256}
    assert decode(PolicyCommand, compact(command)).schedule[-1].fallbacks == ("sd",)


def test_commas_and_brackets_in_text_are_no_values():
    assert decode(CapChange, compact({"kind": "lost", "reason": '\\"[{,' * 30_000})).reason.startswith('\\"[{,')


def test_a_long_message_may_have_nulls_for_absent_fields():
    phases = [{"name": f"p{n}", "profile": HD, "duration_s": 1, "fallbacks": None} for n in range(256)]
    assert len(decode(Adaptation, compact({"phases": phases})).phases) == 256


@on_virtual_time
async def test_the_trajectory_with_the_most_values_is_within_every_limit(plant):
    lower = [f"f{number}" for number in range(16)]
    await plant.open(100, profiles={name: {"uplink_mbps": 1} for name in (HD, *lower)})
    device = {"ipv4": "10.0.0.1", "ports": list(range(1, 65))}
    job = await plant.run_job("job", *[phase(HD, 1, *lower, device=device)] * 256)
    assert await plant.story(job) == ["submit", "commit_ack", "start"]


@pytest.mark.parametrize("for_s", [None, 60])
@on_virtual_time
async def test_a_change_of_capacity_in_the_year_9999_is_refused_with_the_limit(plant, for_s):
    await plant.open(100)
    with pytest.raises(Refusal, match="start_at: lies more than 366 days ahead"):
        await plant.client.set_capacity({"uplink_mbps": 1}, start_at="9999-12-31T23:59:59Z", duration_s=for_s)
