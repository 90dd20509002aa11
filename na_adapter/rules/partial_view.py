"""Which commands can be decided while the later bookings are still being read from the store."""

from capbroker_schemas.network import Action
from na_adapter.rules.booking import Booking, pieces_of, schedule_of, span_of
from na_adapter.rules.commands import Command
from na_adapter.rules.network_agent import NetworkAgent
from na_adapter.rules.session import Session


def can_decide(agent: NetworkAgent, command: Command, now: float) -> bool:
    """Whether `NetworkAgent.begin` would do with the command just what it would if the ledger were whole."""
    if agent.ledger.is_whole or command.action in (Action.RELEASE, Action.LEAVE):
        return True
    booking = agent.bookings.get(command.commitment_id) or Booking(Session(command.commitment_id))
    agent.books.book_overruns(now)
    schedule = schedule_of(command, booking.schedule, now)
    if any(stage.profile not in agent.ledger.profiles for stage in schedule):
        return False
    if command.agreed and not (booking.told or booking.risk):
        return True  # It is booked whatever room there is.
    if span_of(schedule)[1] > agent.ledger.known_until:
        return False
    # A refusal says when there would be room, and the queue keeps room for later. Both may lie at any time.
    return command.agreed or (
        not (command.queue or agent.queue)
        and agent.ledger.fits(agent.ledger.beyond(pieces_of(schedule), pieces_of(booking.schedule)), now)
    )
