"""What a new user tries first. Most commands run in the test's own process, which spares their start."""

import json
import re

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from capbroker_cli.app import app
from capbroker_cli.commands.store_match import mismatches
from tests.support.processes import capbroker
from tests.support.samples import ROOT, envelope, filming, inspection

SUBMIT = "--agent", "robot", "--key", "job"


def invoke(*arguments):
    return CliRunner().invoke(app, [str(each) for each in arguments], prog_name="capbroker")


def written(path, content):
    path.write_text(json.dumps(content, indent=1))
    return path


@pytest.mark.parametrize("command", ["", *get_command(app).commands])
def test_every_command_takes_h_and_its_help_shows_no_python_type(command):
    result = invoke(*command.split(), "-h")
    assert result.exit_code == 0
    assert f"Usage: capbroker {command}" in result.output
    assert re.findall(r"<(?:bool|str|int|float|path|list|\w+\|).*|\{[A-Z]+\}|\[\[", result.output) == []


def test_a_usage_error_spells_out_control_characters():
    assert r"a\u202eb" in invoke("get", "robot.job", "a\u202eb").output


async def test_list_takes_an_agent_or_an_id_as_watch_does_and_envelope_a_domain(stack, cli, cli_json):
    for agent, key in ("robot-7", "a"), ("robot-7", "b"), ("robot-70", "a"):
        await stack.client.submit(filming(), agent=agent, key=key)
    for scope, ids in ("robot-7", ["robot-7.a", "robot-7.b"]), ("robot-7.b", ["robot-7.b"]):
        assert [each["commitment_id"] for each in (await cli_json("list", scope))["commitments"]] == ids
    assert "'hall'" in (await cli_json("envelope", "hall"))["error"]["message"]
    for command in "list", "watch":
        assert "give one" in invoke(command, "robot-7", "--agent", "robot-8").output


@pytest.mark.parametrize("typo", ["video4k", "Video_4K"])
@pytest.mark.parametrize("as_fallback", [False, True])
def test_plan_refuses_a_misspelt_profile(tmp_path, typo, as_fallback):
    first, second = ("video-hd", typo) if as_fallback else (typo, "video-hd")
    phase = {"name": "film", "profile": first, "duration_s": 5, "fallbacks": [{"profile": second}]}
    demand, saved = written(tmp_path / "d.json", inspection(phases=[phase])), written(tmp_path / "e.json", envelope())
    result = invoke("plan", demand, "--envelope", saved)
    assert (result.exit_code, result.stdout) == (1, "")
    assert f"no profile '{typo}'; did you mean 'video-4k'?" in result.stderr


def test_plan_warns_of_a_profile_that_the_domain_lacks_and_not_of_one_that_is_short(tmp_path):
    saved = envelope(["video-sd"])
    saved["segments"][0]["scarce"] = {"uplink_mbps": ["video-4k"]}
    demand = written(tmp_path / "d.json", filming(fallbacks=("vido-sd", "video-sd")))
    result = invoke("plan", demand, "--envelope", written(tmp_path / "e.json", saved), "--json")
    assert json.loads(result.stdout)["phases"][0]["profile"] == "video-sd"
    [warning] = result.stderr.splitlines()
    assert re.search("warning: phase 'film'.* no profile 'vido-sd'.*did you mean 'video-sd'", warning)


@pytest.mark.parametrize("command", [("validate",), ("plan",), ("submit", *SUBMIT)])
def test_each_fault_of_a_file_has_a_line(tmp_path, command):
    path = written(tmp_path / "job.json", inspection(priority="high", prio=1, domain="a.b"))
    head, *lines = invoke(*command, path).stderr.splitlines()
    assert head == f"capbroker: invalid_request: {path}:"
    assert [re.match(r"  line \d+: (\w+): ", line)[1] for line in lines] == ["prio", "domain", "priority"]


def test_so_has_each_fault_of_the_arguments_and_of_the_settings(tmp_path):
    assert len(invoke("capacity", "a=x", "b=-1", "--duration", 0).stderr.splitlines()) == 3
    (tmp_path / "bad.toml").write_text("[broker]\ngrace = 5\norphans = 1\n")
    _, first, second = invoke("check", "--config", tmp_path / "bad.toml").stdout.splitlines()
    assert (first.split()[2], second.split()[2]) == ("broker.grace:", "broker.orphans:")


@pytest.mark.parametrize(
    ("command", "file", "advice"),
    [
        (("submit", *SUBMIT), "plan.json", "`capbroker plan FILE`"),
        (("submit", *SUBMIT), "scenario.json", "`capbroker simulate`"),
        (("plan",), "capbroker.toml", "--config"),
        (("simulate",), "inspection.yaml", "`capbroker submit`"),
        (("adapt", "robot.job", "--phases"), "inspection.json", "`capbroker submit`"),
    ],
)
def test_a_file_of_another_kind_is_pointed_to_its_command(command, file, advice):
    [line] = invoke(*command, ROOT / "examples" / file).stderr.splitlines()
    assert advice in line


def test_a_demand_with_a_fault_of_its_own_is_still_pointed_to_plan(tmp_path):
    path = written(tmp_path / "d.json", inspection(prefer="soon", priority="high"))
    assert "as it has prefer; pipe `capbroker plan FILE`" in invoke("submit", path, *SUBMIT).stderr


async def test_check_fails_a_mistyped_store_beside_a_running_broker(stack):
    async def verdicts(*arguments):
        done = await capbroker("check", "--nats", stack.nats.url, *arguments, cwd=stack.directory)
        return done.returncode, [line.split()[0] for line in done.stdout.splitlines() if line.split()[1] == "store"]

    assert await verdicts("--store", "brokr.db", "--store", stack.store("adapter")) == (1, ["FAILED", "ok"])
    assert await verdicts() == (0, ["WARN", "WARN"])
    assert not (stack.directory / "brokr.db").exists()


@pytest.mark.both_engines
async def test_stores_are_held_against_the_services_of_this_nats(bare, tmp_path_factory):
    async def found(*stores, nats=bare.nats):
        return [is_sure for _, is_sure in (await mismatches(nats.url, stores, ["default"])).values()]

    broker, adapter, typo = bare.store("broker"), bare.store("adapter"), str(bare.directory / "typo.db")
    assert await found(broker, adapter, typo) == []
    await bare.start_broker()
    assert (await found(broker), await found(typo), await found(broker, typo)) == ([], [True], [False])
    await bare.start_adapter()
    assert (await found(broker, adapter), await found(broker, typo)) == ([], [True])
    async with type(bare)(tmp_path_factory.mktemp("other")) as other:
        await other.start_broker()
        assert await found(broker, nats=other.nats) == [True]


async def test_micro_stats_count_every_refusal(stack):
    assert (await stack.client.send("robot.job", "submit", filming())).ok
    for subject in "api.robot.job.done", "api.robot.job.fly", "api.robot.none.get", "query.envelope.nowhere":
        assert not (await stack.ask(f"qos.{subject}"))["ok"]
    api, admin, query = (await stack.ask("$SRV.STATS.capbroker"))["endpoints"]
    assert [(each["num_requests"], each["num_errors"]) for each in (api, admin, query)] == [(4, 3), (0, 0), (1, 1)]
    assert api["data"]["refusals"] == {"illegal_transition": 1, "invalid_request": 1, "unknown_commitment": 1}
    assert api["last_error"].startswith("unknown_commitment: there is no commitment robot.none")
