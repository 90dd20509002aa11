import pytest
from structlog.testing import capture_logs

from tests.na_adapter.networks.rig import NETWORKS, rigged


@pytest.fixture(params=NETWORKS)
def kind(request):
    """Every kind of network, unless a test names some with `parametrize`."""
    return request.param


@pytest.fixture
async def rig(bare, kind):
    """Afterwards, each request that the network has had is checked against its specification."""
    async with rigged(bare, kind) as rig:
        yield rig


@pytest.fixture
def logs():
    with capture_logs() as entries:
        yield entries
