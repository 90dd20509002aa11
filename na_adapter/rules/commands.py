"""Reads policy commands. Those that the Broker writes for nearly every job take a short way, in a fifth of the time.

The short way only ever accepts. Whatever it does not recognise goes to the contract's model, which has the last word.
"""

from datetime import datetime
from functools import lru_cache
from typing import Annotated

from msgspec import DecodeError, Meta, Raw, Struct, json

from capbroker_schemas import flow as contract
from capbroker_schemas.decoding import decode_unbounded
from capbroker_schemas.limits import MAX_DURATION_S
from capbroker_schemas.network import Action, PolicyCommand
from na_adapter.rules.flow import Device, Server, device_of, server_of

_Name = Annotated[str, Meta(min_length=1, max_length=64)]
_Time = Annotated[datetime, Meta(tz=True)]
_NULL = Raw(b"null")


class _PlainSlot(Struct, gc=False, forbid_unknown_fields=True):
    phase: _Name
    profile: _Name
    start: _Time
    end: _Time
    domain: str | None = None
    fallbacks: tuple[_Name, ...] = ()
    modes: dict[_Name, Annotated[float, Meta(gt=0, le=MAX_DURATION_S)]] = {}
    up_to: _Name | None = None


class _PlainCommand(Struct, gc=False, forbid_unknown_fields=True):
    """A `PolicyCommand` that asks for no place in the queue."""

    commitment_id: str
    policy_revision: Annotated[int, Meta(ge=0, lt=2**62)]
    action: Action
    not_after: _Time | None = None
    device: Raw = _NULL
    server: Raw = _NULL
    priority: int = 0
    phase: str | None = None
    schedule: tuple[_PlainSlot, ...] = ()
    agreed: bool = False
    tentative: bool = False
    paused: bool = False
    elastic: bool = False
    preempt: bool = False
    queue: None = None

    def __post_init__(self) -> None:
        device, _ = ends_of(self)
        if self.action in (Action.RELEASE, Action.LEAVE):
            return
        has_phase = self.action is Action.RESERVE or (self.schedule and self.schedule[0].phase == self.phase)
        if not (device and self.schedule and has_phase) or any(slot.end < slot.start for slot in self.schedule):
            raise ValueError("it may be incomplete")


Command = PolicyCommand | _PlainCommand

_decode_plain = json.Decoder(_PlainCommand).decode


def read_command(body: bytes) -> Command:
    # In ASCII without escapes, DEL is the only control character that JSON lets into a name.
    if body.isascii() and b"\\" not in body and b"\x7f" not in body:
        try:
            return _decode_plain(body)
        except (DecodeError, RecursionError):
            pass
    return decode_unbounded(PolicyCommand, body)


def ends_of(command: Command) -> tuple[Device | None, Server | None]:
    if isinstance(command, _PlainCommand):
        return _read_device(bytes(command.device)), _read_server(bytes(command.server))
    device, server = command.device, command.server
    return device_of(device) if device else None, server_of(server) if server else None


@lru_cache(maxsize=1024)
def _read_device(text: bytes) -> Device | None:
    return None if text == b"null" else device_of(contract.Device.model_validate_json(text))


@lru_cache(maxsize=1024)
def _read_server(text: bytes) -> Server | None:
    return None if text == b"null" else server_of(contract.Server.model_validate_json(text))
