"""The profiles that the network itself has failed to carry for a booking, and for how long they are left alone."""

from collections.abc import Container

from capbroker_schemas.trajectory import ruled_out
from na_adapter.rules.booking import Booking
from na_adapter.rules.session import Report

# With another profile to use, and with none.
_DOUBT_S, _RETRY_S = 60.0, 2.0


def note_applied(booking: Booking, profile: str | None, now: float) -> None:
    if booking.doubts:
        booking.doubts = {each: until or now + _DOUBT_S for each, until in booking.doubts.items() if each != profile}


def note_refused(booking: Booking, profile: str, known: Container[str], now: float) -> None:
    _doubt(booking, [profile], now + _DOUBT_S, known, now)


def take_report(booking: Booking, report: Report, known: Container[str], now: float) -> None:
    modes = booking.schedule[0].modes
    if report.kind == "restored":
        booking.doubts = {}
    elif report.kind == "degraded":
        _doubt(booking, ruled_out(modes, report.about, report.profile), None, known, now)
    else:
        # With nothing to fall back to, one more try is better than none.
        if report.about != list(modes)[-1] or now < booking.lost_at + _DOUBT_S:
            _doubt(booking, ruled_out(modes, report.about, None), now + _DOUBT_S, known, now)
        booking.doubts = {each: until or now + _RETRY_S for each, until in booking.doubts.items()}
        booking.lost_at = now


def drop_expired(booking: Booking, now: float) -> bool:
    """False if there was none."""
    before = len(booking.doubts)
    booking.doubts = {each: until for each, until in booking.doubts.items() if until is None or until > now}
    return len(booking.doubts) < before


def _doubt(booking: Booking, profiles: list[str], until: float | None, known: Container[str], now: float) -> None:
    booking.doubts = booking.doubts | dict.fromkeys(profiles, until)
    stage = booking.schedule[0] if booking.started else None
    if stage and all(booking.doubts.get(each) for each in stage.down_from(stage.ceiling) if each in known):
        booking.doubts = {each: until and now + _RETRY_S for each, until in booking.doubts.items()}
