"""The wheel that `make client` builds: the client alone, on nats-py and pydantic."""

import asyncio
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from capbroker import __version__
from tests.support.processes import environment
from tests.support.samples import ROOT

NEEDED = ("nats-py", "pydantic", "pydantic-core", "annotated-types", "typing-extensions", "typing-inspection")


def run(*command, **env):
    env = {name: value for name, value in environment(env).items() if name != "PYTHONPATH"}
    result = subprocess.run(command, cwd=ROOT / "examples", env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    directory = tmp_path_factory.mktemp("wheels")
    for project in ROOT, ROOT / "client":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", directory, project)
    return {each.name.partition("-")[0]: each for each in directory.iterdir()}


class Robot:
    """An empty environment, with the few packages that the client needs lent from this one."""

    def __init__(self, home):
        venv.create(home, symlinks=True)
        self.python = home / "bin/python"
        self.site = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
        for package in map(distribution, NEEDED):
            for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
                (self.site / name).symlink_to(package.locate_file(name))

    def pip(self, *arguments):
        run(sys.executable, "-m", "pip", "--python", self.python, "--disable-pip-version-check", *arguments)

    def install(self, *arguments):
        self.pip("install", "--no-index", "--no-compile", *arguments)

    def client_folder(self):
        version, path = run(self.python, "-c", "import capbroker as c; print(c.__version__, *c.__path__)").split()
        assert version == __version__
        return Path(path).relative_to(self.site).as_posix()


async def test_a_robot_runs_on_it_and_the_full_product_can_come_and_go(stack, wheels, tmp_path):
    def live():
        robot = Robot(tmp_path / "venv")
        robot.install(wheels["capability_broker_client"])
        own = robot.site / "capability_broker_client"
        assert {each.parent.name for each in own.glob("*/py.typed")} == {each.name for each in own.iterdir()}
        assert run(robot.python, "blocking.py", NATS_URL=stack.nats.url).endswith("report runs on video-sd\n")

        robot.install("--no-deps", wheels["capability_broker"])
        assert robot.client_folder() == "capbroker"
        robot.pip("uninstall", "--yes", "capability-broker")
        assert robot.client_folder() == "capability_broker_client/capbroker"

    await asyncio.to_thread(live)


def test_it_asks_for_the_versions_that_the_full_product_does():
    client, full = (tomllib.loads((each / "pyproject.toml").read_text())["project"] for each in (ROOT / "client", ROOT))
    versions = {each.name: each.specifier for each in map(Requirement, full["dependencies"])}
    asked = {each.name: each.specifier for each in map(Requirement, client["dependencies"])}
    assert asked == {name: versions[name] for name in ("nats-py", "pydantic")}
