"""A real PgBouncer on loopback, in front of one database."""

import asyncio
import os
import shutil
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

import pytest

from evaluation.rig.ports import lasting_port
from tests.support.postgres import fetch
from tests.support.waiting import eventually

_PROGRAM = shutil.which("pgbouncer", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
needs_pgbouncer = pytest.mark.skipif(
    not _PROGRAM and not os.environ.get("REQUIRE_PGBOUNCER"), reason="PgBouncer is not installed"
)


@asynccontextmanager
async def pgbouncer(url, **settings):
    """Yields the URL that leads through it. All that `settings` does not name is PgBouncer's default."""
    target, port = urlsplit(url), lasting_port()
    own = {"listen_addr": "127.0.0.1", "listen_port": port, "unix_socket_dir": "", "auth_type": "any"}
    lines = [
        "[databases]",
        f"{target.path[1:]} = host=127.0.0.1 port={target.port} user={target.username} password={target.password}",
        "[pgbouncer]",
        *(f"{name} = {value}" for name, value in (own | settings).items()),
    ]
    pooled = url.replace(f":{target.port}/", f":{port}/")

    async def answers():
        with suppress(OSError):
            return await fetch(pooled, "SELECT 1")

    with TemporaryDirectory() as folder:
        (path := Path(folder) / "pgbouncer.ini").write_text("\n".join([*lines, ""]))
        user = ["--user=nobody"] if os.geteuid() == 0 else []  # It refuses to run as root.
        process = await asyncio.create_subprocess_exec(_PROGRAM, "--quiet", *user, path)
        try:
            await eventually(answers)
            yield pooled
        finally:
            process.kill()
            await process.wait()
