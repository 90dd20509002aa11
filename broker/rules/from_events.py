"""Rebuilds a record from what was announced about it. No I/O, and no clock but `now`.

An event carries the whole commitment, but not the Broker's dealings with the network. So a rebuilt record owes each
domain its policy. That is sent under a new revision, and changes nothing where the network holds it already.
"""

from msgspec import Raw

from broker.model.link import Enforcement, Link, Policy, Risk
from broker.model.plan import PhaseModes, Plan
from broker.model.record import Asked, Failure, Record, Terms, Window
from broker.model.settings import BrokerSettings
from broker.rules import policy
from broker.rules.admission_controller import fingerprint
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import Commitment, Event, EventType, State
from capbroker_schemas.errors import Code
from capbroker_schemas.network import Action

_ADMISSION_ERRORS = {EventType.COMMIT_FAIL: Code.NETWORK_REFUSED, EventType.TIMEOUT: Code.TIMEOUT}


def rebuilt(event: Event, earlier: Record | None, settings: BrokerSettings, now: float) -> Record:
    """The record as it was after the event. `earlier` is the last one before it that is known."""
    shown, at = event.commitment, event.at.timestamp()
    assert shown is not None
    record = Record(
        commitment_id=shown.commitment_id,
        fingerprint=earlier.fingerprint if earlier else fingerprint(shown.trajectory),
        trace_id=shown.trace_id,
        trajectory=Raw(shown.trajectory.encode()),
        terms=Terms.of(shown.trajectory),
        plan=_plan(shown),
        created_at=earlier.created_at if earlier else at,
        links=_links(shown, earlier, now),
        state=shown.state,
        revision=shown.revision,
        started=shown.phase is not None,
        reason=shown.reason,
        admission_error=earlier.admission_error if earlier else None,
        changed_at=at,
        valid_until=shown.valid_until.timestamp(),
        chosen=earlier.chosen if earlier else {},
        options=shown.options or {},
        at_risk=Risk(risk.phase, risk.from_.timestamp(), risk.reason) if (risk := shown.at_risk) else None,
        heard_at=now,
    )
    if shown.paused_until:
        record.paused_until = shown.paused_until.timestamp()
        record.stopped_at = (earlier.stopped_at if earlier else None) or at
    if record.state is State.PENDING:
        if within_s := shown.trajectory.start_within_s:
            record.window, record.look_at = Window(record.plan.start, record.plan.start + within_s), now
        record.awaiting = Asked(Verb.SUBMIT, None, record.fingerprint)
        record.deadline = now + settings.admission_timeout_s
    elif record.state is State.COMMITTED:
        record.deadline = max(record.plan.start, at) + settings.grace_s
    elif record.state is State.RECOVERING:
        record.held, record.deadline = True, now + (record.terms.recovery_timeout_s or settings.recovery_timeout_s)
        record.degraded_at = now if shown.degraded_since else None
    elif record.state.ended:
        record.ended_at = (earlier.ended_at if earlier else None) or at
        if earlier and earlier.state is State.PENDING and earlier.revision + 1 == record.revision:
            code = _ADMISSION_ERRORS.get(event.type, Code.ALREADY_ENDED)
            record.admission_error = Failure(code, f"{record.commitment_id} has ended: {record.reason}", False)
    return record


def _plan(shown: Commitment) -> Plan:
    current, profiles = shown.schedule[0], tuple(slot.profile for slot in shown.schedule)
    phases = PhaseModes.all_of(shown.trajectory)[-len(profiles) :]
    return Plan(phases, profiles, current.start.timestamp(), current.end.timestamp())


def _links(shown: Commitment, earlier: Record | None, now: float) -> dict[str, Link]:
    # An event names the current domain's envelope only. One that is not known is filled in with the next command.
    admitted = {domain: link.envelope_id for domain, link in earlier.links.items()} if earlier else {}
    admitted[shown.domain] = shown.envelope_id
    # A flow may be in force in any domain of one that has started, so none is let go before the current has answered.
    links = {
        domain: Link(admitted.get(domain, ""), domain, owed=True, holds="applied" if shown.phase else "none")
        for domain in (*shown.trajectory.domains, *(earlier.links if earlier else ()))
    }
    current = links[shown.domain]
    current.enforcement = Enforcement(**shown.enforcement.model_dump())
    if current.enforcement.status != "pending":
        current.holds = current.enforcement.status
    if shown.state.ended:
        for link in links.values():
            resend_at = None if link.holds == "released" else now
            link.owed, link.policy = False, Policy(policy.next_revision(0, now), Action.RELEASE, now, None, resend_at)
    return links
