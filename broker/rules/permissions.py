"""Holds a trajectory against what its agent may ask for, and against what its domains can do."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from ipaddress import ip_address, ip_network

from broker.model.settings import AgentLimits
from broker.rules.step import Step
from capbroker_schemas.errors import Code
from capbroker_schemas.flow import Device
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.trajectory import Trajectory


def require_allowed(commitment_id: str, trajectory: Trajectory, agents: Mapping[str, AgentLimits]) -> None:
    """Of the patterns that match, the one that spells out most of the name holds."""
    agent = commitment_id.partition(".")[0]
    matching = [pattern for pattern in agents if fnmatchcase(agent, pattern)]
    if not matching:
        return
    pattern = max(matching, key=lambda each: (len(each) - each.count("*") - each.count("?"), each == agent))
    limits, table = agents[pattern], f'[agents."{pattern}"]'
    if limits.max_priority is not None and trajectory.priority > limits.max_priority:
        raise _invalid(
            f"priority: {agent} may ask for at most {limits.max_priority}; lower it, or raise max_priority in {table}"
        )
    if trajectory.preempt and not limits.may_preempt:
        raise _invalid(f"preempt: {agent} may not preempt; remove it, or set may_preempt in {table}")
    named = [
        ("device", trajectory.device),
        *((f"phases[{at}].device", each.device) for at, each in enumerate(trajectory.phases)),
    ]
    for field, device in named:
        if device and limits.devices is not None and (foreign := _foreign(device, limits.devices)):
            raise _invalid(
                f"{field}: {foreign} is not a device of {agent}; name its own, or add it to devices in {table}"
            )


def require_understood(step: Step, trajectory: Trajectory) -> None:
    """A Network Agent that does not allot would silently ignore these terms."""
    terms = {"elastic": trajectory.elastic, "preempt": trajectory.preempt}
    if not step.record.revision:
        terms["start_within_s"] = bool(trajectory.start_within_s)
    for term in (term for term, is_used in terms.items() if is_used):
        for domain in trajectory.domains:
            if domain in step.fresh and not step.fresh[domain].allots:
                raise _invalid(f"{term}: the Network Agent of domain {domain!r} does not support it; leave it out")


def _foreign(device: Device, allowed: tuple[str, ...]) -> str | None:
    """Every name counts, since a network may go by any of them."""
    if device.phone_number and device.phone_number not in allowed:
        return device.phone_number
    networks = [ip_network(each) for each in allowed if not each.startswith("+")]
    addresses = filter(None, (device.ipv4, device.ipv6))
    return next((each for each in addresses if not any(ip_address(each) in network for network in networks)), None)


def _invalid(message: str) -> Refusal:
    return Refusal(Code.INVALID_REQUEST, message)
