"""The tutorial and the README's walk: each command is taken from the page, and must print what the page shows."""

import os
import re
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from capbroker import Client, State
from tests.support.samples import ROOT
from tests.support.waiting import eventually
from tests.system.terminal import Terminal

# No package has the `nats` CLI. This does what its `nats request --raw SUBJECT BODY` does, and takes nothing else.
NATS_STAND_IN = """
import asyncio, os, sys, nats

async def request(command, flag, subject, body):
    assert (command, flag) == ("request", "--raw")
    async with await nats.connect(os.environ["NATS_URL"]) as connection:
        print((await connection.request(subject, body.encode(), 60)).data.decode(), end="\\n\\n")

asyncio.run(request(*sys.argv[1:]))
"""


class Page:
    """The code blocks of a page, handed out in order."""

    def __init__(self, path):
        self.blocks = re.findall(r"^```(\w+)\n(.*?)\n```$", (ROOT / path).read_text("utf-8"), re.DOTALL | re.MULTILINE)

    def next(self, language):
        found, text = self.blocks.pop(0)
        assert found == language, text
        return text


@pytest.fixture
def checkout(tmp_path):
    """A folder in which make finds the project installed, since a test must download nothing."""
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (programs := tmp_path / ".venv/bin").mkdir(parents=True)
    for name in ("activate", "capbroker"):
        (programs / name).symlink_to(Path(sysconfig.get_path("scripts"), name))
    (programs / "pip").touch()
    (tmp_path / ".venv/runtime").touch()
    return tmp_path


async def test_the_tutorial(checkout):
    page = Page("docs/tutorial.md")

    async def run(terminal):
        terminal.type(page.next("sh"))
        await terminal.shows(page.next("text"))

    async with (
        Terminal(checkout, "services", {"TMPDIR": str(checkout)}) as services,
        Terminal(checkout, "operator") as operator,
        Terminal(checkout, "robot") as robot,
    ):
        await run(services)
        await services.is_idle()

        # This is what the page says to do if port 4222 is taken.
        services.type(page.next("sh") + " --port 0")
        ready = await services.shows(page.next("text").replace("4222", "…"))
        for terminal in (operator, robot):
            terminal.type("export NATS_URL=" + re.search(r"nats://\S+", ready)[0])

        await run(operator)
        (checkout / "robot.py").write_text(page.next("python"))
        await run(robot)

        for _ in ("a drop to the fallback", "a drop below it"):
            await run(operator)
            await robot.shows(page.next("text"))
        await run(operator)  # The list.
        await run(operator)  # The capacity returns.
        await robot.shows(page.next("text"))

        robot.press_ctrl_c()
        await robot.shows(page.next("text"))
        services.press_ctrl_c()
    assert page.blocks == []


async def test_the_readmes_walk(stack, tmp_path):
    if not (shutil.which("jq") or os.environ.get("REQUIRE_JQ")):
        pytest.skip("needs jq")
    page = Page("README.md")
    assert page.next("sh") == "make demo\nmake test"
    before, after = page.next("sh").split("\nsleep 1\n")

    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "stand_in.py").write_text(NATS_STAND_IN)
    env = {"NATS_URL": stack.nats.url, "PYTHON": sys.executable}
    async with Terminal(tmp_path, "walk", env) as terminal, Client(stack.nats.url) as client:

        async def is_recovering():
            return [each async for each in client.commitments(state=State.RECOVERING)]

        terminal.type('nats() { "$PYTHON" stand_in.py "$@"; }')
        terminal.type(before)
        await eventually(is_recovering)  # What the page's `sleep` waits for.
        terminal.type(after)
        await terminal.shows(page.next("text"))
    assert page.blocks == []


@pytest.mark.parametrize("path", ["README.md", "docs/tutorial.md"])
def test_no_command_has_a_comment_which_zsh_would_take_for_arguments(path):
    commands = [text for language, text in Page(path).blocks if language == "sh"]
    assert commands
    assert [text for text in commands if re.search(r"(^|\s)#", text)] == []
