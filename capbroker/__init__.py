"""The Capability Broker's Python API. What is exported here is public; every other name is internal."""

from importlib.metadata import PackageNotFoundError, version

from capbroker import sync as sync
from capbroker.client import Client
from capbroker.planner.demand import Demand, NoPlan, Obstacle
from capbroker.planner.planning import plan
from capbroker.workflow import Workflow
from capbroker_schemas.capacity import Affected, AnnouncedChange, Preview
from capbroker_schemas.commitment import AtRisk, Commitment, Detail, Enforcement, Event, EventType, Slot, State, Verdict
from capbroker_schemas.envelope import Envelope, Segment, Support
from capbroker_schemas.errors import Code, Error
from capbroker_schemas.flow import Device, Server, Slice
from capbroker_schemas.network import Action, CapChange, PolicyCommand, PolicySlot, Reservation, ReservationPage, Result
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.sync import Finding, SyncReport
from capbroker_schemas.trajectory import Fallback, Phase, Trajectory

try:
    __version__ = version("capability-broker")
except PackageNotFoundError:
    __version__ = version("capability-broker-client")

__all__ = [
    "Action",
    "Affected",
    "AnnouncedChange",
    "AtRisk",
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
    "Preview",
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
