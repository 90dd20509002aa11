"""What an answer to a command makes of the limits and the risk that the booking was last told."""

from capbroker_schemas.network import Supportable
from na_adapter.rules.booking import Booking, Schedule, Stage
from na_adapter.rules.ledger import Ledger
from na_adapter.rules.standings import with_limit


def carry_over(ledger: Ledger, booking: Booking, earlier: Schedule, now: float, *, agreed: bool, moved: bool) -> None:
    """For a schedule that has just replaced `earlier`. New times get a new answer, and so does another profile."""

    def has_room(stage: Stage) -> bool:
        return not agreed or not ledger.overbooked(max(stage.start, now), stage.end)

    told, risk = booking.told, booking.risk
    booking.told, booking.risk = {}, None
    for stage in booking.schedule if told or risk or not agreed else ():
        limit = told.get(stage.phase)
        is_at_risk = risk is not None and risk.phase == stage.phase
        is_running = booking.started and stage is booking.schedule[0]
        if not agreed and stage.up_to and not is_running:
            limit = stage.down_from(stage.profile)  # The Broker has settled for this, as no more would fit.
        elif (limit is not None or is_at_risk) and moved and has_room(stage):
            limit, is_at_risk = None if limit is None else limit + stage.down_from(stage.profile), False
        if limit is not None:
            booking.told = with_limit(booking.told, stage.phase, limit, stage.modes)
        if is_at_risk and any((each.phase, each.booked) == (stage.phase, stage.booked) for each in earlier):
            booking.risk = risk


def note_refused(booking: Booking, schedule: Schedule, usable: Supportable) -> None:
    """A booking that has asked in vain for other profiles of the same phases hears when it can have them."""
    if [(each.phase, each.modes) for each in schedule] != [(each.phase, each.modes) for each in booking.schedule]:
        return
    for stage, own in zip(schedule, booking.schedule, strict=True):
        if stage.profile != own.profile and stage.profile not in usable.get(stage.phase, stage.modes):
            left = [each for each in booking.told.get(stage.phase, stage.modes) if each != stage.profile]
            booking.told = with_limit(booking.told, stage.phase, left, stage.modes)
