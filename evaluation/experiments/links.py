"""A lossy path between the Broker and the adapter, put around their buses from outside."""

from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from random import Random

from capbroker_runtime.bus.bus import Bus, OnOutcome
from capbroker_schemas import subjects
from capbroker_schemas.network import Action, PolicyCommand, Result
from evaluation.rig.rig import DOMAIN

Store = Callable[[str, bytes, dict[str, str] | None, OnOutcome], Awaitable[None]]


class LossyLink:
    """Drops each policy command, and each result, with the chance `loss`. The sender takes it for stored.

    A message's fate follows from the seed and from what it is, so it does not depend on how the tasks interleave.
    """

    def __init__(self, loss: float, seed: int, broker: Bus, adapter: Bus) -> None:
        self.loss = loss
        self.dropped = 0
        self._seed = seed
        self._actions: dict[tuple[str, int], Action] = {}
        self._attempts: Counter[str] = Counter()
        self._to_log: Store = adapter.store
        for bus in (broker, adapter):
            bus.store = partial(self._carry, bus.store)  # type: ignore[method-assign]

    async def _carry(
        self, store: Store, subject: str, body: bytes, headers: dict[str, str] | None, on_outcome: OnOutcome
    ) -> None:
        commitment_id = ".".join(subject.split(".")[2:4])
        if subject == subjects.policy(commitment_id, DOMAIN):
            command = PolicyCommand.model_validate_json(body)
            leg, revision = "command", command.policy_revision
            self._actions[commitment_id, revision] = command.action
        elif subject == subjects.result(commitment_id, DOMAIN):
            leg, revision = "result", Result.model_validate_json(body).policy_revision
        else:
            return await store(subject, body, headers, on_outcome)

        message = f"{self._seed} {commitment_id} {self._actions[commitment_id, revision]} {leg}"
        if Random(f"{message} {self._attempt(message)}").random() >= self.loss:
            return await store(subject, body, headers, on_outcome)
        self.dropped += 1
        return await self._drop(commitment_id, revision, on_outcome)

    def _attempt(self, message: str) -> int:
        self._attempts[message] += 1
        return self._attempts[message]

    async def _drop(self, commitment_id: str, revision: int, on_outcome: OnOutcome) -> None:
        on_outcome(None)


class OneAttemptLink(LossyLink):
    """Takes the Broker's resends away, by closing each lost call as the paper's prototype would.

    An unanswered reservation is a failed admission. Any other call is assumed to have worked.
    """

    def _attempt(self, message: str) -> int:
        return 1  # A resend that a slow machine lets through shares the fate of the first.

    async def _drop(self, commitment_id: str, revision: int, on_outcome: OnOutcome) -> None:
        result = Result(policy_revision=revision, ok=True)
        if self._actions[commitment_id, revision] is Action.RESERVE:
            result = Result(policy_revision=revision, ok=False, code="refused", reason="no answer came")
        await self._to_log(subjects.result(commitment_id, DOMAIN), result.encode(), None, on_outcome)
