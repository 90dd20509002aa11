import pytest

from tests.system.replicas.fleet import Fleet


@pytest.fixture
async def fleet(bare, postgres_url):
    """One NATS and one database, with no service yet."""
    async with Fleet(bare.nats.url, postgres_url) as fleet:
        yield fleet
