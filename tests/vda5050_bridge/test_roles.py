"""The bridge on the NATS configuration that is shipped."""

import asyncio
from contextlib import redirect_stdout

from capbroker_cli.commands.enroll import enroll
from tests.support.waiting import eventually
from tests.system.security.roles import Site
from tests.vda5050_bridge.fleet import MINIMAL, Vehicle, errand, settings
from vda5050_bridge.bridge import Bridge


async def test_a_fleets_key_speaks_for_its_vehicles_and_for_no_other_agent(tmp_path, monkeypatch):
    site = Site(tmp_path, monkeypatch)
    (config := tmp_path / "fleet.toml").write_text(MINIMAL)
    with (site.config / "agents.conf").open("a") as agents, redirect_stdout(agents):
        enroll("fleet", tmp_path, str(config))

    async def send(topic, payload):
        bridge.hear(topic, payload)

    async with site:
        await site.start_adapter()
        await site.start_broker()
        bridge = Bridge(settings(), client := await site.client_of("fleet"))
        running = asyncio.create_task(bridge.run())
        try:
            await Vehicle(send).take("o", *errand())
            assert list((await eventually(lambda: site.flows)).values()) == ["telemetry"]
            assert site.denials == []
            assert "does not allow" in (await client.send("robot.job", "get")).error.message
        finally:
            running.cancel()
            await asyncio.wait([running])
