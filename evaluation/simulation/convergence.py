"""What must hold once the faults have stopped: Broker, ledgers and networks agree, and in the end nothing is left."""

import json
import time
from collections.abc import Mapping

from broker.store.commitment_repository import CommitmentRepository
from capbroker import Commitment, State
from capbroker_runtime.store.database import Database
from evaluation.simulation.disk import Disk
from evaluation.simulation.invariants import Invariants
from evaluation.simulation.network import Network
from evaluation.simulation.room import Cell, require_fair_shares, require_none_left_waiting
from evaluation.simulation.violation import require
from na_adapter.rules.network_agent import NetworkAgent


def require_agreement(
    live: list[Commitment], domain: str, network: Network, cell: Cell, invariants: Invariants
) -> None:
    for each in live:
        require(_is_settled(each), f"convergence: {each.commitment_id} stays {each.state}")
    here = [each for each in live if each.domain == domain]
    flows = {commitment_id: flow.in_force for commitment_id, flow in network.flows.items()}
    # A domain keeps its flow for as long as the next one has not taken over.
    leaving = {each.commitment_id for each in live if each.domain != domain and each.degraded_since}
    staying = {commitment_id: profile for commitment_id, profile in flows.items() if commitment_id not in leaving}
    shown = {each.commitment_id: each.enforcement.profile for each in here if each.enforcement.profile}
    require(shown == staying, f"convergence: the Broker shows {shown} in force, and {domain} holds {flows}")
    for each in here:
        if each.phase and not each.degraded_since:
            agreed = each.schedule[0].profile
            is_applied = each.enforcement.status == "applied" and flows.get(each.commitment_id) == agreed
            require(
                is_applied, f"convergence: {domain} holds {flows}, and {agreed} was agreed for {each.commitment_id}"
            )

    # One that cannot be sent its new phase, or must choose first, is booked as it last was.
    unsure = {each.commitment_id for each in live if each.degraded_since}
    booked = {
        each: [stage.profile for stage in booking.schedule]
        for each, booking in cell.agent.bookings.items()
        if booking.schedule and each not in unsure
    }
    planned = {
        each.commitment_id: profiles
        for each in live
        if each.state is not State.PENDING and each.commitment_id not in unsure
        if (profiles := [slot.profile for slot in each.schedule if (slot.domain or each.domain) == domain])
    }
    for each in live:
        if each.trajectory.elastic and each.phase and each.domain == domain and each.commitment_id in booked:
            booked[each.commitment_id][0] = flows.get(each.commitment_id, "")  # It asked for its best.
    require(booked == planned, f"convergence: the ledger of {domain} holds {booked}, and {planned} was agreed")
    require(not cell.short_of(flows.values(), time.time()), f"capacity: {domain} stays overfull with {flows}")
    require(invariants.all_announced(), "convergence: an event was never published")
    adapted = {each.commitment_id for each in here if invariants.was_adapted_by_its_agent(each.commitment_id)}
    require_fair_shares(cell, here, network, adapted)
    require_none_left_waiting(cell, live)


def _is_settled(commitment: Commitment) -> bool:
    """Only a queue keeps one pending, and only a lack of room, or an agent that has yet to choose, recovering."""
    trajectory = commitment.trajectory
    if commitment.state is State.PENDING:
        return bool(trajectory.start_within_s)
    if commitment.state is State.RECOVERING and trajectory.recovery == "auto":
        return (commitment.options or {}).get(commitment.phase or "") == []
    return commitment.state is not State.RECOVERING or commitment.at_risk is not None


def require_no_leak(agents: Mapping[str, NetworkAgent], disks: Mapping[str, Disk]) -> None:
    for domain, agent in agents.items():
        booked = any(list(each.steps()) for each in agent.ledger.booked.values())
        require(not booked, f"leak: capacity is still booked in {domain}")
    for name, disk in disks.items():
        require(not disk.sqlite.execute("SELECT 1 FROM outbox").fetchall(), f"leak: the outbox of {name} is not empty")
    waiting = disks["broker"].sqlite.execute("SELECT commitment_id FROM commitments WHERE due_at IS NOT NULL")
    require(not waiting.fetchall(), "leak: a release is still being resent")


async def require_true_histories(database: Database, invariants: Invariants) -> None:
    """The store keeps no event whole, and must rebuild each just as it was published."""
    repository = CommitmentRepository(database)
    for commitment_id, published in invariants.histories.items():
        rebuilt = [json.loads(event) for _, event in await repository.history(commitment_id, 0, len(published) + 1)]
        require(rebuilt == published, f"history: that of {commitment_id} differs from what was published")
