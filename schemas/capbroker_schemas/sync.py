"""What a pass of the State Synchronizer reports."""

from typing import Literal

from capbroker_schemas.fields import Message

DriftKind = Literal["missing", "different", "leaked", "orphan"]


class Finding(Message):
    """`leaked` belongs to an ended commitment; an `orphan` to none that the Broker knows."""

    commitment_id: str
    domain: str
    kind: DriftKind
    action: Literal["resent", "cap_change", "released", "reported"]


class SyncReport(Message):
    """`drift` counts every finding, also where the list is cut. `unreachable` domains were not compared."""

    ok: Literal[True] = True
    checked: int
    drift: int
    findings: list[Finding]
    unreachable: list[str]
