"""The two ways to ask for QoS. Patience, retries and recovery are shared, so only the asking differs."""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import partial
from itertools import count
from typing import NamedTuple

from broker.model.record import Record
from capbroker import Demand, Device, NoPlan, State, Trajectory, plan
from capbroker_schemas.commands import NextPhase, Verb
from capbroker_schemas.fields import moment
from evaluation.study.cell import EPOCH, Cell
from evaluation.study.scenario import MARGIN_S, PATIENCE_S, RETRY_S, Job, scaled

_DEVICE = Device(ipv4="10.45.0.2")


class Use(NamedTuple):
    """A profile in force, in seconds from the beginning of the run."""

    phase: str
    profile: str
    start: float
    end: float


class Agent(ABC):
    """It runs one workflow. If it loses its QoS it stands still, keeps the work done so far, and asks again."""

    def __init__(self, name: str, job: Job, cell: Cell, fallbacks: bool) -> None:
        self.job = job
        self.completed = False
        self.waited_s = 0.0
        self.stopped_midway = False
        self.uses: list[Use] = []
        self._cell = cell
        self._ids = (f"{name}.{attempt}" for attempt in count(1))
        # The current and later phases. The current one is as long as its work that is left.
        self._left = [each if fallbacks else each.model_copy(update={"fallbacks": ()}) for each in job.phases]
        self._since = EPOCH + job.arrival_s
        self._using: tuple[str, str] | None = None
        cell.at(self._since, self._ask)

    @abstractmethod
    def _reserve(self, patience_s: float) -> Record | None:
        """A commitment that begins with the current phase, if one can be had."""

    def _submit(self, trajectory: Trajectory) -> Record | None:
        commitment_id = next(self._ids)
        self._cell.send(commitment_id, Verb.SUBMIT, trajectory)
        record = self._cell.records.get(commitment_id)
        return record if record and record.state is State.COMMITTED else None

    def _ask(self) -> None:
        cell = self._cell
        self._account()
        patience_s = max(0, PATIENCE_S - self.waited_s)
        if record := self._reserve(patience_s):
            cell.watchers[record.commitment_id] = self._on_change
            cell.at(record.plan.start, partial(cell.send, record.commitment_id, Verb.START))
        elif patience_s > 1e-3:
            cell.at(cell.now + min(RETRY_S, patience_s), self._ask)
        else:
            self.stopped_midway = bool(self.uses)

    def _on_change(self, record: Record) -> None:
        cell, schedule = self._cell, record.plan
        self._account()
        profile = cell.in_force(record.commitment_id)
        self._using = (self._left[0].name, profile) if profile else None
        if not record.state.ended:
            if record.started:
                cell.at(schedule.end, partial(self._end_phase, record))
            return
        del cell.watchers[record.commitment_id]
        if record.state is State.ABORTED and record.started:
            share_left = max(1e-6, (schedule.end - cell.now) / (schedule.end - schedule.start))
            self._left[0] = scaled(self._left[0].name, self._left[0].modes, share_left)
        if self._left:
            cell.at(cell.now, self._ask)
        else:
            self.completed = True

    def _end_phase(self, record: Record) -> None:
        if self._cell.records[record.commitment_id] is not record:
            return  # It has changed since, and has a timer of its own.
        del self._left[0]
        if len(record.plan.phases) > 1:
            self._cell.send(record.commitment_id, Verb.PHASE, NextPhase(phase=self._left[0].name))
        else:
            self._cell.send(record.commitment_id, Verb.DONE)

    def _account(self) -> None:
        since, self._since = self._since, self._cell.now
        if since == self._since:
            return
        if self._using:
            self.uses.append(Use(*self._using, since - EPOCH, self._since - EPOCH))
        else:
            self.waited_s += self._since - since
            self.stopped_midway = bool(self.uses)


class Committing(Agent):
    """Plans all that is left, to begin as soon as its patience allows, and commits to it."""

    def _reserve(self, patience_s: float) -> Record | None:
        demand = Demand(
            workflow_id=self.job.workflow_id,
            device=_DEVICE,
            phases=tuple(self._left),
            recovery="auto",
            start_within_s=patience_s,
            prefer="soonest",
            margin_s=MARGIN_S,
        )
        with suppress(NoPlan):
            return self._submit(plan(demand, self._cell.envelope(), now=moment(self._cell.now), lead_s=0))
        return None


class PhaseByPhase(Agent):
    """Asks for the current phase alone, from now, in each of its modes in turn."""

    def _reserve(self, patience_s: float) -> Record | None:
        modes = list(self._left[0].modes.items())
        for rank in range(len(modes)):
            phase = scaled(self._left[0].name, dict(modes[rank:]), 1)
            trajectory = Trajectory(workflow_id=self.job.workflow_id, device=_DEVICE, phases=(phase,), recovery="auto")
            if record := self._submit(trajectory):
                return record
        return None
