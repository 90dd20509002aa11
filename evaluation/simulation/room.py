"""Who may have the room: checks of admission, of what is put on the network, and of a cell that has settled."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from capbroker import Commitment, State
from evaluation.simulation.network import Network
from evaluation.simulation.violation import require
from na_adapter.rules.booking import pieces_of
from na_adapter.rules.capacity import UNIT
from na_adapter.rules.network_agent import Call, NetworkAgent

Profiles = Mapping[str, Mapping[str, float]]
_ROUNDING = 1e-9


class Cell:
    """One domain's capacity, in plain arithmetic of its own."""

    def __init__(self, agent: NetworkAgent, profiles: Profiles) -> None:
        self.agent = agent
        self._profiles = profiles

    def short_of(self, profiles: Iterable[str], at: float) -> list[str]:
        """The resources of which these profiles together need more than there is."""
        used, capacity = self.need(profiles), self.agent.ledger.capacity
        return [each for each in used if used[each] > capacity.at(each, at) / UNIT + _ROUNDING]

    def need(self, profiles: Iterable[str]) -> dict[str, float]:
        used = Counter[str]()
        for profile in profiles:
            used.update(self._profiles[profile])
        return dict(used)


def require_admissible(cell: Cell, call: Call, now: float) -> None:
    """A newcomer has just been admitted. Use can only pass capacity where a booking begins or the capacity changes."""
    command, agent, ledger = call.command, cell.agent, cell.agent.ledger
    rivals = [each for each in agent.bookings.values() if not command.preempt or each.priority >= command.priority]
    pieces = [*(piece for each in rivals for piece in pieces_of(each.schedule)), *(own := pieces_of(call.schedule))]
    for at in {max(now, each) + 1e-4 for each in (*ledger.capacity.moments(), *(piece.start for piece in pieces))}:
        if any(piece.start <= at < piece.end for piece in own):
            short = cell.short_of([piece.profile for piece in pieces if piece.start <= at < piece.end], at)
            require(not short, f"admission: {command.commitment_id} was promised {short} that is not there")

    rank = -command.priority, command.queue.since.timestamp() if command.queue else now
    queued = [(each.priority, each.place) for each in agent.bookings.values() if each.place]
    ahead = [((-priority, place.since), place) for priority, place in queued if not place.turn and now <= place.until]
    if ahead and not command.preempt and (first := min(ahead, key=lambda each: each[0]))[0] < rank:
        place, claims = first[1], ledger.beyond(own)
        with_it = ledger.earliest_shift(place.schedule, max(0, now - place.start))
        ledger.claim(claims, -1)
        without = ledger.earliest_shift(place.schedule, max(0, now - place.start))
        ledger.claim(claims)
        is_delayed = without is not None and (with_it is None or with_it > without + 0.001)
        require(not is_delayed, f"starved: {command.commitment_id} has delayed the first in the queue")


def require_room_for(cell: Cell, network: Network, commitment_id: str, profile: str) -> None:
    """The adapter is about to ask the network for the profile."""
    held = {each: flow.at_least for each, flow in network.flows.items()}
    own = network.flows.get(commitment_id)
    # The network may have dropped the flow without a word. Until it hears of that, the adapter only changes it.
    last = own.asked if own else cell.agent.bookings[commitment_id].session.profile
    had, wants = cell.need([last] if last else []), cell.need([profile])
    short = cell.short_of((held | {commitment_id: profile}).values(), time.time())
    added = [each for each in short if wants.get(each, 0) > had.get(each, 0)]
    require(not added, f"capacity: {profile} for {commitment_id} takes {added} past the capacity, beside {held}")


class _Running(NamedTuple):
    commitment: Commitment
    modes: list[str]
    has: str | None
    # None where its agent has had a say in that.
    promised: str | None

    @property
    def without_loan(self) -> str | None:
        return self.promised if self.has and self.commitment.trajectory.elastic else self.has


def require_fair_shares(cell: Cell, here: list[Commitment], network: Network, adapted: set[str]) -> None:
    """Once settled, nobody lacks what is idle, or lent, or held by a lower priority."""
    running = {each.commitment_id: _running(each, adapted) for each in here if each.phase}
    # What an `ask` job has been offered is kept for it until it answers.
    kept = {each: offer for each, flow in running.items() if (offer := _offer(flow.commitment, cell))}
    taken = {each: held.in_force for each, held in network.flows.items()} | kept
    for commitment_id, flow in running.items():
        commitment, trajectory = flow.commitment, flow.commitment.trajectory
        if commitment_id in kept and kept[commitment_id] == cell.agent.bookings[commitment_id].schedule[0].ceiling:
            continue  # The adapter last heard it choose that, so more is for its agent to ask for.
        if flow.has is None:
            # One that must choose a mode first is the agent's to move on.
            wanted = flow.modes[-1] if trajectory.recovery == "auto" else commitment.schedule[0].profile
        elif trajectory.recovery == "auto" and commitment_id not in adapted and flow.has != flow.modes[0]:
            wanted = flow.modes[flow.modes.index(flow.has) - 1]
        else:
            continue
        others = {each: held for each, held in taken.items() if each != commitment_id}
        lacking = f"{commitment_id} has {flow.has}, and {wanted} would fit"
        require(cell.short_of([*others.values(), wanted], time.time()), f"idle room: {lacking} beside {others}")
        if flow.has and trajectory.elastic:
            continue
        promises = [(each in running and running[each].without_loan) or held for each, held in others.items()]
        require(cell.short_of([*promises, wanted], time.time()), f"loan: {lacking} but for loans among {others}")
        peers = [held for each, held in others.items() if cell.agent.bookings[each].priority >= trajectory.priority]
        require(cell.short_of([*peers, wanted], time.time()), f"priority: {lacking} but for lower ones among {others}")


def require_none_left_waiting(cell: Cell, live: list[Commitment]) -> None:
    """Once settled, the first in a queue is one that does not fit."""
    agent, now = cell.agent, time.time()
    pending = {each.commitment_id: each for each in live if each.state is State.PENDING}
    queued = [(booking, booking.place) for booking in agent.bookings.values() if booking.place]
    for booking, place in sorted(queued, key=lambda each: (-each[0].priority, each[1].since, each[0].booked_at))[:1]:
        require(booking.commitment_id in pending, f"leak: {booking.commitment_id} is still in a queue")
        claims = agent.ledger.beyond(pieces_of(place.schedule, max(0, now - place.start)))
        require(
            place.elsewhere or not agent.ledger.fits(claims, now),
            f"starved: {booking.commitment_id} is first in the queue, and fits",
        )


def _offer(commitment: Commitment, cell: Cell) -> str | None:
    """The mode that is allotted to an `ask` job which has no flow, if its agent has yet to choose it."""
    flow = cell.agent.flows.running.get(commitment.commitment_id)
    if commitment.trajectory.recovery == "auto" or commitment.enforcement.profile or not flow:
        return None
    options = (commitment.options or {}).get(commitment.phase or "", ())
    return flow.allotted if flow.allotted in options and commitment.schedule[0].profile not in options else None


def _running(commitment: Commitment, adapted: set[str]) -> _Running:
    trajectory = commitment.trajectory
    modes = list(next(phase for phase in trajectory.phases if phase.name == commitment.phase).modes)
    promised = modes[-1] if trajectory.elastic else None if commitment.commitment_id in adapted else modes[0]
    has = commitment.enforcement.profile
    return _Running(commitment, modes, has if has in modes else None, promised)
