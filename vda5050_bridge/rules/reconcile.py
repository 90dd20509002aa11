"""The next request that brings a vehicle's commitment closer to its job.

It depends on how things stand, and not on what has just happened. So a message that is repeated, late or lost, an
answer that is lost, and a restart need no rules of their own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from capbroker import Commitment, Device, Phase, State
from capbroker.printable import printable
from capbroker_schemas.limits import MAX_PHASES
from vda5050_bridge.names import key_of, split_key
from vda5050_bridge.rules import labels
from vda5050_bridge.rules.account import Account
from vda5050_bridge.rules.job import FOOTHOLD_S, Job, job_of
from vda5050_bridge.rules.phases import lasting
from vda5050_bridge.rules.vehicle import Vehicle
from vda5050_bridge.settings import FleetSettings

# Each refusal is stored, so asking must slow down. A vehicle waits no longer than this for room that has come free.
_MAX_WAIT_S = 10.0
# A drive is booked anew when it will be late by this much, and by half of the time that it has.
_LATE_S = 15.0
_WORKFLOW_ID_CHARS = 256


@dataclass(frozen=True)
class Request:
    commitment_id: str
    verb: str
    # What it is for. Requests with one aim share a count of refusals.
    aim: tuple[str, ...] = ()
    body: Mapping[str, Any] | None = field(default=None, compare=False)
    # Whether less can be asked for at once if this is refused.
    has_second_best: bool = field(default=False, compare=False)


class Reconciler:
    def __init__(self, settings: FleetSettings, device: Device, vehicle: Vehicle, account: Account) -> None:
        self._settings, self._device, self._vehicle, self._account = settings, device, vehicle, account
        # By verb: the aim that was last refused, how often, and when to try again.
        self._refusals: dict[str, tuple[tuple[str, ...], int, float]] = {}
        # `now` is monotonic, so that a step of the clock makes no vehicle seem away. The calendar is this much ahead.
        self.calendar_lead_s = 0.0

    def next_request(self, room: Mapping[str, int], now: float) -> Request | None:
        """None if nothing is missing, or if what is missing was refused a moment ago."""
        request = self.wanted_request(room, now)
        if request and self._times_refused(request.verb, request.aim) and now < self._refusals[request.verb][2]:
            return None
        return request

    def wanted_request(self, room: Mapping[str, int], now: float) -> Request | None:
        vehicle, account = self._vehicle, self._account
        if account.live and vehicle.state is None and not vehicle.is_away(now):
            return None  # After a restart, all stays as it is until the vehicle has spoken.
        job = job_of(vehicle, account, self._settings, room, now)
        held = account.for_order(job.key) if job else None
        if other := next((each for each in account.live.values() if each is not held), None):
            return self._end(other, now)
        if job is None:
            return None
        return self._follow(job, held) if held else self._submit(job)

    def refused(self, request: Request, now: float) -> None:
        count = self._times_refused(request.verb, request.aim) + 1
        wait_s = 0 if request.has_second_best else min(count, _MAX_WAIT_S)
        self._refusals[request.verb] = request.aim, count, now + wait_s

    def granted(self, request: Request) -> None:
        self._refusals.pop(request.verb, None)

    def _times_refused(self, verb: str, aim: tuple[str, ...]) -> int:
        refused, count, _ = self._refusals.get(verb, (None, 0, 0))
        return count if refused == aim else 0

    def _end(self, held: Commitment, now: float) -> Request:
        cut_short = self._vehicle.cut_short
        if cut_short and key_of(cut_short[0]) == split_key(held.idempotency_key)[0]:
            reason = cut_short[1]
        elif held.state in (State.PENDING, State.COMMITTED):
            reason = "the vehicle is not on this order"
        elif self._vehicle.is_away(now):
            reason = "the vehicle stayed away"
        else:
            return Request(held.commitment_id, "done")
        return Request(held.commitment_id, "abort", body={"reason": reason})

    def _submit(self, job: Job) -> Request | None:
        """The vehicle drives whether or not the whole order fits, so after a refusal the foothold is asked for."""
        if not job.is_taken_up and self._account.attempts(job.order_id):
            return None  # It may be a late copy of an order that is over.
        aim = job.key, job.phases[0].name
        is_first = not self._times_refused("submit", aim)
        body = self._settings.terms | {
            "workflow_id": printable(job.order_id)[:_WORKFLOW_ID_CHARS],
            "device": self._device,
            "phases": job.phases[:MAX_PHASES] if is_first else [job.foothold],
        }
        return Request(self._account.next_id(job.order_id), "submit", aim, body, has_second_best=is_first)

    def _follow(self, job: Job, held: Commitment) -> Request | None:
        if held.state is State.PENDING or (held.state is State.COMMITTED and not job.is_taken_up):
            return None
        if held.state is State.COMMITTED:
            return Request(held.commitment_id, "start")
        following = [slot.phase for slot in held.schedule[1:2]]
        if following and labels.plain(following[0]) == job.phases[0].name:
            return Request(held.commitment_id, "phase", body={"phase": following[0]})
        if job.is_halted != bool(held.paused_until):
            return Request(held.commitment_id, "pause" if job.is_halted else "resume")
        return self._adapt(job, held)

    def _adapt(self, job: Job, held: Commitment) -> Request | None:
        finished = {each.name for each in held.trajectory.phases[: -len(held.schedule)]}
        declared = held.trajectory.phases[len(finished) :]
        # To replace the current phase takes no more room, so an order of any length fits.
        wanted = job.phases[: MAX_PHASES - len(finished)]
        is_in_phase = _outline(wanted[:1]) == _outline(declared[:1])
        slot, arrives_at = held.schedule[0], None if held.paused_until else job.arrives_at
        start, end = (each.timestamp() - self.calendar_lead_s for each in (slot.start, slot.end))
        is_late = arrives_at is not None and arrives_at > end + max(_LATE_S, (end - start) / 2)
        if _outline(wanted) == _outline(declared) and not (is_late and held.state is State.ACTIVE):
            return None
        if wanted[0].name == labels.plain(slot.phase):  # Its duration counts from its start.
            so_far_s = declared[0].duration_s if arrives_at is None else arrives_at - start
            wanted[0] = wanted[0] if labels.read_action(slot.phase) else lasting(wanted[0], so_far_s)
        aim = held.commitment_id, *(each.name for each in wanted)
        phases = [each.model_copy(update={"name": labels.unused(each.name, finished)}) for each in wanted]
        # Trouble that lies ahead must not keep the vehicle from the profile that it needs now.
        choices = [phases]
        if not is_in_phase and len(phases) > 1:
            choices.append(phases[:1])
        if not is_in_phase and phases[0].duration_s > FOOTHOLD_S:
            choices.append([lasting(phases[0], FOOTHOLD_S)])
        chosen, *lesser = choices[self._times_refused("adapt", aim) % len(choices) :]
        return Request(held.commitment_id, "adapt", aim, {"phases": chosen}, has_second_best=bool(lesser))


def _outline(phases: Sequence[Phase]) -> list[tuple[str, list[str]]]:
    """Durations are left out, since every state moves them a little."""
    return [(labels.plain(each.name), list(each.modes)) for each in phases]
