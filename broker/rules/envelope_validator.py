"""The Envelope Validator: no policy action comes from a stale view of the network (I1)."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

from capbroker_schemas.envelope import ALLOTMENT, Envelope
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import clock_time
from capbroker_schemas.limits import ENVELOPES_KEPT, MAX_CLOCK_SKEW_S
from capbroker_schemas.refusal import Refusal


class Stretch(NamedTuple):
    start: float
    end: float
    confidence: float


_END = attrgetter("end")


@dataclass(frozen=True, slots=True)
class Capability:
    """An envelope, indexed for the one question that the Broker has: is this profile listed over that time?

    `available` plays no part, so a full cell does not block those who filled it.
    """

    envelope_id: str
    issued_at: float
    valid_until: float
    horizon: float
    stretches: dict[str, list[Stretch]]
    # Whether its Network Agent allots, and so takes every move of an agreement.
    allots: bool = False

    @classmethod
    def of(cls, envelope: Envelope, *, only_free: bool = False) -> "Capability":
        """With `only_free`, a profile counts as listed only where there is room for one more flow."""
        stretches: dict[str, list[Stretch]] = {}
        horizon = 0.0
        for segment in sorted(envelope.segments, key=lambda segment: segment.start):
            start, end = segment.start.timestamp(), segment.end.timestamp()
            horizon = max(horizon, end)
            for profile, support in segment.profiles.items():
                if support.available or not only_free:
                    _extend(stretches.setdefault(profile, []), Stretch(start, end, support.confidence))
        issued_at, valid_until = envelope.issued_at.timestamp(), envelope.valid_until.timestamp()
        return cls(envelope.envelope_id, issued_at, valid_until, horizon, stretches, ALLOTMENT in envelope.features)

    def first_gap(self, profile: str, start: float, end: float, min_confidence: float) -> float | None:
        """The first moment from `start` to `end` at which the profile is not listed with that confidence."""
        # A Network Agent whose clock runs a little ahead begins its first segment after our "now".
        reached = start if start > self.issued_at else self.issued_at
        stretches = self.stretches.get(profile, ())
        index = bisect_right(stretches, reached, key=_END)
        while index < len(stretches):
            since, until, confidence = stretches[index]
            if since > reached or confidence < min_confidence:
                break
            if until >= end:
                return None
            reached, index = until, index + 1
        return reached

    def next_change(self, profile: str, after: float) -> float | None:
        """When the profile next begins or ceases to be listed, or changes its confidence."""
        stretches = self.stretches.get(profile, ())
        index = bisect_right(stretches, after, key=_END)
        if index == len(stretches):
            return None
        return stretches[index].start if stretches[index].start > after else stretches[index].end

    def lists_the_same_as(self, earlier: "Capability") -> bool:
        """True for an envelope that only rolls the earlier one forward."""
        if not earlier.issued_at - MAX_CLOCK_SKEW_S <= self.issued_at < earlier.horizon:
            return False  # The earlier one says nothing of the present, as after a step of the clock.
        window = max(self.issued_at, earlier.issued_at), earlier.horizon
        return self._within(*window) == earlier._within(*window)

    def _within(self, start: float, end: float) -> set[tuple[str, float, float, float]]:
        return {
            (profile, max(stretch.start, start), min(stretch.end, end), stretch.confidence)
            for profile, stretches in self.stretches.items()
            for stretch in stretches
            if stretch.end > start and stretch.start < end
        }


def _extend(stretches: list[Stretch], new: Stretch) -> None:
    """Where segments overlap, the one that starts first holds."""
    if stretches and new.start <= stretches[-1].end:
        last = stretches[-1]
        if new.end <= last.end:
            return
        start = stretches.pop().start if new.confidence == last.confidence else last.end
        new = new._replace(start=start)
    stretches.append(new)


class EnvelopeValidator:
    def __init__(self, domains: Iterable[str] = ()) -> None:
        """`domains` are expected: before their first envelope they are stale, not unknown."""
        self._named: dict[str, dict[str, Capability]] = {domain: {} for domain in domains}
        self._latest: dict[str, Capability] = {}
        self._published: dict[str, Envelope] = {}

    @property
    def domains(self) -> list[str]:
        return sorted(self._named)

    def add(self, envelope: Envelope, now: float) -> bool:
        """Take note of an envelope, and say whether it is now the latest of its domain."""
        capability = Capability.of(envelope)
        if capability.issued_at > now + MAX_CLOCK_SKEW_S:
            raise Refusal(Code.INVALID_REQUEST, "issued_at: lies in the future; set the Network Agent's clock")
        named = self._named.setdefault(envelope.domain, {})
        named.pop(capability.envelope_id, None)
        named[capability.envelope_id] = capability
        if len(named) > ENVELOPES_KEPT:
            del named[next(iter(named))]
        latest = self._latest.get(envelope.domain)
        if latest and capability.issued_at < latest.issued_at <= now + MAX_CLOCK_SKEW_S:
            return False
        self._latest[envelope.domain], self._published[envelope.domain] = capability, envelope
        return True

    def set_back(self, by_s: float) -> None:
        """The clock has gone back by so much. That must not lengthen the life of any envelope."""

        def shortened(capability: Capability) -> Capability:
            return replace(capability, valid_until=capability.valid_until - by_s)

        for capabilities in (self._latest, *self._named.values()):
            capabilities.update({name: shortened(each) for name, each in capabilities.items()})

    def latest(self, domain: str) -> Capability | None:
        """The latest envelope, whether or not it has expired."""
        return self._latest.get(domain)

    def fresh(self, domain: str, now: float) -> Capability | None:
        latest = self._latest.get(domain)
        return latest if latest and self.is_fresh(latest, now) else None

    def is_fresh(self, capability: Capability, now: float) -> bool:
        return capability.issued_at - MAX_CLOCK_SKEW_S <= now < capability.valid_until

    def knows(self, domain: str, envelope_id: str) -> bool:
        return envelope_id in self._named.get(domain, ())

    def room(self, domain: str) -> Capability:
        """Where the latest envelope has room. It only serves to advise one that was refused."""
        return Capability.of(self._published[domain], only_free=True)

    def has_heard_of(self, domain: str, profile: str) -> bool:
        """Whether a recent envelope has listed the profile, or the latest says what it is short of."""
        if any(profile in each.stretches for each in reversed(self._named[domain].values())):
            return True
        segments = self._published[domain].segments
        return any(profile in short for segment in segments for short in segment.scarce.values())

    def require_fresh(self, domain: str, now: float) -> Capability:
        if fresh := self.fresh(domain, now):
            return fresh
        raise self.why_not_fresh(domain)

    def why_not_fresh(self, domain: str) -> Refusal:
        if domain not in self._named:
            known = ", ".join(self.domains[:20]) or "none"
            return Refusal(Code.UNKNOWN_DOMAIN, f"domain: no Network Agent serves {domain!r}; known domains: {known}")
        latest = self._latest.get(domain)
        why = f"its last expired at {clock_time(latest.valid_until)}" if latest else "none has been published"
        message = f"domain {domain!r} has no fresh envelope: {why}; check its Network Agent, and try again"
        return Refusal(Code.STALE_ENVELOPE, message, retryable=True)

    def require_named(self, domain: str, envelope_id: str, now: float) -> Capability:
        named = self._named.get(domain, {}).get(envelope_id)
        if named and self.is_fresh(named, now):
            return named
        why = f"expired at {clock_time(named.valid_until)}" if named else "is not known"
        message = f"envelope_id: {envelope_id!r} {why}; name the latest envelope, or leave the field out"
        raise Refusal(Code.STALE_ENVELOPE, message)
