"""What must hold once the faults have stopped: Broker, ledgers and networks agree, and in the end nothing is left."""

import time
from collections.abc import Mapping

from capbroker import Commitment, State
from evaluation.simulation.disk import Disk
from evaluation.simulation.invariants import Invariants
from evaluation.simulation.network import Network
from evaluation.simulation.violation import require
from na_adapter.rules.network_agent import NetworkAgent


def require_agreement(
    live: list[Commitment], domain: str, network: Network, agent: NetworkAgent, invariants: Invariants
) -> None:
    require(all(each.state in (State.ACTIVE, State.COMMITTED) for each in live), "convergence: a state never settles")
    here = [each for each in live if each.domain == domain]
    agreed = {each.commitment_id: each.schedule[0].profile for each in here if each.state is State.ACTIVE}
    flows = {commitment_id: flow.in_force for commitment_id, flow in network.flows.items()}
    require(flows == agreed, f"convergence: {domain} holds {flows}, and {agreed} was agreed")
    enforced = {each.commitment_id: each.enforcement.profile for each in here if each.enforcement.status == "applied"}
    require(enforced == agreed, f"convergence: the Broker shows {enforced} in force, and {domain} holds {flows}")

    booked = {each: [stage.profile for stage in booking.schedule] for each, booking in agent.bookings.items()}
    planned = {
        each.commitment_id: profiles
        for each in live
        if (profiles := [slot.profile for slot in each.schedule if (slot.domain or each.domain) == domain])
    }
    require(booked == planned, f"convergence: the ledger of {domain} holds {booked}, and {planned} was agreed")
    invariants.carried(list(flows.values()), agent.ledger.capacity, time.time())
    require(invariants.all_announced(), "convergence: an event was never published")


def require_no_leak(agents: Mapping[str, NetworkAgent], disks: Mapping[str, Disk]) -> None:
    for domain, agent in agents.items():
        booked = any(list(each.steps()) for each in agent.ledger.booked.values())
        require(not booked, f"leak: capacity is still booked in {domain}")
    for name, disk in disks.items():
        require(not disk.sqlite.execute("SELECT 1 FROM outbox").fetchall(), f"leak: the outbox of {name} is not empty")
    waiting = disks["broker"].sqlite.execute("SELECT commitment_id FROM commitments WHERE due_at IS NOT NULL")
    require(not waiting.fetchall(), "leak: a release is still being resent")
