"""The ways to ask for QoS. The work, the patience and the Broker are the same for all, so only the asking differs."""

from abc import ABC, abstractmethod
from functools import partial
from itertools import count

from broker.model.record import Record
from capbroker import Device, Phase, State, Trajectory
from capbroker_schemas.commands import NextPhase, Verb
from evaluation.study.cell import EPOCH, Cell
from evaluation.study.scenario import PATIENCE_S, Job
from ia_simulator.work import Work, from_each_mode

_DEVICE = Device(ipv4="10.45.0.2")
_HEARTBEAT_S = 30


class Agent(ABC):
    """It runs one workflow. If its commitment ends before that is done, it asks again for what is left."""

    def __init__(self, name: str, job: Job, cell: Cell, fallbacks: bool, retry_s: float) -> None:
        self.job = job
        self.is_over = False
        phases = [each if fallbacks else each.model_copy(update={"fallbacks": ()}) for each in job.phases]
        arrival = round(EPOCH + job.arrival_s, 6)
        self.work = Work(phases, job.real_factors, arrival, PATIENCE_S, stop_loses_work=job.stop_loses_work)
        self._cell = cell
        self._retry_s = retry_s
        self._ids = (f"{name}.{attempt}" for attempt in count(1))
        self._id: str | None = None
        # The commitment that it has, for as long as that is yet to be started.
        self._waits_with: str | None = None
        self._in_force: str | None = None
        self._timer = 0
        cell.at(arrival, self._ask)
        self._set_timer()

    @abstractmethod
    def _reserve(self) -> bool:
        """Whether it has got a commitment, or a place in the queue, that begins with the current phase."""

    @abstractmethod
    def _enter_next_phase(self) -> None: ...

    def on_record(self, record: Record) -> None:
        if record.state is State.COMMITTED:
            self._cell.at(record.plan.start, partial(self._start, record.commitment_id))
        elif record.state.ended:
            self._let_go()
            if record.started:
                self._cell.at(self._cell.now, self._ask)
            elif record.commitment_id == self._waits_with:
                self._cell.at(self._cell.now + self._retry_s, self._ask)

    def on_flow(self, profile: str | None) -> None:
        self._in_force = profile
        self.work.use(profile, self._cell.now)
        self._set_timer()

    def _ask(self) -> None:
        if not self.is_over:
            self.work.advance(self._cell.now)
            if not self._reserve():
                self._cell.at(self._cell.now + self._retry_s, self._ask)

    def _submit(self, phases: tuple[Phase, ...], **terms: object) -> bool:
        job, commitment_id = self.job, next(self._ids)
        fields = {"workflow_id": job.workflow_id, "device": _DEVICE, "priority": job.priority, "phases": phases}
        self._id, self._cell.holders[commitment_id] = commitment_id, self
        if not self._cell.send(commitment_id, Verb.SUBMIT, Trajectory.model_validate(fields | terms)):
            self._let_go()
            return False
        self._waits_with = commitment_id
        return True

    def _start(self, commitment_id: str) -> None:
        if commitment_id == self._id == self._waits_with:
            self._waits_with = None
            self._cell.send(commitment_id, Verb.START)

    def _end(self, verb: Verb) -> None:
        if commitment_id := self._id:
            self._let_go()
            self._cell.send(commitment_id, verb)

    def _let_go(self) -> None:
        if self._id:
            del self._cell.holders[self._id]
        self._id = None
        if self._in_force and not self.is_over:
            self.on_flow(None)

    def _set_timer(self) -> None:
        """A moment late where it would give up, so that a last try at that very time still counts."""
        self._timer += 1
        self._cell.at(self.work.due_at + (0 if self.work.profile else 1e-5), partial(self._on_due, self._timer))

    def _on_due(self, timer: int) -> None:
        work, now = self.work, self._cell.now
        if timer != self._timer:
            return
        if not work.profile:
            work.advance(now)
            self.is_over = True
            self._end(Verb.ABORT)
            return
        work.end_phase(now)
        if work.is_complete:
            self.is_over = True
            self._end(Verb.DONE)
        else:
            self._set_timer()
            self._enter_next_phase()


class Committing(Agent):
    """Commits to all that is left, on the terms that suit a robot which can wait and can use whatever it is lent."""

    def _reserve(self) -> bool:
        patience_s = max(self.work.patience_left_s, 1e-3)
        is_taken = self._submit(
            self.work.phases_left(),
            elastic=True,
            start_within_s=patience_s,
            recovery_timeout_s=PATIENCE_S,
            heartbeat_s=_HEARTBEAT_S,
        )
        self._beat(self._id)
        return is_taken

    def _enter_next_phase(self) -> None:
        assert self._id is not None
        self._cell.send(self._id, Verb.PHASE, NextPhase(phase=self.work.phase.name))
        self.on_flow(self._in_force)  # The new phase may run on the profile of the last.

    def _beat(self, commitment_id: str | None) -> None:
        if commitment_id and commitment_id == self._id:
            self._cell.send(commitment_id, Verb.ALIVE)
            self._cell.at(self._cell.now + _HEARTBEAT_S / 3, partial(self._beat, commitment_id))


class PhaseByPhase(Agent):
    """Asks for the current phase alone, from now, in each of its modes in turn."""

    def _reserve(self) -> bool:
        cell = self._cell
        return any(
            not cell.network.would_refuse(each.profile, each.duration_s, cell.now)
            and self._submit((each,), recovery="auto")
            for each in from_each_mode(self.work.phases_left()[0])
        )

    def _enter_next_phase(self) -> None:
        self._end(Verb.DONE)
        self._ask()
