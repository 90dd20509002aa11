"""The cell that the robots work in: a roomy network, and two scarce resources that no drop touches.

Nobody preempts in the bay, so there a promise can be lost only to a loan. The dock takes one job at a time.
"""

from na_adapter.settings import DomainSettings

BAY = 100
# A `bay-wide` job fits beside no `bay-full` one, so a stream of those could starve it.
BAY_NEEDS = {"bay-wide": 70, "bay-full": 40, "bay-half": 20, "bay-low": 5}

_PROFILES: dict[str, dict[str, float]] = {
    **DomainSettings().profiles,
    **{profile: {"bay": need} for profile, need in BAY_NEEDS.items()},
    "dock": {"dock": 1},
}

# All else is as shipped, with the paper's network delays.
SETTINGS = f"""[domains.default]
capacity = {{ uplink_mbps = 10000, downlink_mbps = 10000, bay = {BAY}, dock = 1 }}
[domains.default.profiles]
""" + "".join(
    f"{profile}.{resource} = {need}\n" for profile, needs in _PROFILES.items() for resource, need in needs.items()
)
