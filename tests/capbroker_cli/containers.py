"""A Compose file without a container engine: each service's own command and health check, as local processes."""

import asyncio
import json
import os
import re
import shutil
from contextlib import AsyncExitStack
from graphlib import TopologicalSorter
from secrets import token_hex
from subprocess import DEVNULL
from urllib.parse import urlsplit

import yaml

from evaluation.rig.ports import lasting_port
from evaluation.rig.postgres_server import PostgresServer
from tests.support.processes import CAPBROKER, environment
from tests.support.samples import ROOT
from tests.support.waiting import eventually

DOCKERFILE = dict(re.findall(r"^(USER|ENTRYPOINT) (.+)$", (ROOT / "Dockerfile").read_text(), re.MULTILINE))
REQUIRED = re.compile(r"\$\{(\w+):\?[^}]*\}")


def services_of(file):
    return yaml.safe_load((ROOT / file).read_text())["services"]


class Project:
    """Its ports are moved to free ones on loopback, and its volumes to a directory. `secrets` stands for .env."""

    def __init__(self, file, directory):
        self.services = services_of(file)
        self.directory = directory
        self.secrets = {name: token_hex(24) for name in REQUIRED.findall((ROOT / file).read_text())}
        self.ports = {name: {"4222": lasting_port(), "6222": lasting_port()} for name in self.services}
        self.containers = {}
        self.path = [str(CAPBROKER.parent), os.environ["PATH"]]
        self._running = AsyncExitStack()
        for folder in "deploy", "examples":
            shutil.copytree(ROOT / folder, directory / folder)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *error):
        await self._running.aclose()

    async def up(self):
        """Like `docker compose up --wait`."""
        if "postgres" in self.services:  # The image's entry point is not at hand, so the tests' server stands in.
            postgres = await self._running.enter_async_context(PostgresServer())
            self.ports["postgres"] = {"5432": postgres.port}
            self.secrets["POSTGRES_PASSWORD"] = urlsplit(postgres.url()).password
            self.path.insert(0, str(postgres.binaries))
        needs = {name: each.get("depends_on", {}) for name, each in self.services.items() if "profiles" not in each}
        order = TopologicalSorter(needs)
        order.prepare()
        while names := order.get_ready():
            for container in [container for name in names for container in await self.start(name)]:
                await eventually(container.is_up)
            order.done(*names)

    async def start(self, name):
        replicas = self.services[name].get("deploy", {}).get("replicas", 1)
        self.containers[name] = [Container(self, name, number) for number in range(replicas)]
        for container in self.containers[name]:
            if "command" in container.service:
                assert not ("healthcheck" in container.service and await container.is_healthy())
                await container.start()
                self._running.push_async_callback(container.stop)
        return self.containers[name]


class Container:
    process = None

    def __init__(self, project, name, number):
        self.service = project.services[name]
        self.ports = project.ports[name] | {"8222": lasting_port(), "8080": lasting_port()}
        self._output = project.directory / f"{name}.{number}.out"
        self._secrets = project.secrets
        self._moved = {"0.0.0.0": "127.0.0.1", **self.ports}
        for host, ports in project.ports.items():
            self._moved |= {f"{host}:{port}": f"127.0.0.1:{local}" for port, local in ports.items()}
        for volume in self.service.get("volumes", ()):
            source, target = volume.split(":")[:2]
            self._moved[target] = project.directory / source
        self._env = environment({key: self._local(value) for key, value in self.service["environment"].items()})
        self._env |= {"PATH": os.pathsep.join(project.path), "no_proxy": "127.0.0.1"}

    @property
    def output(self):
        return self._output.read_text()

    async def start(self):
        command = [self._local(word) for word in self.service["command"]]
        if "build" in self.service:
            command = json.loads(DOCKERFILE["ENTRYPOINT"]) + command
        else:
            command += ["--addr", "127.0.0.1"]  # A container's own network is not there to hide it.
        with self._output.open("wb") as output:
            self.process = await asyncio.create_subprocess_exec(*command, env=self._env, stdout=output, stderr=output)

    async def stop(self):
        if self.process.returncode is None:
            self.process.terminate()
        await self.process.wait()

    async def is_healthy(self):
        kind, *command = map(self._local, self.service["healthcheck"]["test"])
        assert kind == "CMD"
        check = await asyncio.create_subprocess_exec(*command, env=self._env, stderr=DEVNULL)
        return await check.wait() == 0

    async def is_up(self):
        if self.process:
            assert self.process.returncode is None, self.output
            # Each health check starts a program, which would take the CPU from a service that is still loading.
            if "ready" not in self.output:
                return False
        return await self.is_healthy()

    def _local(self, text):
        text = re.sub("|".join(map(re.escape, self._moved)), lambda found: str(self._moved[found[0]]), text)
        return REQUIRED.sub(lambda found: self._secrets[found[1]], text)
