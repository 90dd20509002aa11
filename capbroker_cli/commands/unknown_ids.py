"""Advice for an ID that names no commitment. Such an ID is often an agent's name, or a fleet's vehicle and order."""

import asyncio
import shlex
from contextlib import suppress
from itertools import accumulate

from capbroker import Client, Code, Refusal
from capbroker_schemas import subjects
from vda5050_bridge.names import agent_of

# A vehicle's name may hold dots, so the text before each dot is tried, but only for so many dots.
_MAX_PARTS = 6
# A silent Broker must not hold up the refusal.
_SEARCH_S = 5.0


async def advised(client: Client, typed: str, refusal: Refusal) -> Refusal:
    """The refusal, with where to look next if the ID was at fault."""
    if refusal.code is not Code.UNKNOWN_COMMITMENT and subjects.is_commitment_id(typed):
        return refusal
    sentences = [refusal.message]
    with suppress(TimeoutError):
        async with asyncio.timeout(_SEARCH_S):
            if name := await _agent_in(client, typed):
                sentences.append(f"`capbroker list {shlex.quote(name)}` shows that agent's IDs")
    if refusal.code is Code.UNKNOWN_COMMITMENT:
        sentences.append("A submit that was refused at once leaves no commitment, but the console shows the refusal")
    return Refusal(refusal.code, ". ".join(sentences), refusal.retryable)


async def _agent_in(client: Client, typed: str) -> str | None:
    """The beginning of the text that names an agent or a vehicle with commitments."""
    for name in accumulate(typed.split(".")[:_MAX_PARTS], "{}.{}".format):
        for agent in name, agent_of(name):
            with suppress(Refusal):
                if await anext(client.commitments(agent), None):
                    return name
    return None
