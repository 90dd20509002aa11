"""Finds the profiles that a domain does not have. The planner would take them for full, and pass over them."""

import sys
from collections.abc import Iterable
from difflib import get_close_matches

from capbroker import Code, Envelope, Refusal, Trajectory
from capbroker.printable import printable


def check_profiles(demands: Iterable[Trajectory], envelopes: Iterable[Envelope]) -> None:
    """Refuse a profile that differs from a known one only in case or punctuation, and warn of any other unknown one.

    A warning must do for those, since one file may serve several sites, and an envelope may leave a full profile out.
    """
    known = {each.domain: _named_in(each) for each in envelopes}
    wanted = dict.fromkeys(
        (phase.name, phase.domain or demand.domain, profile)
        for demand in demands
        for phase in demand.phases
        for profile in phase.modes
    )
    warnings = []
    for phase, domain, profile in wanted:
        if not known.get(domain) or profile in known[domain]:
            continue
        fault = f"phase {phase!r}: the domain {domain!r} lists no profile {profile!r}"
        if meant := [each for each in known[domain] if _letters(each) == _letters(profile)]:
            raise Refusal(Code.INVALID_REQUEST, f"{fault}; did you mean {meant[0]!r}?")
        hint = "".join(f"; did you mean {each!r}?" for each in get_close_matches(profile, known[domain], n=1))
        warnings.append(f"capbroker: warning: {fault} at any time, so it is passed over{hint}")
    for warning in warnings:
        print(printable(warning), file=sys.stderr)


def _named_in(envelope: Envelope) -> list[str]:
    named = (names for each in envelope.segments for names in (each.profiles, *each.scarce.values()))
    return sorted({profile for names in named for profile in names})


def _letters(profile: str) -> str:
    return "".join(filter(str.isalnum, profile.casefold()))
