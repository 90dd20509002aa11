"""A lossy path between the Broker and the adapter, put around their buses from outside."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from random import Random

from capbroker.bus import Bus, Receipt
from evaluation.rig import DOMAIN
from schemas import subjects
from schemas.network import Action, PolicyCommand, Result

Append = Callable[[str, bytes, dict[str, str] | None], Awaitable[Receipt]]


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
        self._to_log: Append = adapter.append
        for bus in (broker, adapter):
            bus.append = partial(self._carry, bus.append)  # type: ignore[method-assign]

    async def _carry(self, append: Append, subject: str, body: bytes, headers: dict[str, str] | None) -> Receipt:
        commitment_id = ".".join(subject.split(".")[2:4])
        if subject == subjects.policy(commitment_id, DOMAIN):
            command = PolicyCommand.model_validate_json(body)
            leg, revision = "command", command.policy_revision
            self._actions[commitment_id, revision] = command.action
        elif subject == subjects.result(commitment_id, DOMAIN):
            leg, revision = "result", Result.model_validate_json(body).policy_revision
        else:
            return await append(subject, body, headers)

        message = f"{self._seed} {commitment_id} {self._actions[commitment_id, revision]} {leg}"
        if Random(f"{message} {self._attempt(message)}").random() >= self.loss:
            return await append(subject, body, headers)
        self.dropped += 1
        return await self._drop(commitment_id, revision)

    def _attempt(self, message: str) -> int:
        self._attempts[message] += 1
        return self._attempts[message]

    async def _drop(self, commitment_id: str, revision: int) -> Receipt:
        receipt: Receipt = asyncio.get_running_loop().create_future()
        receipt.set_result(None)
        return receipt


class OneAttemptLink(LossyLink):
    """Takes the Broker's resends away, by closing each lost call as the paper's prototype would.

    An unanswered reservation is a failed admission. Any other call is assumed to have worked.
    """

    def _attempt(self, message: str) -> int:
        return 1  # A resend that a slow machine lets through shares the fate of the first.

    async def _drop(self, commitment_id: str, revision: int) -> Receipt:
        result = Result(policy_revision=revision, ok=True)
        if self._actions[commitment_id, revision] is Action.RESERVE:
            result = Result(policy_revision=revision, ok=False, code="refused", reason="no answer came")
        return await self._to_log(subjects.result(commitment_id, DOMAIN), result.encode(), None)
