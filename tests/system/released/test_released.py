"""A program that was written against a release keeps working."""

import asyncio
import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.support.processes import Process, environment
from tests.support.samples import ROOT
from tests.system.released.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))
EXAMPLES = {
    "workflow.py": (None, "inspect runs on video-4k\nreport runs on video-sd\n"),
    "recovery.py": (None, "inspect runs on video-4k\nafter the drop, on video-hd\n"),
    "blocking.py": (None, "approach runs on telemetry\ninspect runs on video-4k\nreport runs on video-sd\n"),
    "compute.py": ("compute.toml", "detect-onboard"),
    "handover.py": ("domains.toml", "cross runs in the yard on video-sd\ndock runs in the hall on video-sd\n"),
}


@pytest.mark.parametrize("kept", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_signature_flag_and_subject_is_still_there(kept):
    released, today = set(kept.read_text("utf-8").splitlines()), set(surface(ROOT))
    assert len(released) > 500
    assert {fact for fact in released - today if " requires " not in fact} == set()
    # A new requirement of something that was released would break its callers.
    known = {fact.partition("(")[0].partition(" is ")[0].partition(" -")[0] for fact in released}
    assert {fact for fact in today - released if " requires " in fact and fact.split(" requires ")[0] in known} == set()


@pytest.fixture(scope="module", params=["cb9c484"])
def release(request, tmp_path_factory):
    """The first release's own files. Its programs are the furthest from today's, and running them is slow."""
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy lacks the git history, and with it the release {request.param}")
    directory = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(directory)
    return directory


async def python(*arguments, env):
    process = await asyncio.create_subprocess_exec(sys.executable, *arguments, env=environment(env), stdout=-1)
    printed = (await process.communicate())[0].decode()
    assert process.returncode == 0
    return printed


@pytest.mark.parametrize("example", EXAMPLES)
async def test_a_released_example_runs_on_todays_client_and_on_its_own(release, example, tmp_path):
    config, expected = EXAMPLES[example]
    settings = ("--config", release / "examples" / config) if config else ()

    async def run(name, client):
        (tmp_path / name).mkdir()
        async with Process(tmp_path / name, "up", "--port", 0, *settings) as up:
            return await python(release / "examples" / example, env={"NATS_URL": up.url} | client)

    today, then = await asyncio.gather(run("today", {}), run("then", {"PYTHONPATH": str(release)}))
    assert expected in today
    assert then == today
