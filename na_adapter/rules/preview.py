"""What a change of capacity would do, worked out beside the real books."""

from capbroker_schemas.capacity import Affected, Preview
from capbroker_schemas.fields import moment
from na_adapter.rules.bookings import Bookings
from na_adapter.rules.capacity import Capacity
from na_adapter.rules.flows import Flows
from na_adapter.rules.forecast import Overbooking, forecast
from na_adapter.rules.ledger import Ledger

# With the longest names, these fill about the largest page that NATS carries.
_MAX_LISTED = 1000


def preview(ledger: Ledger, capacity: Capacity, bookings: Bookings, flows: Flows, now: float) -> Preview:
    found: dict[str, tuple[float, str, str | None]] = {}
    for flow, mode in zip(*flows.under(capacity, now), strict=True):
        if flow.demand.has is not None and (mode is None or mode > flow.demand.has):
            found[flow.booking.commitment_id] = now, flow.stage.phase, None if mode is None else flow.modes[mode]

    trial = ledger.blank()
    trial.capacity = capacity
    for booking in bookings.values():
        trial.count(booking.schedule)
    for booking, stage, since, left, resource in forecast(
        trial, Overbooking(trial, now), bookings.values(), flows.running
    ):
        # What is in force now is the allotment's to say.
        is_ahead = since > now or not booking.started or stage is not booking.schedule[0]
        if is_ahead and capacity.at(resource, since) < ledger.capacity.at(resource, since):
            found.setdefault(booking.commitment_id, (since, stage.phase, left))

    soonest = sorted(found.items(), key=lambda each: (each[1][0], each[0]))[:_MAX_LISTED]
    affected = [
        Affected(commitment_id=commitment_id, phase=phase, from_=moment(since), profile=left)
        for commitment_id, (since, phase, left) in soonest
    ]
    return Preview(affected=affected, total=len(found))
