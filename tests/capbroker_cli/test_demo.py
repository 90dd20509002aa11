"""`capbroker demo`, also as an installed copy far from the checkout."""

import asyncio
import shutil
import signal
import subprocess
import sys
import sysconfig
import tomllib
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from capbroker_cli.demo.story import Story, StoryBroke
from capbroker_cli.demo.timeline import Timeline
from tests.capbroker_cli.checks import assert_tells_the_story
from tests.support.processes import CAPBROKER, Process, capbroker, environment
from tests.support.samples import ROOT
from tests.support.waiting import eventually

FOLDERS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
PACKAGES = [Path(folder).name for folder in FOLDERS]


def run(*command, cwd, env=None):
    env = {name: value for name, value in environment(env).items() if name != "PYTHONPATH" and name[:4] != "GIT_"}
    result = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=150)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def copy_source(target):
    """From the working tree, so that what is not yet committed is tested too."""
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, target / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in filter(Path.is_file, ROOT.iterdir()):
        if file.name != ".git":
            shutil.copy(file, target)


def as_wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    return next((source / "dist").glob("*.whl"))


def as_git_url(source):
    identity = "-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"
    for command in ("init",), ("add", "."), (*identity, "commit", "-m", "Test"):
        run("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


def install_and_play(directory, package):
    source, home, scratch = directory / "source", directory / "venv", directory / "scratch"
    copy_source(source)
    scratch.mkdir()
    venv.create(home, symlinks=True)
    python = home / "bin/python"
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    # This lends the dependencies. The .pth files among them, and so the editable checkout, are not followed.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    (home / "bin/nats-server").symlink_to(CAPBROKER.with_name("nats-server"))
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed", "--disable-pip-version-check"
    run(python, "-m", "pip", "install", *offline, package(source), cwd=scratch)
    shutil.rmtree(source)

    where = f"for name in {PACKAGES}: print(__import__('importlib.util').util.find_spec(name).origin)"
    origins = run(python, "-c", where, cwd=scratch).stdout.splitlines()
    assert origins == [str(site / package / "__init__.py") for package in PACKAGES]
    for folder in map(ROOT.joinpath, FOLDERS):
        for file in folder.rglob("*.*"):
            assert file.suffix == ".pyc" or (site / file.relative_to(folder.parent)).exists()
    assert not (site / "schemas").exists()

    demo = run(home / "bin/capbroker", "demo", cwd=scratch, env={"TMPDIR": str(scratch), "COLUMNS": "80"})
    assert_tells_the_story(demo.stdout)
    assert max(map(len, demo.stdout.splitlines())) <= 80
    assert demo.stderr == ""
    assert not list(scratch.iterdir())


def test_it_plays_when_installed_from_a_wheel_and_from_a_git_url(tmp_path):
    # Side by side, as a demo mostly waits.
    with ThreadPoolExecutor() as pool:
        for playing in [pool.submit(install_and_play, tmp_path / way.__name__, way) for way in (as_wheel, as_git_url)]:
            playing.result()


async def test_it_cleans_up_when_interrupted(tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    demo = await Process(tmp_path, "demo", env={"TMPDIR": str(scratch)}).spawn()
    try:
        await eventually(lambda: "pending" in demo.output)
        assert await demo.stop(signal.SIGINT) == 130
    finally:
        await demo.kill()
    assert (demo.log, list(scratch.iterdir())) == ("", [])


async def test_it_keeps_the_console_open_on_a_factory_until_it_is_interrupted(tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    async with (
        Process(tmp_path, "demo", "--console", env={"TMPDIR": str(scratch)}) as demo,
        httpx.AsyncClient(base_url=demo.http_url, trust_env=False, timeout=30) as http,
    ):

        async def admitted():
            counts = (await http.get("/api/overview")).json()["counts"]
            return counts["committed"]["total"] + counts["active"]["total"]

        await eventually(admitted)
        assert [each["name"] for each in (await http.get("/api/overview")).json()["domains"]] == ["hall", "yard"]
        assert await demo.stop(signal.SIGINT) == 130
    assert (demo.log, list(scratch.iterdir())) == ("", [])


async def test_it_fails_where_it_cannot_run(tmp_path):
    result = await capbroker("demo", env={"NATS_SERVER": str(tmp_path / "missing")})
    assert result.returncode == 1
    assert result.stderr.startswith("capbroker: the demo failed: cannot find")


async def test_the_story_notices_when_it_does_not_hold(bare):
    await bare.start_adapter(capacity={"uplink_mbps": 20, "downlink_mbps": 20})
    await bare.start_broker()
    async with bare.client.watch() as events, asyncio.timeout(60):
        with pytest.raises(StoryBroke, match="submit was refused"):
            await Story(bare.client, events, Timeline()).play()
