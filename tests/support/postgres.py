"""One PostgreSQL for the whole test session. Import `postgres_url` into any conftest."""

import atexit

import pytest

from evaluation.rig.postgres_server import PostgresServer, fetch

__all__ = ["fetch", "postgres_url", "shared_server"]

# Not a session fixture, since pytest would run one of those anew for each conftest that imports it.
_started = []


async def shared_server():
    """A test that stops or restarts PostgreSQL makes a `PostgresServer` of its own."""
    if not _started:
        _started.append(await PostgresServer().__aenter__())
        atexit.register(_started[0].remove)
    return _started[0]


@pytest.fixture
async def postgres_url():
    """An empty database."""
    server = await shared_server()
    url = await server.new_database()
    yield url
    await server.drop_database(url)
