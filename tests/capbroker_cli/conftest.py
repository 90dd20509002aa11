import json

import pytest

from tests.support.processes import capbroker


@pytest.fixture
def cli(stack):
    """Runs a client command, as a process, against the test's stack."""

    async def run(*arguments, **options):
        return await capbroker(*arguments, "--nats", stack.nats.url, **options)

    return run


@pytest.fixture
def cli_json(cli):
    """The same with `--json`. Whatever happens, that prints one object, and the exit status agrees with it."""

    async def run(*arguments, **options):
        result = await cli(*arguments, "--json", **options)
        assert result.stderr == ""
        answer = json.loads(result.stdout)
        assert result.returncode == (0 if answer.get("ok", True) else 1)
        return answer

    return run
