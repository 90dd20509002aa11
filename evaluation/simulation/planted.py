"""Bugs to plant in the shipped code, from outside, to show that the simulation's checks can fail."""

from collections.abc import Callable, Container, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple
from unittest.mock import AsyncMock, patch

from msgspec import json

from broker.model import wire
from broker.model.link import Link
from broker.model.record import Record
from broker.rules.envelope_validator import Capability, EnvelopeValidator
from broker.rules.step import Components, Step
from capbroker_runtime.bus.outbox import Outbox
from capbroker_runtime.bus.outgoing import Outgoing
from capbroker_runtime.store.database import Statement
from evaluation.experiments import ablations

_policy_command, _stage, _owe, _fresh = wire.policy_command, Outbox.stage, Step.owe, EnvelopeValidator.fresh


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
        "na_adapter.rules.ledger.Ledger.shortfall", lambda *_, **__: None, "capacity"
    ),
    "no resends": _replacing("broker.rules.policy._pause_s", lambda attempts: 1e6, "convergence"),
    "admission on the first answer": _replacing("broker.model.record.Record.is_reserved", True, "all or nothing"),
    "release in one domain only": _replacing("broker.rules.step.Step.owe", _release_only_the_current, "all or nothing"),
    "any domain's envelope will do": _replacing(
        "broker.rules.envelope_validator.EnvelopeValidator.fresh", _any_fresh, "I1"
    ),
    "break before make": _replacing("broker.rules.policy.must_wait", lambda record, link: False, "make before break"),
}
