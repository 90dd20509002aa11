"""Demands and envelopes in few words. Times are seconds from `NOW`."""

from capbroker import Envelope, plan
from capbroker_schemas.fields import moment
from tests.support.samples import envelope, inspection, iso

NOW = 1_900_000_000


def phase(name, **modes):
    best, *others = ({"profile": profile, "duration_s": seconds} for profile, seconds in modes.items())
    return {"name": name, "fallbacks": others} | best


def demand(*phases, **fields):
    return inspection(phases=list(phases), **fields)


def listing(*segments, domain="default"):
    """Each segment is its start, its end, and its profiles: their supports, or just their names."""
    written = []
    for start, end, profiles in segments:
        supports = {each: {"available": 1} for each in profiles.split()} if isinstance(profiles, str) else profiles
        written.append({"start": iso(NOW + start), "end": iso(NOW + end), "profiles": supports})
    return Envelope.model_validate(envelope(now=NOW, domain=domain, segments=written))


def planned(wanted, envelopes):
    return plan(wanted, envelopes, now=moment(NOW), lead_s=0)


def outline(trajectory):
    return (trajectory.start_at - moment(NOW)).total_seconds(), [each.profile for each in trajectory.phases]
