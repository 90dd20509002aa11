import pytest


@pytest.fixture
def engine():
    """These tests are about SQLite's files, whatever `--engine` says."""
    return "sqlite"
