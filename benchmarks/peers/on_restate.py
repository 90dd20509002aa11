# mypy: disable-error-code="import-not-found"
"""A commitment as a virtual object of Restate. Served by granian."""

import restate
from restate.serde import BytesSerde

from benchmarks.peers import machine

_BYTES = BytesSerde()
commitments = restate.VirtualObject("commitment")


async def _call_adapter(action: str) -> str:
    return machine.call_adapter(action)  # A plain function would be sent to a thread.


def _add_handler(verb: str) -> None:
    async def handle(context: restate.ObjectContext, body: bytes) -> bytes:
        if (step := machine.advance(await context.get("commitment", serde=_BYTES), verb, body)) is None:
            return machine.ILLEGAL
        commitment, action = step
        context.set("commitment", commitment, serde=_BYTES)
        await context.run_typed("adapter", _call_adapter, action=action)
        return machine.verdict(commitment)

    commitments.handler(verb, input_serde=_BYTES, output_serde=_BYTES)(handle)


for each in machine.VERBS:
    _add_handler(each)
app = restate.app([commitments])
