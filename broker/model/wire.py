"""Writes what the Broker says, in the shapes that `schemas` defines. The tests hold each message against them.

Each message repeats the trajectory. Building and dumping the models for each would be half of the Broker's work, so
the trajectory is written once, at `submit`, and spliced in from then on.
"""

from datetime import datetime
from typing import Any

from msgspec import Raw, Struct, json

from broker.model.link import Enforcement, Link
from broker.model.plan import ByPhase, Plan
from broker.model.record import Failure, Record
from broker.model.snapshot import Snapshot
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
    warnings: list[str] = []


class Event(Struct, frozen=True):
    """`snapshot` is None for `rejected`, which is no part of the history."""

    type: EventType
    snapshot: Snapshot | None
    detail: dict[str, Any]
    commitment: Raw

    def encode(self, at: float) -> bytes:
        return event(self.type, at, self.commitment, self.detail)


class Slot(Struct, omit_defaults=True, gc=False):
    phase: str
    profile: str
    start: datetime
    end: datetime
    domain: str | None = None


class _PolicySlot(Struct, omit_defaults=True, gc=False):
    phase: str
    profile: str
    start: datetime
    end: datetime
    fallbacks: list[str]
    modes: dict[str, float]
    up_to: str | None = None


class Commitment(Struct, omit_defaults=True, gc=False):
    state: State
    commitment_id: str
    idempotency_key: str
    workflow_id: str
    envelope_id: str
    valid_until: datetime
    trajectory: Raw
    schedule: Raw
    trace_id: str
    revision: int
    phase: str | None
    reason: str | None
    enforcement: Enforcement
    at_risk: dict[str, Any] | None = None
    options: ByPhase | None = None
    deadline: datetime | None = None
    degraded_since: datetime | None = None
    paused_until: datetime | None = None


def event(kind: EventType, at: float, commitment: Raw, detail: object) -> bytes:
    return encode({"type": kind, "at": moment(at), "commitment": commitment, "detail": detail})


def verdict(record: Record | None, error: Failure | None = None, *, duplicate: bool = False) -> Verdict:
    return Verdict(
        ok=error is None, duplicate=duplicate, error=error, commitment=commitment(record) if record else NULL
    )


def rejection(verb: str, request_id: str | None, refused: Verdict) -> Event:
    detail = {"verb": verb, **({"request_id": request_id} if request_id else {}), "error": refused.error}
    return Event(EventType.REJECTED, None, detail, refused.commitment)


def commitment(record: Record) -> Raw:
    plan, link, crosses = record.plan, record.link, record.crosses
    written = Commitment(
        record.state,
        record.commitment_id,
        record.commitment_id.partition(".")[2],
        record.terms.workflow_id,
        link.envelope_id,
        moment(record.valid_until),
        record.trajectory,
        _schedule(plan, crosses),
        record.trace_id,
        record.revision,
        plan.phases[0].name if record.started else None,
        record.reason,
        link.enforcement,
    )
    if risk := record.at_risk:
        written.at_risk = {"phase": risk.phase, "from": moment(risk.since), "reason": risk.reason}
    if record.state is State.RECOVERING:
        written.options, written.deadline = record.options, _time(record.deadline)
        written.degraded_since = _time(record.degraded_at)
    if record.paused_until:
        written.paused_until = moment(record.paused_until)
    return Raw(encode(written))


def _schedule(plan: Plan, crosses: bool) -> Raw:
    """Several events in a row show one plan, so the plan keeps what was written of it."""
    if (written := plan.written.get(crosses)) is None:
        slots = [
            Slot(phase.name, profile, moment(start), moment(end), phase.domain if crosses else None)
            for phase, profile, start, end in plan.spans
        ]
        written = plan.written[crosses] = Raw(encode(slots))
    return written


def policy_command(record: Record, link: Link) -> bytes:
    """A domain's newest command, with its own phases only. It depends on nothing else, so a resend is the same."""
    policy, terms, window = link.policy, record.terms, record.window
    assert policy is not None
    plan = record.as_of(record.wanted, policy.issued_at)
    is_elsewhere = window is not None and window.waits_elsewhere(link.domain)
    if window and window.expected and is_elsewhere:
        plan = plan.put_off(window.expected - plan.start)
    schedule = [] if policy.action is Action.RELEASE else _policy_slots(record, link, plan, policy.issued_at)
    fields: dict[str, object] = {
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
    if schedule:
        is_agreed = record.proposal.is_agreed if record.proposal else record.state is not State.PENDING
        flags = {
            "agreed": is_agreed,
            "tentative": record.is_amending_several,
            "paused": bool(record.paused_until),
            "elastic": terms.elastic,
            "preempt": terms.preempt,
        }
        if window:
            times = {"since": min(record.created_at, window.opens), "start": plan.start, "until": window.closes}
            queue = {
                "ahead": window.opens > record.created_at,
                "place_only": window.place_only or is_elsewhere,
                "elsewhere": is_elsewhere,
            }
            fields["queue"] = {name: moment(time) for name, time in times.items()} | _those_set(queue)
        fields |= _those_set(flags)
    return encode(fields)


def leave_notice(record: Record, link: Link) -> bytes:
    assert link.policy is not None
    fields = {"commitment_id": record.commitment_id, "policy_revision": link.policy.revision, "action": Action.LEAVE}
    return encode(fields | {"phase": record.plan.phases[0].name if record.runs_in(link) else None})


def _policy_slots(record: Record, link: Link, plan: Plan, now: float) -> list[_PolicySlot]:
    # A loan may be taken back at any time, so the times are those of what was promised.
    timed = plan.choosing({plan.phases[0].name: plan.phases[0].lowest}, now) if record.terms.elastic else plan
    slots = []
    for index, (phase, _, start, end) in enumerate(timed.spans):
        if phase.name == link.cut_before:
            break
        if phase.domain == link.domain:
            profile = plan.profiles[index]
            slot = _PolicySlot(
                phase.name, profile, moment(start), moment(end), phase.down_from(profile)[1:], phase.modes
            )
            if profile != phase.best and (ceiling := record.ceiling(plan, index)) != profile:
                slot.up_to = ceiling
            slots.append(slot)
    return slots


def _those_set(flags: dict[str, bool]) -> dict[str, object]:
    return {name: True for name, is_set in flags.items() if is_set}


def _time(timestamp: float | None) -> datetime | None:
    return None if timestamp is None else moment(timestamp)
