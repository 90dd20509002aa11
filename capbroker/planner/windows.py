"""An envelope as the planner reads it: when one more flow of a profile fits, and what stands in the way otherwise."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from capbroker.planner.search import Times, stretches
from capbroker_schemas.envelope import Envelope, Segment

# The planner counts whole microseconds, as times on the wire do.
SECOND = 1_000_000
NEVER = 2**62

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICK = timedelta(microseconds=1)


def ticks(time: datetime) -> int:
    return (time - _EPOCH) // _TICK


def time_of(count: int) -> datetime:
    return _EPOCH + count * _TICK


class Lack(NamedTuple):
    at: int
    # Where the envelope names no resource, this is the profile.
    resource: str
    why: str


class Windows:
    def __init__(self, envelope: Envelope, min_confidence: float) -> None:
        self._min_confidence = min_confidence
        issued_at = ticks(envelope.issued_at)
        spans = sorted(((ticks(s.start), ticks(s.end), s) for s in envelope.segments), key=lambda span: span[0])
        # As for the Broker, what holds when an envelope is issued also holds before: our clock may be behind.
        self._spans = [(-NEVER if a <= issued_at else a, b, each) for a, b, each in spans if b > max(a, issued_at)]
        self._usable: dict[str, Times] = {}

    def usable(self, profile: str) -> Times:
        if profile not in self._usable:
            edges = self._usable[profile] = []
            for start, end, segment in self._listing(profile):
                support = segment.profiles[profile]
                if not support.available or support.confidence < self._min_confidence:
                    continue
                if edges and edges[-1] == start:
                    edges[-1] = end
                else:
                    edges += start, end
        return self._usable[profile]

    def first_lack(self, profile: str, start: int, end: int) -> Lack | None:
        """What first keeps the profile from being used between two times."""
        at = next((until for since, until in stretches(self.usable(profile)) if since <= start < until), start)
        if at >= end:
            return None
        covering = [segment for since, until, segment in self._spans if since <= at < until]
        support = next((each.profiles[profile] for each in covering if profile in each.profiles), None)
        if support and support.available:
            return Lack(at, profile, f"has a confidence of only {support.confidence:g}")
        if resource := next((name for each in covering for name in each.scarce if profile in each.scarce[name]), None):
            return Lack(at, resource, f"lacks {resource}")
        if support:
            return Lack(at, profile, "is fully booked")
        is_past_the_end = all(until <= at for _, until, _ in self._spans)
        return Lack(at, profile, "runs past the envelope's end" if is_past_the_end else "is not listed")

    def _listing(self, profile: str) -> Iterator[tuple[int, int, Segment]]:
        """Where segments that list the profile overlap, the one that starts first holds, as for the Broker."""
        reached = -NEVER
        for start, end, segment in self._spans:
            if end > reached and profile in segment.profiles:
                yield max(start, reached), end, segment
                reached = end
