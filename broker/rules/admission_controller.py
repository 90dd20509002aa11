"""The Admission Controller: one commitment for each key, and one effect for each request (I2)."""

from collections.abc import Sequence
from enum import Enum, auto
from hashlib import sha256
from typing import Any

from msgspec import Struct, json
from msgspec.structs import replace

from broker.model import wire
from broker.model.record import Asked, Record
from broker.model.wire import Verdict
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import State
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import Request
from capbroker_schemas.flow import Device
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Trajectory


class Remembered(Struct, frozen=True):
    """A row of the idempotency table."""

    fingerprint: str
    verdict: bytes


class Lookup(Enum):
    NEW = auto()
    UNDECIDED = auto()


def fingerprint(body: Request) -> str:
    """A digest of what a body means, however it was spelt.

    Defaults are left out, so that a field added in a later release changes no stored fingerprint.
    """
    meaning = body.model_dump(exclude_defaults=True, exclude={"envelope_id"})
    for phase in meaning.get("phases", ()):
        for fallback in phase.get("fallbacks", ()):
            if fallback.get("duration_s") == phase["duration_s"]:
                del fallback["duration_s"]
    if meaning.get("start_at"):
        meaning["start_at"] = meaning["start_at"].timestamp()
    if isinstance(body, Trajectory):
        _drop_implied_places(body, meaning["phases"])
        for name in ("min_confidence", "start_within_s"):
            if not meaning.get(name):
                meaning.pop(name, None)
    return sha256(json.encode(meaning, order="sorted")).hexdigest()[:32]


def _drop_implied_places(trajectory: Trajectory, phases: Sequence[dict[str, Any]]) -> None:
    """A phase may spell out the domain and the device that it would have had anyway."""
    devices: dict[str, Device] = {}
    for phase, written in zip(trajectory.phases, phases, strict=True):
        if phase.domain == trajectory.domain:
            del written["domain"]
        if phase.device:
            domain = phase.domain or trajectory.domain
            if phase.device == devices.get(domain, trajectory.device):
                del written["device"]
            devices[domain] = phase.device


class AdmissionController:
    def look_up(self, asked: Asked, record: Record | None, remembered: Remembered | None) -> Verdict | Lookup:
        """The verdict for a repeat of a decided request. This comes before every other check."""
        awaiting = record.awaiting if record else None
        if awaiting and asked.request_id and (awaiting.verb, awaiting.request_id) == (asked.verb, asked.request_id):
            if awaiting.fingerprint != asked.fingerprint:
                raise _reused_request_id(asked)
            return Lookup.UNDECIDED
        if remembered and remembered.fingerprint == asked.fingerprint:
            return replace(json.decode(remembered.verdict, type=Verdict), duplicate=True)
        if record is None and asked.verb is Verb.SUBMIT:
            return Lookup.NEW  # A submission that never became a commitment has left its key free.
        if remembered:
            raise _reused_request_id(asked)
        return self._resubmission(asked, record) if record and asked.verb is Verb.SUBMIT else Lookup.NEW

    def _resubmission(self, asked: Asked, record: Record) -> Verdict | Lookup:
        if asked.fingerprint != record.fingerprint:
            message = f"key: {record.commitment_id} already stands for another trajectory; choose a new key"
            raise Refusal(Code.KEY_COLLISION, message)
        if record.state is State.PENDING:
            return Lookup.UNDECIDED
        # An agent whose first verdict was lost must not take a refusal for an admission.
        return replace(wire.verdict(record, record.admission_error, duplicate=True), warnings=record.warnings)


def _reused_request_id(asked: Asked) -> Refusal:
    message = f"header Request-Id: {asked.request_id!r} was used for another body of {asked.verb}; choose a new one"
    return Refusal(Code.KEY_COLLISION, message)
