"""Behind PgBouncer the services work, or are refused with the remedy. No table lands outside their schemas."""

import asyncio

import pytest

from capbroker.nats.connection import CannotStart
from tests.support.pgbouncer import needs_pgbouncer, pgbouncer
from tests.support.postgres import fetch
from tests.support.samples import filming
from tests.system.replicas.fleet import Fleet, everywhere

pytestmark = needs_pgbouncer


async def schemas_with_tables(url):
    return {row[0] for row in await fetch(url, "SELECT schemaname FROM pg_stat_user_tables")}


@pytest.mark.parametrize("ignored", ["", "search_path,enable_seqscan,jit,idle_in_transaction_session_timeout"])
async def test_session_mode_works(bare, postgres_url, ignored):
    async with pgbouncer(postgres_url, ignore_startup_parameters=ignored) as url, Fleet(bare.nats.url, url) as fleet:
        await fleet.add_adapter()
        await fleet.add_broker()
        await everywhere(bare.client, "submit", filming())
        await everywhere(bare.client, "get")
    assert await schemas_with_tables(postgres_url) == {"capbroker_broker", "capbroker_adapter"}


@pytest.mark.parametrize(("mode", "round_robin"), [("transaction", 0), ("transaction", 1), ("statement", 0)])
async def test_a_mode_that_shares_sessions_is_refused_with_the_remedy(bare, postgres_url, mode, round_robin):
    async with (
        pgbouncer(postgres_url, pool_mode=mode, server_round_robin=round_robin) as url,
        Fleet(bare.nats.url, url) as fleet,
    ):
        await asyncio.gather(*(fetch(url, "SELECT pg_sleep(0.1)") for _ in range(2)))  # So that it has two to share.
        for start in (fleet.add_adapter, fleet.add_broker):
            with pytest.raises(CannotStart, match="set pool_mode = session"):
                await start()
        assert await fetch(url, "SHOW search_path") == [('"$user", public',)]
    assert await schemas_with_tables(postgres_url) == set()
