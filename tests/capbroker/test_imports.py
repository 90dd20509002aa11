"""`import capbroker` brings a robot what it needs, and takes no name that its program may use."""

import subprocess
import sys

import pytest

from tests.support.processes import environment

NOT_FOR_ROBOTS = {
    *("capbroker_runtime", "broker", "na_adapter", "capbroker_cli", "schemas"),
    *("sqlite3", "aiosqlite", "asyncpg", "filelock", "msgspec"),
    *("httpx", "hypercorn", "starlette", "uvloop"),
    *("structlog", "prometheus_client", "opentelemetry", "rich", "typer", "click"),
}


def printed_by(program, directory):
    (directory / "robot.py").write_text(program)
    command = [sys.executable, "robot.py"]
    return subprocess.run(command, cwd=directory, env=environment(), stdout=-1, text=True, check=True).stdout.split()


def test_it_loads_no_store_server_logging_or_terminal_library(tmp_path):
    loaded = {name.partition(".")[0] for name in printed_by("import sys, capbroker\nprint(*sys.modules)", tmp_path)}
    assert {"capbroker", "nats", "pydantic"} <= loaded
    assert loaded & NOT_FOR_ROBOTS == set()


@pytest.mark.parametrize(("file", "module"), [("schemas.py", "schemas"), ("schemas/errors.py", "schemas.errors")])
def test_a_users_own_schemas_live_beside_ours(tmp_path, file, module):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("WHOSE = 'theirs'")
    program = f"from capbroker import Client\nfrom {module} import WHOSE\nprint(Client.__name__, WHOSE)"
    assert printed_by(program, tmp_path) == ["Client", "theirs"]
