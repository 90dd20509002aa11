import json

import pytest

from tests.system.security.roles import Site


@pytest.fixture
def contexts(tmp_path, monkeypatch):
    """Writes a context of the `nats` command, into a configuration folder of the test's own."""
    folder = tmp_path / "config/nats"
    (folder / "context").mkdir(parents=True)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(folder.parent))
    monkeypatch.delenv("NATS_CONTEXT", raising=False)

    def write(name, selected=False, **fields):
        path = folder / f"context/{name}.json"
        path.write_text(json.dumps({"description": "", "user": "", "tls_first": False} | fields))
        if selected:
            (folder / "context.txt").write_text(name)
        return path

    return write


@pytest.fixture
async def site(tmp_path, monkeypatch):
    """The whole product on deploy/nats/server.conf, with the agents `robot` and `other`."""
    async with Site(tmp_path, monkeypatch) as site:
        await site.start_adapter()
        await site.start_broker()
        yield site
