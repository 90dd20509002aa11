import pytest

from tests.support.stack import Stack


@pytest.fixture
async def bare(tmp_path):
    """NATS alone."""
    async with Stack(tmp_path) as stack:
        yield stack


@pytest.fixture
async def stack(bare):
    """NATS, the adapter on its simulated network with no delay, and the Broker."""
    await bare.start_adapter()
    await bare.start_broker()
    return bare
