# mypy: disable-error-code="import-not-found, untyped-decorator"
"""A commitment as a workflow of Temporal, and each command as an update.

Run: python -m benchmarks.peers.on_temporal PORT SERVER
"""

import sys
from datetime import timedelta

import uvloop
from temporalio import activity, workflow
from temporalio.client import Client, WithStartWorkflowOperation
from temporalio.common import WorkflowIDConflictPolicy
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from benchmarks.peers import machine
from benchmarks.peers.front import serve

_QUEUE = "commitments"


@activity.defn
async def call_adapter(action: str) -> str:
    return machine.call_adapter(action)


@workflow.defn
class Commitment:
    def __init__(self) -> None:
        self._commitment: bytes | None = None
        self._is_released = False

    @workflow.run
    async def run(self) -> None:
        await workflow.wait_condition(lambda: self._is_released and workflow.all_handlers_finished())

    @workflow.update
    async def command(self, verb: str, body: bytes) -> bytes:
        if (step := machine.advance(self._commitment, verb, body)) is None:
            return machine.ILLEGAL
        self._commitment, action = step
        await workflow.execute_local_activity(call_adapter, action, start_to_close_timeout=timedelta(seconds=30))
        self._is_released = action == "release"
        return machine.verdict(step[0])


async def main(port: str, server: str) -> None:
    client = await Client.connect(server)

    async def command(commitment_id: str, verb: str, body: bytes) -> bytes:
        if verb != "submit":
            handle = client.get_workflow_handle(commitment_id)
            return bytes(await handle.execute_update(Commitment.command, args=[verb, body]))
        start = WithStartWorkflowOperation(
            Commitment.run, id=commitment_id, task_queue=_QUEUE, id_conflict_policy=WorkflowIDConflictPolicy.FAIL
        )
        update = client.execute_update_with_start_workflow
        return bytes(await update(Commitment.command, args=[verb, body], start_workflow_operation=start))

    runner = UnsandboxedWorkflowRunner()
    async with Worker(
        client, task_queue=_QUEUE, workflows=[Commitment], activities=[call_adapter], workflow_runner=runner
    ):
        await serve(int(port), command)


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
