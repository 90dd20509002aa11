"""How long a standby needs until its first verdict, once the lease of a killed adapter has run out."""

import time
from contextlib import AsyncExitStack

from benchmarks.load import first_admission
from benchmarks.systems import SERVICES, Stack
from capbroker_cli.stores.moving import move_stores
from evaluation.rig.postgres_server import PostgresServer, fetch

_LEASE_ENDS = """
SELECT extract(epoch FROM until)::float FROM capbroker_adapter.members JOIN capbroker_adapter.leases ON owner = member
"""


async def takeovers_s(stack: Stack, repeats: int) -> list[float]:
    """Moves the stack's stores to PostgreSQL for good, and leaves no service running."""
    await stack.kill_services()
    async with PostgresServer(durable=True) as postgres, AsyncExitStack() as programs, stack.door() as door:
        await move_stores(stack.directory, postgres.url())
        _, active = [await programs.enter_async_context(stack.service(each, postgres.url())) for each in SERVICES]
        await first_admission(door)
        times = []
        for number in range(repeats):
            standby = await programs.enter_async_context(stack.service("adapter", postgres.url(), f"standby-{number}"))
            await standby.ready()
            await active.kill()
            [(lease_ends,)] = await fetch(postgres.url(), _LEASE_ENDS)
            admitted = await first_admission(door)
            times.append(time.time() - (time.perf_counter() - admitted) - lease_ends)
            active = standby
    return times
