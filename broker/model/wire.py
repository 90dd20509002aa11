"""Writes what the Broker says, in the shapes that `schemas` defines. The tests hold each message against them.

Each message repeats the trajectory. Building and dumping the models for each would be half of the Broker's work, so
the trajectory is written once, at `submit`, and spliced in from then on.
"""

from datetime import datetime
from typing import Any

from msgspec import Raw, Struct, json

from broker.model.link import Enforcement, Link
from broker.model.record import Failure, Record
from capbroker_schemas.commitment import EventType, State
from capbroker_schemas.fields import moment
from capbroker_schemas.network import Action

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


class _Slot(Struct, omit_defaults=True, gc=False):
    phase: str
    profile: str
    start: datetime
    end: datetime
    domain: str | None = None


class _PolicySlot(Struct, gc=False):
    phase: str
    profile: str
    start: datetime
    end: datetime
    fallbacks: list[str]
    modes: dict[str, float]


class _Commitment(Struct, gc=False):
    commitment_id: str
    idempotency_key: str
    workflow_id: str
    envelope_id: str
    valid_until: datetime
    trajectory: Raw
    schedule: list[_Slot]
    state: State
    trace_id: str
    revision: int
    phase: str | None
    reason: str | None
    enforcement: Enforcement


def verdict(record: Record | None, error: Failure | None = None, *, duplicate: bool = False) -> Verdict:
    return Verdict(
        ok=error is None, duplicate=duplicate, error=error, commitment=commitment(record) if record else NULL
    )


def rejection(verb: str, request_id: str | None, refused: Verdict) -> Event:
    detail = {"verb": verb, **({"request_id": request_id} if request_id else {}), "error": refused.error}
    return Event(EventType.REJECTED, None, None, detail, refused.commitment)


def commitment(record: Record) -> Raw:
    plan, link, crosses = record.plan, record.link, record.crosses
    written = _Commitment(
        record.commitment_id,
        record.commitment_id.partition(".")[2],
        record.terms.workflow_id,
        link.envelope_id,
        moment(record.valid_until),
        record.trajectory,
        [
            _Slot(phase.name, profile, moment(start), moment(end), phase.domain if crosses else None)
            for phase, profile, start, end in plan.spans
        ],
        record.state,
        record.trace_id,
        record.revision,
        plan.phases[0].name if record.started else None,
        record.reason,
        link.enforcement,
    )
    return Raw(encode(written))


def policy_command(record: Record, link: Link) -> bytes:
    """A domain's newest command, with its own phases only. It depends on nothing else, so a resend is the same."""
    policy, terms, plan = link.policy, record.terms, record.wanted
    assert policy is not None
    schedule = []
    if policy.action is not Action.RELEASE:
        for phase, profile, start, end in plan.as_of(policy.issued_at, record.started).spans:
            if phase.domain == link.domain:
                declared = list(phase.modes)
                fallbacks = declared[declared.index(profile) + 1 :]
                schedule.append(_PolicySlot(phase.name, profile, moment(start), moment(end), fallbacks, phase.modes))
    fields = {
        "commitment_id": record.commitment_id,
        "policy_revision": policy.revision,
        "action": policy.action,
        "not_after": None if policy.action is Action.RELEASE else moment(policy.not_after or 0),
        "device": link.device or terms.device,
        "server": terms.server,
        "priority": terms.priority,
        "phase": plan.phases[0].name if record.runs_in(link) else None,
        "schedule": schedule,
    }
    return encode(fields)
