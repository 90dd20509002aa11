"""The Capability Broker's Python API. What is exported here is public; every other name is internal."""

from importlib.metadata import version

from capbroker.client import Client
from capbroker.planner.demand import Demand, NoPlan, Obstacle
from capbroker.planner.planning import plan
from capbroker.workflow import Workflow
from schemas.commitment import Commitment, Detail, Enforcement, Event, EventType, Slot, State, Verdict
from schemas.envelope import Envelope, Segment, Support
from schemas.errors import Code, Error, Refusal
from schemas.flow import Device, Server, Slice
from schemas.network import Action, CapChange, PolicyCommand, PolicySlot, Reservation, ReservationPage, Result
from schemas.sync import Finding, SyncReport
from schemas.trajectory import Fallback, Phase, Trajectory

__version__ = version("capability-broker")

__all__ = [
    "Action",
    "CapChange",
    "Client",
    "Code",
    "Commitment",
    "Demand",
    "Detail",
    "Device",
    "Enforcement",
    "Envelope",
    "Error",
    "Event",
    "EventType",
    "Fallback",
    "Finding",
    "NoPlan",
    "Obstacle",
    "Phase",
    "PolicyCommand",
    "PolicySlot",
    "Refusal",
    "Reservation",
    "ReservationPage",
    "Result",
    "Segment",
    "Server",
    "Slice",
    "Slot",
    "State",
    "Support",
    "SyncReport",
    "Trajectory",
    "Verdict",
    "Workflow",
    "plan",
]
