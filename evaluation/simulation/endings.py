"""No needless end: the Broker ends a running job only for a cause that its own events have shown for long enough."""

from itertools import takewhile

from broker.model.settings import BrokerSettings
from evaluation.simulation.violation import Json, require, seconds


def require_no_needless_end(history: list[Json], settings: BrokerSettings) -> None:
    """Judges the last event."""
    *earlier, last = history
    ended = last["commitment"]
    if last["type"] not in ("recover_fail", "timeout") or ended["phase"] is None:
        return
    at, before, trajectory = seconds(last["at"]), earlier[-1]["commitment"], ended["trajectory"]
    what = f"needless end: {ended['commitment_id']} ended, as {ended['reason']},"
    if "heartbeat_s" in ended["reason"]:
        return
    if "max_pause_s" in ended["reason"]:
        require(seconds(before["paused_until"]) <= at, f"{what} within its pause")
    elif "valid_until" in ended["reason"]:
        require(seconds(before["valid_until"]) <= at, f"{what} within its validity")
        is_held_up = "paused_until" in before or ("degraded_since" in before and not _runs_on_a_mode(before))
        require(not is_held_up and "heartbeat_s" not in trajectory, f"{what} though its clock stood still")
    else:
        # `auto` must have had no mode all that time. `ask` must have had that time to answer trouble that had come.
        in_trouble = _has_no_mode if trajectory["recovery"] == "auto" else lambda each: "degraded_since" in each
        stretch = list(takewhile(lambda event: in_trouble(event["commitment"]), reversed(earlier)))
        lasted_s = at - min((seconds(event["at"]) for event in stretch), default=at)
        allowed_s = trajectory.get("recovery_timeout_s", settings.recovery_timeout_s)
        require(lasted_s >= allowed_s - 0.001, f"{what} after only {lasted_s:.2f} s of its {allowed_s:g}")


def _has_no_mode(commitment: Json) -> bool:
    return commitment.get("options", {}).get(commitment["phase"]) == [] or not _runs_on_a_mode(commitment)


def _runs_on_a_mode(commitment: Json) -> bool:
    phase = next(each for each in commitment["trajectory"]["phases"] if each["name"] == commitment["phase"])
    return commitment["enforcement"]["profile"] in [each["profile"] for each in (phase, *phase.get("fallbacks", ()))]
