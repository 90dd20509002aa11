"""The promises about envelopes, the capacity, reads and /readyz. They are judged by the true time."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import accumulate, groupby
from operator import attrgetter

from evaluation.chaos.cell import CAPACITY, DROPPED, LEAD_S, PROFILES
from evaluation.chaos.checks import Evidence, NetworkCall
from evaluation.chaos.load import Drop

_NEED_AN_ENVELOPE = ("submit", "amend", "start", "phase", "adapt", "recover_ack")
# Beyond `lead_s`, for the adapter's next look and its calls to the network.
_STEP_DOWN_S = 2
# A service needs some seconds to notice an outage, and the `Client` up to 4 s to repeat a call that was lost.
_NOTICE_S = 8


def stale_decisions(evidence: Evidence) -> Iterator[str]:
    """An envelope is fresh from its publication for its lifetime, whatever the clocks of the services said."""
    envelopes = sorted(evidence.envelopes)
    published = [since for since, _ in envelopes]
    fresh_until = [0, *accumulate((until for _, until in envelopes), max)]
    for commitment_id, history in evidence.histories.items():
        for event in (each for each in history if each["type"] in _NEED_AN_ENVELOPE):
            at = datetime.fromisoformat(event["at"]).timestamp()
            if at > fresh_until[bisect_right(published, at)]:
                yield f"the {event['type']} of {commitment_id} passed at {event['at']}, with no fresh envelope"
    if any(each.kind in ("expiry", "clock") for each in evidence.faults) and not _stale_refusals(evidence):
        yield "an envelope was left to expire, and no command was refused for it"


def overbooking(evidence: Evidence) -> Iterator[str]:
    """No call adds to what is past the capacity. What a drop finds in force is gone soon after `lead_s`."""
    drops = _lasting_drops(evidence)
    for call in evidence.calls:
        is_dropped = any(each.confirmed < call.began and call.ended < each.until for each in drops)
        for resource, amount in _excess(call, CAPACITY | DROPPED if is_dropped else CAPACITY).items():
            if _need(call.profile, resource) > _need(call.before, resource):
                yield f"{call.commitment_id} was put on {call.profile}, which took {resource} to {amount:g}"
    for since, until in _times_to_fit(evidence):
        earlier = [each for each in evidence.calls if each.ended <= since]
        later = [each for each in evidence.calls if since < each.ended < until]
        if excess := next(filter(None, (_excess(each, DROPPED) for each in earlier[-1:] + later)), None):
            yield f"{LEAD_S + _STEP_DOWN_S:g} s after a drop, the flows still held {excess}"
    if not evidence.calls:
        yield "no call to the network was seen at all"


def stale_reads(evidence: Evidence) -> Iterator[str]:
    for commitment_id, told, read in evidence.reads:
        if read < told:
            yield f"{commitment_id} had a verdict with revision {told}, and was then read as {read or 'unknown'}"


def false_readiness(evidence: Evidence) -> Iterator[str]:
    for (commitment_id, all_ready), looks in groupby(evidence.looks, attrgetter("commitment_id", "all_ready")):
        times = [each.at for each in looks]
        if all_ready and (seconds := times[-1] - times[0]) > _NOTICE_S:
            yield f"every /readyz was 200 for {seconds:.0f} s, in which {commitment_id} got no verdict"


def occasions(evidence: Evidence) -> dict[str, int]:
    """How much these checks had to judge."""
    return {
        "envelopes": len(evidence.envelopes),
        "commands refused as stale": _stale_refusals(evidence),
        "calls to the network": len(evidence.calls),
        "drops that outlasted the time to step down": len(_times_to_fit(evidence)),
        "reads after a verdict": len(evidence.reads),
        "waits in which /readyz was not 200": len({it.commitment_id for it in evidence.looks if not it.all_ready}),
    }


OUTAGE_CHECKS: dict[str, Callable[[Evidence], Iterator[str]]] = {
    "Nothing is admitted or started on a stale envelope": stale_decisions,
    "The flows in force fit the capacity": overbooking,
    "A read sees every verdict": stale_reads,
    "`/readyz` tells the truth": false_readiness,
}


def _stale_refusals(evidence: Evidence) -> int:
    return Counter(each["detail"].get("error", {}).get("code") for each in evidence.events)["stale_envelope"]


def _lasting_drops(evidence: Evidence) -> list[Drop]:
    """A drop ends by the adapter's clock, so a step of that clock may cut it short."""
    steps = [each for each in evidence.faults if each.kind == "clock"]
    return [drop for drop in evidence.drops if not any(each.meets(drop.asked, drop.until) for each in steps)]


def _times_to_fit(evidence: Evidence) -> list[tuple[float, float]]:
    """The adapter must step flows down even without the Broker, but cannot while a fault holds up the adapter."""
    hindering = [each for each in evidence.faults if each.victims[0] != "client" and each.victims != ("broker",)]
    return [
        (since, drop.until)
        for drop in _lasting_drops(evidence)
        if (since := drop.confirmed + LEAD_S + _STEP_DOWN_S) < drop.until
        and not any(each.meets(drop.asked, drop.until) for each in hindering)
    ]


def _excess(call: NetworkCall, capacity: dict[str, float]) -> dict[str, float]:
    """What is in force after the call, of each resource where that is too much."""
    held = {it: sum(_need(profile, it) * flows for profile, flows in call.in_force.items()) for it in capacity}
    return {resource: amount for resource, amount in held.items() if amount > capacity[resource]}


def _need(profile: str | None, resource: str) -> float:
    return PROFILES[profile].get(resource, 0) if profile else 0
