"""compose.yaml, without a container engine: its schema, and each service's own command as a local process."""

import asyncio
import json
import os
import re
import shutil
import sys
from contextlib import AsyncExitStack
from graphlib import TopologicalSorter
from subprocess import DEVNULL, run

import pytest
import yaml

from tests.support.processes import CAPBROKER, environment
from tests.support.samples import ROOT
from tests.support.waiting import eventually, free_port

SERVICES = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
DOCKERFILE = dict(re.findall(r"^(USER|ENTRYPOINT) (.+)$", (ROOT / "Dockerfile").read_text(), re.MULTILINE))


class StandIn:
    """A service's container, with its ports moved to free ones on loopback and its volumes to a directory."""

    def __init__(self, name, directory, nats_port):
        self.service = SERVICES[name]
        self.output = directory / f"{name}.out"
        self.moved = {
            "nats:4222": f"127.0.0.1:{nats_port}",
            "4222": nats_port,
            "8222": free_port(),
            "8080": free_port(),
        }
        for volume in self.service.get("volumes", ()):
            source, target = volume.split(":")[:2]
            self.moved[target] = ROOT / source if source.startswith(".") else directory / source
        self.env = environment({name: self.local(value) for name, value in self.service.get("environment", {}).items()})
        self.env |= {"PATH": f"{CAPBROKER.parent}{os.pathsep}{os.environ['PATH']}", "no_proxy": "127.0.0.1"}

    def local(self, text):
        return re.sub("|".join(map(re.escape, self.moved)), lambda found: str(self.moved[found[0]]), text)

    async def start(self):
        command = [self.local(word) for word in self.service["command"]]
        if "build" in self.service:
            command = json.loads(DOCKERFILE["ENTRYPOINT"]) + command
        else:
            command += ["--addr", "127.0.0.1"]  # A container's own network is not there to hide it.
        with self.output.open("wb") as output:
            self.process = await asyncio.create_subprocess_exec(*command, env=self.env, stdout=output, stderr=output)

    async def stop(self):
        if self.process.returncode is None:
            self.process.terminate()
        await self.process.wait()

    async def is_healthy(self):
        kind, *command = map(self.local, self.service["healthcheck"]["test"])
        assert kind == "CMD"
        check = await asyncio.create_subprocess_exec(*command, env=self.env, stderr=DEVNULL)
        return await check.wait() == 0

    async def is_up(self):
        assert self.process.returncode is None, self.output.read_text()
        return await self.is_healthy()


def test_it_follows_the_compose_schema():
    command = sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "compose.yaml"
    result = run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("name", SERVICES)
def test_no_service_is_root_or_open_beyond_loopback(name):
    service = SERVICES[name]
    user = service.get("user", DOCKERFILE["USER"] if "build" in service else "0")
    assert int(user.partition(":")[0]) > 0
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))


@pytest.mark.skipif(not shutil.which("wget"), reason="the health check of NATS needs wget")
async def test_the_services_become_healthy_and_carry_the_simulator(tmp_path):
    order = TopologicalSorter({name: service.get("depends_on", {}) for name, service in SERVICES.items()})
    nats_port = free_port()
    containers = {}
    async with AsyncExitStack() as running:
        for name in order.static_order():
            container = containers[name] = StandIn(name, tmp_path, nats_port)
            checked = "healthcheck" in container.service
            assert not (checked and await container.is_healthy())
            await container.start()
            running.push_async_callback(container.stop)
            if checked:
                await eventually(container.is_up)
        await containers["simulator"].process.wait()

    output = containers["simulator"].output.read_text()
    assert re.search(r"^completed +6 *$", output, re.MULTILINE), output
    assert "capacity is 30 uplink_mbps" in output
    assert [containers[name].process.returncode for name in ("simulator", "broker", "adapter")] == [0, 0, 0]
    for kept in "nats/jetstream", "adapter/adapter.db", "broker/broker.db":
        assert (tmp_path / kept).exists()
