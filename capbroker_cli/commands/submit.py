"""`capbroker submit`, which may have a queue to wait out."""

import asyncio
import sys
from contextlib import suppress
from typing import Annotated

from typer import Argument, Option

from capbroker import Client, Code, EventType, Refusal, State, Trajectory, Verdict
from capbroker.caller import refusal_of
from capbroker.nats.context import DEFAULT_URL
from capbroker.printable import printable
from capbroker_cli.commands.asking import call, print_answer
from capbroker_cli.commands.options import AsJson, NatsUrl
from capbroker_cli.commands.reading import load
from capbroker_cli.output import views
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.wording import queue_window
from capbroker_schemas import subjects
from capbroker_schemas.commands import Verb

_LOOK_S = 0.5


def submit(
    file: Annotated[str, Argument(metavar="FILE", help="The trajectory, in JSON or YAML; - is standard input.")],
    agent: Annotated[str, Option(metavar="A", help="The Industrial Agent's name.")],
    key: Annotated[str, Option(metavar="K", help="The idempotency key: the same one again is a duplicate.")],
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Send a trajectory, and wait for its admission."""

    async def ask(client: Client) -> Verdict:
        sending = client.send(commitment_id, Verb.SUBMIT, trajectory)
        if as_json or not may_queue:
            return await sending
        telling = asyncio.create_task(_tell_of_the_queue(client, commitment_id, trajectory))
        try:
            return await sending
        finally:
            telling.cancel()

    with reporting(as_json):
        commitment_id, trajectory = subjects.commitment_id(agent, key), load(Trajectory, file)
        # A long wait must outlast a restart of the Broker, but one that is missing now is still reported at once.
        if may_queue := bool(trajectory.start_within_s):
            found = call(nats, lambda client: client.send(commitment_id, "get"))
            if found.error and found.error.code is Code.UNAVAILABLE:
                raise refusal_of(found)
        print_answer(nats, as_json, ask, views.verdict, retry=may_queue)


async def _tell_of_the_queue(client: Client, commitment_id: str, trajectory: Trajectory) -> None:
    """The history has the reason, also where this submission repeats one that was queued earlier."""
    while True:
        await asyncio.sleep(_LOOK_S)
        with suppress(Refusal):
            for event in await client.history(commitment_id):
                is_pending = event.commitment and event.commitment.state is State.PENDING
                if is_pending and event.type is EventType.ENFORCEMENT and event.detail.reason:
                    notice = f"queued {queue_window(trajectory)}; Ctrl-C withdraws it ({event.detail.reason})"
                    print(printable(notice), file=sys.stderr, flush=True)
                    return
