"""The `[vda5050]` table of the settings file."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from capbroker import Device, Fallback, Phase, Server
from capbroker_schemas.fields import Delay, Flag, Label, Name, Probability, Request, Seconds, Token
from capbroker_schemas.limits import MAX_FALLBACKS
from capbroker_schemas.trajectory import Heartbeat, Priority


def _as_table(written: object) -> object:
    if not isinstance(written, str | dict):
        raise ValueError('must be a profile\'s name, or a table such as { profile = "telemetry" }')
    return {"profile": written} if isinstance(written, str) else written


def _with_quoted_name(written: object) -> object:
    """TOML reads `KIT.0001 = {...}` as a table `KIT` that holds a table `0001`."""
    if isinstance(written, dict) and any(isinstance(value, dict) for key, value in written.items() if key != "slice"):
        raise ValueError('put a name that has a dot in quotes, as in "KIT.0001"')
    return written


def _some(vehicles: dict[str, Device]) -> dict[str, Device]:
    if not vehicles:
        raise ValueError('needs at least one, such as { "KIT.0001" = { ipv4 = "10.45.0.2" } }')
    return vehicles


def _topic_levels(written: str) -> str:
    if not all(level == "+" or (level and not {"+", "#"} & set(level)) for level in written.split("/")):
        raise ValueError('must be the topic levels before the manufacturer, such as "uagv/v2", with + for any')
    return written


def _auto(written: object) -> object:
    if written != "auto":
        raise ValueError('must be "auto", since a vehicle cannot be asked to choose')
    return written


class Modes(Request):
    profile: Name
    fallbacks: Annotated[
        tuple[Annotated[Fallback, BeforeValidator(_as_table)], ...], Field(max_length=MAX_FALLBACKS)
    ] = ()

    @model_validator(mode="after")
    def _profiles_differ(self) -> Self:
        if len({self.profile, *(each.profile for each in self.fallbacks)}) <= len(self.fallbacks):
            raise ValueError("names a profile more than once; each must be unique")
        return self


class ActionModes(Modes):
    duration_s: Seconds

    def as_phase(self, name: str) -> Phase:
        return Phase(name=name, profile=self.profile, duration_s=self.duration_s, fallbacks=self.fallbacks)


class Terms(Request):
    """What every trajectory gets, as it is written."""

    domain: Token = "default"
    server: Server | None = None
    priority: Priority = 0
    recovery: Annotated[Literal["auto"], BeforeValidator(_auto)] = "auto"
    min_confidence: Probability | None = None
    elastic: Flag = False
    start_within_s: Delay | None = None
    recovery_timeout_s: Seconds | None = None
    preempt: Flag = False
    # With a heartbeat, no order ends for taking longer than planned. This one outlasts a restart of the bridge.
    heartbeat_s: Heartbeat = 120


class FleetSettings(Terms):
    driving: Annotated[Modes, BeforeValidator(_as_table)]
    vehicles: Annotated[dict[Label, Annotated[Device, BeforeValidator(_with_quoted_name)]], AfterValidator(_some)]
    actions: dict[Label, ActionModes] = {}
    speed_mps: Annotated[float, Field(strict=True, gt=0)] | None = None
    away_s: Seconds = 30
    topic_prefix: Annotated[Label, AfterValidator(_topic_levels)] = "+/+"

    @property
    def terms(self) -> dict[str, object]:
        return self.model_dump(include=set(Terms.model_fields), exclude_none=True)
