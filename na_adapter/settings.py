"""A `[domains.<name>]` table of the settings file."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from capbroker_schemas.fields import Amount, Delay, Label, Name, Probability, Request, Seconds
from na_adapter.api_settings import ApiSettings, CallbackSettings, Table, UrlPath

# With this many, an envelope still has room for a few segments.
MAX_PROFILES = 256

# The resources that a network is told about, where it takes rates.
UPLINK, DOWNLINK = "uplink_mbps", "downlink_mbps"

FiveQi = Annotated[int, Field(strict=True, ge=0, le=255)]


class SimSettings(Request):
    latency: Literal["measured", "none"] = "measured"
    # The chance of dropping each policy command, and each result.
    loss: Probability = 0.0


class NetworkSettings(ApiSettings):
    # A profile's name on the network, where that is not its own.
    names: dict[Name, Label] = {}
    callbacks: CallbackSettings | None = None
    poll_s: Seconds = 5
    # How long a call waits for the network's word that the QoS is in force.
    confirm_s: Seconds = 1
    # How many flows of one device the network takes at a time. None is any number.
    sessions_per_device: Annotated[int, Field(strict=True, ge=1)] | None = None

    def name_of(self, profile: str) -> str:
        return self.names.get(profile, profile)

    @property
    def sends_rates(self) -> bool:
        return False


class QodSettings(NetworkSettings):
    takes_device_tokens = True

    version: Literal["0.10", "0.11", "1"] = "1"
    # What comes between `url` and `/sessions`. None is the version's own.
    path: UrlPath | None = None
    # None is "token" where each device has one and the version lets `device` be left out.
    identify: Literal["device", "token"] | None = None
    confirm_s: Seconds = 10
    # A session is kept this far ahead, so it outlives an adapter that is down by between half and all of this.
    duration_s: Annotated[int, Field(strict=True, ge=1, le=86400)] = 600

    @field_validator("version", mode="before")
    @classmethod
    def _is_quoted(cls, version: object) -> object:
        if not isinstance(version, str):
            raise ValueError("must be in quotes: '0.10', '0.11' or '1'")
        return version


class ThreeGppSettings(NetworkSettings):
    qos: Literal["reference", "rates"] | None = None

    @property
    def sends_rates(self) -> bool:
        return self.qos == "rates"


class PcfSettings(ThreeGppSettings):
    flavor: Literal["standard", "open5gs", "free5gc"] = "standard"
    media_type: Literal["AUDIO", "VIDEO", "DATA", "APPLICATION", "CONTROL", "TEXT", "MESSAGE", "OTHER"] = "VIDEO"

    @property
    def sends_rates(self) -> bool:
        return self.qos == "rates" or self.flavor == "free5gc"

    @model_validator(mode="after")
    def _suits_the_flavor(self) -> Self:
        if self.flavor == "free5gc" and self.qos == "reference":
            raise ValueError('free5GC ignores QoS references; remove qos, or set it to "rates"')
        if self.flavor == "free5gc" and self.media_type not in ("AUDIO", "VIDEO", "APPLICATION"):
            raise ValueError("free5GC applies rates only to the media_type AUDIO, VIDEO or APPLICATION")
        return self


class NefSettings(ThreeGppSettings):
    scs_as_id: Label = "capbroker"
    # False for a NEF that refuses `dnn` and `snssai`. It must then find the device by its address alone.
    send_dnn: Annotated[bool, Field(strict=True)] = True


Interface = Annotated[str, Field(pattern="^[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}$")]


class LinuxSettings(Table):
    # The interfaces through which traffic leaves: towards the servers, and towards the devices.
    uplink: Interface
    downlink: Interface
    timeout_s: Seconds = 10
    poll_s: Seconds = 2

    @model_validator(mode="after")
    def _has_two_interfaces(self) -> Self:
        if self.uplink == self.downlink:
            raise ValueError("uplink and downlink must be two interfaces, as each has a rate of its own")
        return self


class NwdafSettings(ApiSettings):
    # The area: tracking areas or NR cells of one network.
    plmn: Annotated[str, Field(pattern="^[0-9]{3}-[0-9]{2,3}$")]
    tacs: tuple[Annotated[str, Field(pattern="^([0-9A-Fa-f]{2}){2,3}$")], ...] = ()
    cells: tuple[Annotated[str, Field(pattern="^[0-9A-Fa-f]{9}$")], ...] = ()
    five_qi: FiveQi = 2
    five_qis: dict[Name, FiveQi] = {}
    poll_s: Seconds = 60
    max_age_s: Seconds = 300
    # Of the time for which no trouble is forecast. The NWDAF gives no figure for that.
    confidence: Probability = 0.9
    # Trouble that is at least this likely makes a gap. Less likely trouble lowers the confidence.
    gap_confidence: Probability = 0.5
    # What becomes of a profile with no forecast: it is left out, or listed with a confidence of 0.
    unknown: Literal["omit", "list"] = "omit"

    @model_validator(mode="after")
    def _has_an_area(self) -> Self:
        if not (self.tacs or self.cells):
            raise ValueError("needs tacs or cells, as a forecast is for an area")
        return self


class PrometheusSettings(ApiSettings):
    # In PromQL, by resource.
    queries: Annotated[dict[Name, Annotated[str, Field(min_length=1, max_length=4096)]], Field(min_length=1)]
    poll_s: Seconds = 5
    # The share of a reading that is not booked.
    headroom: Annotated[float, Field(strict=True, ge=0, lt=1)] = 0.1
    rise_after_s: Delay = 60
    # With no reading for this long, a resource falls to its amount in `unknown`, or to half of its `capacity`.
    max_age_s: Delay = 300
    unknown: dict[Name, Amount] = {}

    @field_validator("url")
    @classmethod
    def _is_the_root(cls, url: str) -> str:
        if found := re.search("/api/v1(/query)?$", url):
            raise ValueError(f"must be Prometheus's root; cut it off before {found[0]}")
        return url


class DomainSettings(Table):
    driver: Literal["sim", "qod", "pcf", "nef", "linux"] = "sim"
    envelope_ttl_s: Seconds = 60
    planning_window_s: Seconds = 86400
    # How long before an announced drop the flows give way to it.
    lead_s: Delay = 2
    capacity: dict[Name, Amount] = {UPLINK: 100, DOWNLINK: 200}
    profiles: Annotated[dict[Name, dict[Name, Amount]], Field(min_length=1, max_length=MAX_PROFILES)] = {
        "telemetry": {UPLINK: 0.5, DOWNLINK: 0.5},
        "video-sd": {UPLINK: 4, DOWNLINK: 0.5},
        "video-hd": {UPLINK: 10, DOWNLINK: 1},
        "video-4k": {UPLINK: 30, DOWNLINK: 1},
    }
    # The resources that are not the network's.
    compute: frozenset[Name] = frozenset()
    sim: SimSettings = SimSettings()
    qod: QodSettings | None = None
    pcf: PcfSettings | None = None
    nef: NefSettings | None = None
    linux: LinuxSettings | None = None
    nwdaf: NwdafSettings | None = None
    prometheus: PrometheusSettings | None = None

    @property
    def network(self) -> NetworkSettings | None:
        """The chosen driver's table, if the network is reached through an API."""
        return {"qod": self.qod, "pcf": self.pcf, "nef": self.nef}.get(self.driver)

    @property
    def compute_only(self) -> frozenset[str]:
        """The profiles that a real network never hears of."""
        if self.driver == "sim":
            return frozenset()
        return frozenset(name for name, needs in self.profiles.items() if needs and needs.keys() <= self.compute)

    @property
    def network_profiles(self) -> dict[str, dict[str, float]]:
        unsent = self.compute_only
        return {name: needs for name, needs in self.profiles.items() if name not in unsent}

    @model_validator(mode="after")
    def _profiles_use_known_resources(self) -> Self:
        for resource in self.compute - self.capacity.keys():
            raise ValueError(f"compute: {resource!r} is not in capacity; add it there, or mend its spelling")
        for profile, needs in self.profiles.items():
            for resource in needs.keys() - self.capacity.keys():
                raise ValueError(
                    f"the profile {profile!r} needs {resource!r}; add that to capacity, or mend its spelling"
                )
        return self

    @model_validator(mode="after")
    def _measures_known_resources(self) -> Self:
        if self.prometheus:
            for resource in self.prometheus.queries.keys() - self.capacity.keys():
                raise ValueError(f"prometheus.queries: {resource!r} is not in capacity; add it, or mend its spelling")
            for resource, amount in self.prometheus.unknown.items():
                if resource not in self.prometheus.queries:
                    raise ValueError(f"prometheus.unknown: {resource!r} has no query; add one, or mend its spelling")
                if amount > self.capacity[resource]:
                    raise ValueError(f"prometheus.unknown: {resource!r} is above its capacity; lower it")
        return self

    @model_validator(mode="after")
    def _network_can_take_the_profiles(self) -> Self:
        for profile in (self.nwdaf.five_qis.keys() if self.nwdaf else set()) - self.profiles.keys():
            raise ValueError(f"nwdaf.five_qis: {profile!r} is not one of the profiles")
        if self.driver == "sim":
            # Else a forgotten line would put a production cell on the simulator, which confirms everything.
            tables = self.model_fields_set & {"qod", "pcf", "nef", "linux"}
            for table in () if "driver" in self.model_fields_set else tables:
                raise ValueError(f'has a table `{table}` but no driver; add driver = "{table}", or driver = "sim"')
            return self
        if self.driver == "linux":
            return self._gateway_can_take_the_profiles()
        if (network := self.network) is None:
            raise ValueError(f"the driver {self.driver!r} needs a table `{self.driver}` with the API's url")
        for profile in network.names.keys() - self.profiles.keys():
            raise ValueError(f"{self.driver}.names: {profile!r} is not one of the profiles")
        for profile, needs in self.network_profiles.items():
            if self.driver == "qod" and not re.fullmatch(r"[A-Za-z0-9_.-]{3,256}", network.name_of(profile)):
                raise ValueError(f"qod.names: give {profile!r} a name of 3 to 256 letters, digits, '_', '.' or '-'")
            if network.sends_rates and not (needs.get(UPLINK) or needs.get(DOWNLINK)):
                raise ValueError(f"the profile {profile!r} needs {UPLINK} or {DOWNLINK}, as this network takes rates")
        return self

    def _gateway_can_take_the_profiles(self) -> Self:
        if self.linux is None:
            raise ValueError("the driver 'linux' needs a table `linux` with the interfaces uplink and downlink")
        for resource in sorted({UPLINK, DOWNLINK} - (self.capacity.keys() - self.compute)):
            raise ValueError(f"the driver 'linux' needs {resource} in capacity and not in compute, as a link's rate")
        for profile, needs in self.network_profiles.items():
            if not (needs.get(UPLINK) or needs.get(DOWNLINK)):
                raise ValueError(f"the profile {profile!r} needs {UPLINK} or {DOWNLINK}, as this network takes rates")
        return self
