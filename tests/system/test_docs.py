"""The README's walk and the examples, run as they stand. Plain requests stand in for the unpackaged `nats` CLI."""

import asyncio
import json
import re
import shlex
import sys
from textwrap import indent

import pytest
from typer.main import get_command

from broker.model.settings import BrokerSettings
from capbroker import Code, Commitment, EventType, Trajectory
from capbroker.nats.connection import connect
from capbroker_cli.app import app
from na_adapter.settings import DomainSettings, SimSettings
from tests.support.processes import Process, environment
from tests.support.samples import ROOT
from tests.support.waiting import PATIENCE_S

README = (ROOT / "README.md").read_text()


async def replay(raw, line):
    line = re.sub(r'"\$\(cat (\S+)\)"', lambda found: shlex.quote((ROOT / found[1]).read_text()), line)
    match shlex.split(line):
        case ["nats", "request", subject, body] | ["nats", "pub", "-J", subject, body]:
            return json.loads((await raw.request(subject, body.encode(), PATIENCE_S)).data)
        case ["nats", "sub", subject, "--stream", stream, "--all", "--count", "1"]:
            subscription = await raw.jetstream().subscribe(subject, stream=stream, ordered_consumer=True)
            return json.loads((await subscription.next_msg(PATIENCE_S)).data)
    pytest.fail(f"cannot replay: {line}")


async def test_the_readmes_walk(tmp_path):
    async with Process(tmp_path, "up", "--port", 0) as up:
        raw = await connect(up.url, "walk")
        answers = [await replay(raw, line) for line in README.splitlines() if line.startswith("nats ")]
        await raw.close()
    envelope, submit, again, start, phase, drop, change, adapt, done, history = answers
    assert "video-4k" in envelope["segments"][0]["profiles"]
    assert (submit["duplicate"], again["duplicate"], phase["stream"], drop["ok"]) == (False, True, "QOS_LOG", True)
    assert change["detail"]["options"] == {"inspect": ["video-hd", "video-sd"]}
    states = [(verdict["ok"], verdict["commitment"]["state"]) for verdict in (submit, start, adapt, done)]
    assert states == [(True, "committed"), (True, "active"), (True, "active"), (True, "released")]
    assert "recover_ack" in [event["type"] for event in history["events"]]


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


def test_the_readmes_python_is_the_example():
    [code] = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
    assert indent(code, "    ") in (ROOT / "examples/workflow.py").read_text()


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
    text = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md") if path.stem in pages)
    assert [name for name in names if not re.search(rf"[`.]{name}[`\]]", text)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_every_link_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            assert not anchor or anchor in anchors(linked), f"{page.name}: {target}#{anchor}"


def test_the_cli_page_names_every_command_and_option():
    page = (ROOT / "docs/cli.md").read_text()
    commands = get_command(app).commands
    options = {name for each in commands.values() for option in each.params for name in option.opts if name[0] == "-"}
    assert len(options) > 10
    assert [
        name for name in (*commands, *options) if not re.search(rf"(`|\[|capbroker |`[^`]* ){name}[ `\]]", page)
    ] == []
