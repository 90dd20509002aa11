"""Bugs to plant in the shipped code, from outside, to show that the simulation's checks can fail."""

from collections.abc import Callable, Container, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple
from unittest.mock import AsyncMock, patch

from msgspec import json
from msgspec.structs import replace

from broker.model import wire
from broker.model.link import Link
from broker.model.record import Record
from broker.rules import assessment
from broker.rules.envelope_validator import Capability, EnvelopeValidator
from broker.rules.fit import Trouble
from broker.rules.step import Components, Step
from capbroker_runtime.bus.outbox import Outbox
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.store.database import Statement
from evaluation.experiments import ablations
from na_adapter.rules.allotment import Allotment, Demand, allot
from na_adapter.rules.amounts import Fields
from na_adapter.rules.flows import Flow, Flows

_policy_command, _stage, _owe, _fresh = wire.policy_command, Outbox.stage, Step.owe, EnvelopeValidator.fresh
_recovery_deadline, _allot = assessment.recovery_deadline, Flows.allot


class Bug(NamedTuple):
    plant: Callable[[], AbstractContextManager[object]]
    # The promise that it breaks.
    breaks: str


def _without_not_after(record: Record, link: Link) -> bytes:
    return json.encode(json.decode(_policy_command(record, link)) | {"not_after": None})


def _stage_and_send(outbox: Outbox, messages: Sequence[Outgoing]) -> list[Statement]:
    statements = _stage(outbox, messages)
    outbox.send(messages)
    return statements


def _release_only_the_current(step: Step, spare: Container[str] = ()) -> list[Link]:
    record = step.record
    return _owe(step, record.links.keys() - {record.plan.domain} if record.state.ended else spare)


def _any_fresh(validator: EnvelopeValidator, domain: str, now: float) -> Capability | None:
    return next(filter(None, (_fresh(validator, each, now) for each in (domain, *validator.domains))), None)


def _half_the_time(record: Record, trouble: Trouble | None, now: float, timeout_s: float) -> float | None:
    return _recovery_deadline(record, trouble, now, timeout_s / 2)


def _allotting(change: Callable[[Demand], Demand], breaks: str) -> Bug:
    """An allotment that misreads each demand."""

    def misread(demands: Sequence[Demand], capacity: int, fields: Fields) -> Allotment:
        return allot([change(each) for each in demands], capacity, fields)

    return _replacing("na_adapter.rules.flows.allot", misread, breaks)


def _in_turns(flows: Flows, now: float) -> list[Flow]:
    for flow in flows.running.values():
        flow.demand.priority = int(now + flow.demand.started_at * 1000) % 2
    flows.allot_soon()
    return _allot(flows, now)


def _replacing(target: str, replacement: object, breaks: str) -> Bug:
    return Bug(partial(patch, target, replacement), breaks)


BUGS = {
    "no idempotency": _replacing(
        "broker.service.Components", partial(Components, admission=ablations.NoIdempotency()), "I2"
    ),
    "no envelope validator": _replacing("broker.service.EnvelopeValidator", ablations.NoEnvelopeValidator, "I1"),
    "no lifecycle manager": _replacing(
        "broker.service.Components", partial(Components, lifecycle=ablations.NoLifecycleManager()), "I3"
    ),
    "no notification manager": _replacing(
        "broker.writer.notification_manager.Batch", ablations.NoNotificationManager, "order"
    ),
    "no memory of releases": _replacing(
        "na_adapter.store.booking_repository.BookingRepository.find", AsyncMock(return_value=[]), "leak"
    ),
    "sending before the commit": _replacing("capbroker_runtime.bus.outbox.Outbox.stage", _stage_and_send, "durability"),
    "no not_after": _replacing("broker.model.wire.policy_command", _without_not_after, "I1"),
    "no admission against the ledger": _replacing(
        "na_adapter.rules.ledger.Ledger.shortfall", lambda *_, **__: None, "admission"
    ),
    "no resends": _replacing("broker.rules.policy._pause_s", lambda attempts: 1e6, "convergence"),
    "admission on the first answer": _replacing("broker.model.record.Record.is_reserved", True, "all or nothing"),
    "release in one domain only": _replacing("broker.rules.step.Step.owe", _release_only_the_current, "all or nothing"),
    "any domain's envelope will do": _replacing(
        "broker.rules.envelope_validator.EnvelopeValidator.fresh", _any_fresh, "I1"
    ),
    "break before make": _replacing("broker.rules.policy.must_wait", lambda record, link: False, "make before break"),
    "half the recovery time": _replacing("broker.rules.assessment.recovery_deadline", _half_the_time, "needless end"),
    "no mode between the lowest and the promised": _replacing(
        "na_adapter.rules.allotment._Table.give_fallbacks", lambda table, peers: None, "idle room"
    ),
    "no priorities": _allotting(lambda demand: replace(demand, priority=0), "priority"),
    "a loan counts as a promise": _allotting(lambda demand: replace(demand, promised=0), "loan"),
    "adding before taking back": _replacing("na_adapter.rules.flows.Flows.has_room", lambda *_: True, "capacity"),
    "taking turns": _replacing("na_adapter.rules.flows.Flows.allot", _in_turns, "rest"),
    "anybody may pass": _replacing("na_adapter.rules.queue.Queue.room_of_the_first", lambda *_: [], "starved"),
}
