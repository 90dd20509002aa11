"""The limit on an agent's live commitments."""

from collections.abc import Container, Sequence
from typing import TypeGuard

from broker.model.inputs import Command, Input, Malformed
from broker.rules.batch import RequestKey, request_key
from capbroker_runtime.store.database import Database
from capbroker_schemas.commands import Verb
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal

# No part of the format: keeping it costs every commit, so only a Broker with a limit makes it.
_INDEX = "CREATE INDEX IF NOT EXISTS live_by_agent ON commitments (commitment_id, ended_at) WHERE ended_at IS NULL"
_COUNT = "SELECT count(*) FROM commitments WHERE ended_at IS NULL AND commitment_id > ? AND commitment_id < ?"


async def prepare(database: Database) -> None:
    await database.add_index(_INDEX)


async def limited(
    inputs: Sequence[Input], limit: int, database: Database, existing: Container[str], decided: Container[RequestKey]
) -> list[Input]:
    """The inputs, with a refusal in place of each new submission that is one too many. A repeat always passes."""
    new = {
        given.commitment_id: given.commitment_id.partition(".")[0]
        for given in inputs
        if _is_submission(given) and given.commitment_id not in existing
        if request_key(given.commitment_id, given.asked) not in decided
    }
    agents = list(set(new.values()))
    counts = await database.look_up(_COUNT, [(f"{agent}.", f"{agent}/") for agent in agents]) if agents else []
    room = {agent: limit - row[0] for agent, row in zip(agents, counts, strict=True)}
    too_many = set()
    for commitment_id, agent in new.items():
        room[agent] -= 1
        if room[agent] < 0:
            too_many.add(commitment_id)

    message = f"the agent has its limit of {limit} live commitments; end one, or wait until one has ended"
    refusal = Refusal(Code.OVERLOADED, message, retryable=True)
    return [
        Malformed(given.commitment_id, Verb.SUBMIT, given.asked.request_id, refusal, given.caller)
        if _is_submission(given) and given.commitment_id in too_many
        else given
        for given in inputs
    ]


def _is_submission(given: Input) -> TypeGuard[Command]:
    return isinstance(given, Command) and given.asked.verb is Verb.SUBMIT
