import pytest


@pytest.fixture
def quick_pings(monkeypatch):
    """A silent link is cut after about a second."""
    monkeypatch.setattr("capbroker.nats.link._PING_S", 0.3)
