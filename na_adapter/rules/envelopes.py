"""Derives a domain's capability envelope from its ledger, and from forecasts where it has them."""

import json
from collections.abc import Collection, Mapping
from itertools import islice, pairwise
from math import ceil
from typing import NamedTuple, Protocol

from capbroker_schemas.envelope import ALLOTMENT, Envelope, Segment, Support
from capbroker_schemas.fields import moment
from capbroker_schemas.limits import MAX_BODY_BYTES
from na_adapter.rules.capacity import FOREVER
from na_adapter.rules.ledger import Ledger

# The first few changes of what is booked are all shown, and of the later ones a sample.
_BOOKING_BOUNDARIES = 64
# So are the first times at which a profile fills up or has room again, which is what a planner needs to know.
_GAP_BOUNDARIES = 512
# For a profile that needs nothing of any resource.
_PLENTY = 1_000_000


class Timing(Protocol):
    """What an envelope needs of a domain's settings."""

    @property
    def envelope_ttl_s(self) -> float: ...

    @property
    def planning_window_s(self) -> float: ...


class Trouble(NamedTuple):
    """A time in which a profile may not be met, and the confidence that is left. With None it is a gap."""

    start: float
    end: float
    confidence: float | None


class Forecast(NamedTuple):
    """How sure it is that a profile can be carried. The default is certainty."""

    valid_until: float = FOREVER
    confidence: float = 1.0
    troubles: tuple[Trouble, ...] = ()

    def lowest(self, start: float, end: float) -> float | None:
        if not self.troubles:
            return self.confidence
        left = [each.confidence for each in self.troubles if each.start < end and each.end > start]
        return None if None in left else min([self.confidence, *(each for each in left if each is not None)])


def derive_envelope(
    ledger: Ledger,
    domain: str,
    settings: Timing,
    offered: Collection[str],
    now: float,
    forecasts: Mapping[str, Forecast] | None = None,
) -> Envelope:
    """A profile is listed wherever the domain could carry it if it were empty. A segment has its lowest figures."""
    end = now + settings.planning_window_s
    outlook = {profile: (forecasts or {}).get(profile, Forecast()) for profile in offered}
    # A profile is named at most twice in a segment, and a resource once.
    segment_bytes = 128 + sum(_bytes(each) * 2 + 60 for each in offered) + sum(_bytes(r) + 4 for r in ledger.booked)
    room = max(0, MAX_BODY_BYTES // segment_bytes - 2)
    # Changes of capacity and forecasts decide what is listed, so they come first. Bookings only refine `available`.
    troubles = {time for each in outlook.values() for trouble in each.troubles for time in (trouble.start, trouble.end)}
    boundaries = _thinned({*ledger.capacity.moments(), *troubles}, now, end, room)
    needs = dict.fromkeys(need for profile in offered for need in ledger.needs(profile).items())
    lacks = (islice(ledger.lacks(resource, now, end, amount), _GAP_BOUNDARIES // 2) for resource, amount in needs)
    gaps = {edge for each in lacks for lack in each for edge in lack if now < edge < end}
    boundaries += sorted(gaps)[: min(_GAP_BOUNDARIES, (room - len(boundaries)) // 2)]
    near = {time for each in ledger.booked.values() for time in islice(each.first_changes(now), _BOOKING_BOUNDARIES)}
    boundaries += sorted(time for time in near if time < end)[: min(_BOOKING_BOUNDARIES, (room - len(boundaries)) // 2)]
    landmarks = {time for each in ledger.booked.values() for time in each.landmarks(now, end, _BOOKING_BOUNDARIES)}
    boundaries += _thinned(landmarks, now, end, min(_BOOKING_BOUNDARIES, room - len(boundaries)))

    segments: list[Segment] = []
    for start, until in pairwise(sorted({now, end, *boundaries})):
        profiles, scarce = _supported(ledger, outlook, start, until)
        goes_on = segments and segments[-1].profiles == profiles and segments[-1].scarce == scarce
        since = segments.pop().start if goes_on else moment(start)
        segments.append(Segment(start=since, end=moment(until), profiles=profiles, scarce=scarce))
    return Envelope(
        envelope_id=f"{domain}-{int(now * 1000)}",
        domain=domain,
        issued_at=moment(now),
        valid_until=moment(min([now + settings.envelope_ttl_s, *(each.valid_until for each in outlook.values())])),
        segments=tuple(segments),
        features=(ALLOTMENT,),
    )


def _bytes(name: str) -> int:
    return len(json.dumps(name, ensure_ascii=False).encode())


def _thinned(times: set[float], start: float, end: float, limit: int) -> list[float]:
    """The last is always kept, or the figures before it would hold to the end of the planning window."""
    inside = sorted((time for time in times if start < time < end), reverse=True)
    return inside[:: ceil(len(inside) / limit)] if inside and limit else []


def _supported(
    ledger: Ledger, outlook: Mapping[str, Forecast], start: float, end: float
) -> tuple[dict[str, Support], dict[str, list[str]]]:
    """A segment's `profiles` and `scarce`."""
    free = {each: max(0, ledger.free(each, start, end)) for each in ledger.booked}
    total = {each: ledger.capacity.least(each, start, end) for each in ledger.booked}
    profiles: dict[str, Support] = {}
    scarce: dict[str, list[str]] = {}
    for profile, needs in ledger.profiles.items():
        if profile not in outlook or (confidence := outlook[profile].lowest(start, end)) is None:
            continue
        lacking = [each for each, amount in needs.items() if amount > total[each]]
        if not lacking:
            available = min([free[each] // amount for each, amount in needs.items()]) if needs else _PLENTY
            profiles[profile] = Support(available=available, confidence=confidence)
            lacking = [] if available else [each for each, amount in needs.items() if amount > free[each]]
        if lacking:
            scarce.setdefault(lacking[0], []).append(profile)
    return profiles, scarce
