"""A `[domains.<name>]` table of the settings file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from schemas.fields import Amount, Name, Probability, Request, Seconds

# With this many, an envelope still has room for a few segments.
MAX_PROFILES = 256


class SimSettings(Request):
    latency: Literal["measured", "none"] = "measured"
    # The chance of dropping each policy command, and each result.
    loss: Probability = 0.0


class DomainSettings(Request):
    driver: Literal["sim"] = "sim"
    envelope_ttl_s: Seconds = 60
    planning_window_s: Seconds = 86400
    capacity: dict[Name, Amount] = {"uplink_mbps": 100, "downlink_mbps": 200}
    profiles: Annotated[dict[Name, dict[Name, Amount]], Field(min_length=1, max_length=MAX_PROFILES)] = {
        "telemetry": {"uplink_mbps": 0.5, "downlink_mbps": 0.5},
        "video-sd": {"uplink_mbps": 4, "downlink_mbps": 0.5},
        "video-hd": {"uplink_mbps": 10, "downlink_mbps": 1},
        "video-4k": {"uplink_mbps": 30, "downlink_mbps": 1},
    }
    sim: SimSettings = SimSettings()

    @model_validator(mode="after")
    def _profiles_use_known_resources(self) -> Self:
        for profile, needs in self.profiles.items():
            for resource in needs.keys() - self.capacity.keys():
                raise ValueError(
                    f"the profile {profile!r} needs {resource!r}; add that to capacity, or mend its spelling"
                )
        return self
