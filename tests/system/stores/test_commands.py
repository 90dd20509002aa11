"""The steps of docs/guides/backup.md and docs/guides/scaling.md, with the real command."""

from capbroker import Client
from tests.support.processes import Process, capbroker
from tests.support.samples import filming


async def test_the_data_of_up_is_backed_up_restored_and_moved(tmp_path, postgres_url):
    (tmp_path / "quick.toml").write_text('domains.default.sim.latency = "none"')

    async def status(*arguments):
        return (await capbroker(*arguments, cwd=tmp_path)).returncode

    async with Process(tmp_path, "up", "--port", 0, "--config", "quick.toml") as up:
        async with Client(up.url) as client:
            await client.submit(filming(), agent="robot", key="before")
            assert await status("backup", "capbroker-data", "backups/monday") == 0
            await (await client.submit(filming(), agent="robot", key="since")).start()
        await up.kill()
        (tmp_path / "capbroker-data" / "broker.db").write_bytes(b"rubble" * 1000)
        assert await status("restore", "backups/monday", "capbroker-data") == 0
        await up.start()
        async with Client(up.url) as client:
            assert [each.state async for each in client.commitments()] == ["committed", "active"]
        assert "has caught up" in up.log
        await up.stop()

    assert await status("move", "capbroker-data", postgres_url) == 0
    refused = await capbroker("up", "--port", 0, cwd=tmp_path)
    assert (refused.returncode, "was moved to" in refused.stderr) == (1, True)
