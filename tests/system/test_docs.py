"""The examples run as they stand, and the reference pages name everything."""

import asyncio
import re
import sys

import pytest
from typer.main import get_command

from broker.model.settings import BrokerSettings
from capbroker import Code, Commitment, EventType, Trajectory
from capbroker_cli.app import app
from na_adapter.settings import DomainSettings, SimSettings
from tests.support.processes import environment
from tests.support.samples import ROOT


@pytest.mark.parametrize(
    ("example", "printed"),
    [
        ("workflow.py", "inspect runs on video-4k\nreport runs on video-sd\n"),
        ("recovery.py", "inspect runs on video-4k\nafter the drop, on video-hd\n"),
        ("blocking.py", "approach runs on telemetry\ninspect runs on video-4k\nreport runs on video-sd\n"),
    ],
)
async def test_an_example_runs(stack, example, printed):
    process = await asyncio.create_subprocess_exec(
        sys.executable, ROOT / "examples" / example, env=environment({"NATS_URL": stack.nats.url}), stdout=-1
    )
    assert ((await process.communicate())[0].decode(), process.returncode) == (printed, 0)


@pytest.mark.parametrize(
    ("pages", "names"),
    [
        (["protocol"], [*Code, *EventType, *Trajectory.model_fields, *Commitment.model_fields]),
        (
            ["settings", "networks"],
            [*BrokerSettings.model_fields, *DomainSettings.model_fields, *SimSettings.model_fields],
        ),
    ],
)
def test_the_reference_names_everything(pages, names):
    text = "".join(path.read_text() for path in (ROOT / "docs").rglob("*.md") if path.stem in pages)
    assert [name for name in names if not re.search(rf"[`.]{name}[`\]]", text)] == []


def test_the_cli_page_names_every_command_and_option():
    page = (ROOT / "docs/reference/cli.md").read_text()
    commands = get_command(app).commands
    options = {name for each in commands.values() for option in each.params for name in option.opts if name[0] == "-"}
    assert len(options) > 10
    assert [
        name for name in (*commands, *options) if not re.search(rf"(`|\[|capbroker |`[^`]* ){name}[ `\]]", page)
    ] == []
