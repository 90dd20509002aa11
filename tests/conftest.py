import os

import pytest

from tests.support.postgres import postgres_url  # noqa: F401
from tests.support.stack import Stack


def pytest_addoption(parser):
    parser.addoption("--engine", choices=["sqlite", "postgres"], default="sqlite", help="The store of most tests.")


def pytest_configure():
    """No test may meet the developer's own NATS, credentials or contexts."""
    for name in [name for name in os.environ if name.startswith("NATS_") and name != "NATS_SERVER"]:
        del os.environ[name]
    os.environ["NATS_CONTEXT"] = ""


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("both_engines"):
        metafunc.parametrize("engine", ["sqlite", "postgres"])


@pytest.fixture
def engine(request):
    return request.config.getoption("engine")


@pytest.fixture
def postgres_if_chosen(request, engine):
    return request.getfixturevalue("postgres_url") if engine == "postgres" else None


@pytest.fixture
async def bare(tmp_path, postgres_if_chosen):
    """NATS alone."""
    async with Stack(tmp_path, postgres_if_chosen) as stack:
        yield stack


@pytest.fixture
async def stack(bare):
    """NATS, the adapter on its simulated network with no delay, and the Broker."""
    await bare.start_adapter()
    await bare.start_broker()
    return bare
