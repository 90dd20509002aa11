"""Writes what the Broker says, in the shapes that `schemas` defines. The tests hold each message against them.

Each message repeats the trajectory. Building and dumping the models for each would be half of the Broker's work, so
the trajectory is written once, at `submit`, and spliced in from then on.
"""

from typing import Any

from msgspec import Raw, Struct, json

from broker.record import Failure, Record
from schemas.commitment import EventType, State
from schemas.fields import moment
from schemas.network import Action

NULL = Raw(b"null")

encode = json.Encoder().encode


class Verdict(Struct, frozen=True, kw_only=True, omit_defaults=True):
    ok: bool
    duplicate: bool
    error: Failure | None = None
    commitment: Raw


class Event(Struct, frozen=True):
    """`revision` and `state` are None for `rejected`, which is no part of the history."""

    type: EventType
    revision: int | None
    state: State | None
    detail: dict[str, Any]
    commitment: Raw

    def encode(self, at: float) -> bytes:
        return encode({"type": self.type, "at": moment(at), "commitment": self.commitment, "detail": self.detail})


def verdict(record: Record | None, error: Failure | None = None, *, duplicate: bool = False) -> Verdict:
    return Verdict(
        ok=error is None, duplicate=duplicate, error=error, commitment=commitment(record) if record else NULL
    )


def rejection(verb: str, request_id: str | None, refused: Verdict) -> Event:
    detail = {"verb": verb, **({"request_id": request_id} if request_id else {}), "error": refused.error}
    return Event(EventType.REJECTED, None, None, detail, refused.commitment)


def commitment(record: Record) -> Raw:
    fields = {
        "commitment_id": record.commitment_id,
        "idempotency_key": record.commitment_id.partition(".")[2],
        "workflow_id": record.terms.workflow_id,
        "envelope_id": record.envelope_id,
        "valid_until": moment(record.valid_until),
        "trajectory": record.trajectory,
        "schedule": [
            {"phase": span.phase.name, "profile": span.profile, "start": moment(span.start), "end": moment(span.end)}
            for span in record.plan.spans()
        ],
        "state": record.state,
        "trace_id": record.trace_id,
        "revision": record.revision,
        "phase": record.plan.phases[0].name if record.started else None,
        "reason": record.reason,
        "enforcement": record.enforcement,
    }
    return Raw(encode(fields))


def policy_command(record: Record) -> bytes:
    """The record's newest command. It depends on nothing else, so a resend is the same."""
    policy, terms = record.policy, record.terms
    assert policy is not None
    schedule = []
    if policy.action is not Action.RELEASE:
        for span in record.wanted.as_of(policy.issued_at, record.started).spans():
            declared = list(span.phase.modes)
            schedule.append(
                {
                    "phase": span.phase.name,
                    "profile": span.profile,
                    "start": moment(span.start),
                    "end": moment(span.end),
                    "fallbacks": declared[declared.index(span.profile) + 1 :],
                    "modes": span.phase.modes,
                }
            )
    fields = {
        "commitment_id": record.commitment_id,
        "policy_revision": policy.revision,
        "action": policy.action,
        "not_after": None if policy.action is Action.RELEASE else moment(policy.not_after or 0),
        "device": terms.device,
        "server": terms.server,
        "priority": terms.priority,
        "phase": record.wanted.phases[0].name if record.started else None,
        "schedule": schedule,
    }
    return encode(fields)
