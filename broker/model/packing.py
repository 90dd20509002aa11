"""Events and verdicts as the store keeps them: with a snapshot in place of the commitment. These shapes are a format.

A message that comes as JSON, from an older store or from the event stream, is packed only if it can be rebuilt
exactly. Any other is kept as it came, compressed.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any

from msgspec import DecodeError, Raw, Struct, json, msgpack

from broker.model import wire
from broker.model.link import Risk
from broker.model.outline import phases_of
from broker.model.record import Failure, Record
from broker.model.snapshot import Snapshot, digest_of, steps_down
from capbroker_schemas.commitment import EventType, State

# Writes the commitment that a snapshot stands for.
Show = Callable[[Snapshot], Raw]


class PackedEvent(Struct, array_like=True, omit_defaults=True, gc=False):
    type: EventType
    at: float
    shown: Snapshot
    # As JSON, unless it is empty.
    detail: bytes | None = None

    @classmethod
    def of(cls, event: wire.Event, at: float) -> "PackedEvent":
        assert event.snapshot is not None
        return cls(event.type, at, event.snapshot, wire.encode(event.detail) if event.detail else None)

    def as_json(self, show: Show) -> bytes:
        return wire.event(self.type, self.at, show(self.shown), Raw(self.detail or b"{}"))


class PackedVerdict(Struct, array_like=True, omit_defaults=True, gc=False):
    # A number is the revision of the event that showed the same.
    shown: Snapshot | int | None
    error: Failure | None = None
    warnings: list[str] = []

    def as_json(self, show: Show) -> bytes:
        assert not isinstance(self.shown, int)
        commitment = show(self.shown) if self.shown else wire.NULL
        return wire.encode(
            wire.Verdict(
                ok=not self.error, duplicate=False, error=self.error, commitment=commitment, warnings=self.warnings
            )
        )


pack = msgpack.Encoder().encode
# Bytes are compressed JSON.
unpack_event: Callable[[bytes], PackedEvent | bytes] = msgpack.Decoder(PackedEvent | bytes).decode
unpack_verdict: Callable[[bytes], PackedVerdict | bytes] = msgpack.Decoder(PackedVerdict | bytes).decode


class Editions:
    """A commitment's trajectories: the present one, and any earlier one that has been added."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._known = {digest_of(record.trajectory): (record.trajectory, phases_of(record.trajectory))}

    def __contains__(self, digest: bytes) -> bool:
        return digest in self._known

    def add(self, trajectory: Raw) -> None:
        self._known[digest_of(trajectory)] = trajectory, phases_of(trajectory)

    def as_json(self, packed: PackedEvent | PackedVerdict | bytes) -> bytes:
        return zlib.decompress(packed) if isinstance(packed, bytes) else packed.as_json(self._show)

    def pack_event(self, body: bytes) -> bytes:
        def read() -> PackedEvent:
            event = json.decode(body, type=_Event)
            detail = bytes(event.detail)
            shown = self._snapshot(event.commitment)
            return PackedEvent(event.type, event.at.timestamp(), shown, None if detail == b"{}" else detail)

        return self._pack_exactly(body, read)

    def pack_verdict(self, body: bytes) -> bytes:
        def read() -> PackedVerdict:
            verdict = json.decode(body, type=_Verdict)
            shown = self._snapshot(verdict.commitment) if verdict.commitment else None
            return PackedVerdict(shown, verdict.error, verdict.warnings)

        return self._pack_exactly(body, read)

    def _pack_exactly(self, body: bytes, read: Callable[[], PackedEvent | PackedVerdict]) -> bytes:
        with suppress(DecodeError, LookupError, ValueError):
            if json.decode(self.as_json(packed := read())) == json.decode(body):
                return pack(packed)
        return verbatim(body)

    def _show(self, snapshot: Snapshot) -> Raw:
        return wire.commitment(snapshot.record(self._record, *self._known[snapshot.digest]))

    def _snapshot(self, shown: wire.Commitment) -> Snapshot:
        digest, risk = digest_of(shown.trajectory), shown.at_risk
        slots = json.decode(shown.schedule, type=list[wire.Slot])
        phases = self._known[digest][1][-len(slots) :]
        recovery = shown.options or {}, _seconds(shown.deadline), _seconds(shown.degraded_since)
        return Snapshot(
            digest,
            shown.revision,
            shown.state,
            shown.phase is not None,
            shown.envelope_id,
            (shown.enforcement.status, shown.enforcement.profile, shown.enforcement.confirmed),
            shown.valid_until.timestamp(),
            len(slots),
            slots[0].start.timestamp(),
            slots[0].end.timestamp(),
            steps_down(phases, tuple([slot.profile for slot in slots])),
            shown.reason,
            slots[0].domain is not None,
            _risk(risk) if risk else None,
            _seconds(shown.paused_until),
            recovery if shown.state is State.RECOVERING else None,
        )


def stray_verdict(stored: bytes) -> bytes:
    """The verdict on a request that met no commitment."""
    packed = unpack_verdict(stored)
    return zlib.decompress(packed) if isinstance(packed, bytes) else packed.as_json(lambda _: wire.NULL)


def verbatim(body: bytes) -> bytes:
    return pack(zlib.compress(body))


class _Event(Struct):
    type: EventType
    at: datetime
    commitment: wire.Commitment
    detail: Raw


class _Verdict(Struct):
    commitment: wire.Commitment | None
    error: Failure | None = None
    warnings: list[str] = []


def _seconds(moment: datetime | None) -> float | None:
    return moment.timestamp() if moment else None


def _risk(shown: dict[str, Any]) -> Risk:
    return Risk(shown["phase"], datetime.fromisoformat(shown["from"]).timestamp(), shown["reason"])
