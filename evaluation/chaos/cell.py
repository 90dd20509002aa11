"""The cell that the robots work in: a roomy network, and two scarce resources that no drop touches.

Nobody preempts in the bay, so there a promise can be lost only to a loan. The dock takes one job at a time.
"""

from na_adapter.settings import DomainSettings

BAY = 100
# A `bay-wide` job fits beside no `bay-full` one, so a stream of those could starve it.
BAY_NEEDS = {"bay-wide": 70, "bay-full": 40, "bay-half": 20, "bay-low": 5}

CAPACITY: dict[str, float] = {"uplink_mbps": 10000, "downlink_mbps": 10000, "bay": BAY, "dock": 1}
# Too little for the jobs that are left running to stay on video-4k.
DROPPED: dict[str, float] = {"uplink_mbps": 400}
PROFILES: dict[str, dict[str, float]] = {
    **DomainSettings().profiles,
    **{profile: {"bay": need} for profile, need in BAY_NEEDS.items()},
    "dock": {"dock": 1},
    "download": {"downlink_mbps": 1},
}
LEAD_S = DomainSettings().lead_s
# Longer than a takeover, and shorter than the longer faults.
ENVELOPE_TTL_S = 6

# All else is as shipped, with the paper's network delays.
SETTINGS = "\n".join(
    [
        "[domains.default]",
        f"envelope_ttl_s = {ENVELOPE_TTL_S}",
        *(f"capacity.{resource} = {amount}" for resource, amount in CAPACITY.items()),
        *(f"profiles.{name}.{each} = {need}" for name, needs in PROFILES.items() for each, need in needs.items()),
    ]
)
