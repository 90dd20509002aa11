"""The Compose files: their schema, their secrets, and their services at work as local processes."""

import re
import shutil
import sys
from contextlib import redirect_stdout
from subprocess import run

import httpx
import pytest

from capbroker import Client, State
from capbroker.nats.connection import connect
from capbroker_cli.commands.enroll import enroll
from tests.capbroker_cli.containers import DOCKERFILE, REQUIRED, Project, services_of
from tests.support.samples import ROOT, inspection

FILES = ("compose.yaml", "compose.replicated.yaml")

needs_wget = pytest.mark.skipif(not shutil.which("wget"), reason="the health check of NATS needs wget")


def assert_ended_cleanly(project):
    """With no call denied, and no secret in any log."""
    for name, containers in project.containers.items():
        for container in containers:
            if container.process:
                assert container.process.returncode == 0 or name.startswith("nats"), container.output
                assert not any(word in container.output for word in ("Violation", *project.secrets.values()))


def test_they_follow_the_compose_schema():
    command = sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", *FILES
    result = run(command, capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("file", FILES)
def test_no_service_is_root_or_open_beyond_loopback(file):
    for service in services_of(file).values():
        user = service.get("user", DOCKERFILE["USER"] if "build" in service else "0")
        assert int(user.partition(":")[0]) > 0
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))


@pytest.mark.parametrize("file", FILES)
def test_every_secret_must_be_given_and_the_manual_makes_it(file):
    manual = (ROOT / "docs/guides/deployment.md").read_text()
    made = re.search(r"for name in ([^;]+); do", manual)[1].split()
    for service in services_of(file).values():
        assert "$" not in "".join(service.get("command", ()))
        for name, value in service["environment"].items():
            if re.search("PASSWORD|TOKEN", name):
                assert REQUIRED.fullmatch(value.strip("'"))[1] in made


@needs_wget
async def test_the_services_become_healthy_and_carry_the_simulator(tmp_path):
    async with Project("compose.yaml", tmp_path) as project:
        await project.up()
        [simulator] = await project.start("simulator")
        await simulator.process.wait()

        overview = f"http://127.0.0.1:{project.containers['broker'][0].ports['8080']}/api/overview"
        async with httpx.AsyncClient(trust_env=False) as http:
            token = {"Authorization": f"Bearer {project.secrets['CONSOLE_TOKEN']}"}
            assert [(await http.get(overview, headers=each)).status_code for each in ({}, token)] == [401, 200]

    assert re.search(r"^completed +6 *$", simulator.output, re.MULTILINE), simulator.output
    assert "capacity is 30 uplink_mbps" in simulator.output
    assert_ended_cleanly(project)
    for kept in "nats/jetstream", "adapter/adapter.db", "broker/broker.db":
        assert (tmp_path / kept).exists()


@needs_wget
async def test_the_replicas_become_healthy_and_serve_an_agent_through_each_node(tmp_path, monkeypatch):
    async with Project("compose.replicated.yaml", tmp_path) as project:
        with (tmp_path / "deploy/nats/agents.conf").open("a") as agents, redirect_stdout(agents):
            enroll("robot", tmp_path)
        await project.up()
        nodes = [project.containers[f"nats-{number}"][0] for number in (1, 2, 3)]
        monkeypatch.setenv("NATS_NKEY", str(tmp_path / "robot.nk"))
        for number, node in enumerate(nodes):
            async with Client(f"127.0.0.1:{node.ports['4222']}") as robot:
                workflow = await robot.submit(inspection(), agent="robot", key=f"job-{number}")
                await workflow.start()
                await workflow.applied()
                assert (await workflow.done()).state is State.RELEASED
            async with httpx.AsyncClient(trust_env=False) as http:
                running = (await http.get(f"http://127.0.0.1:{node.ports['8222']}/varz")).json()
            assert running["jetstream"]["config"]["sync_always"]

        url = f"nats://operator:{project.secrets['OPERATOR_PASSWORD']}@127.0.0.1:{nodes[0].ports['4222']}"
        async with Client(url) as operator:
            assert (await operator.sync()).unreachable == []
        connection = await connect(url, "test")
        streams = await connection.jetstream().streams_info()
        await connection.close()

    assert [stream.config.num_replicas for stream in streams] == [3] * 4
    assert [len(project.containers[name]) for name in ("broker", "adapter")] == [3, 2]
    assert_ended_cleanly(project)
