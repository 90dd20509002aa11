"""What an operator mistypes, and how the commands lead on from there."""

import re

import pytest

from capbroker import Refusal
from capbroker_cli.commands.unknown_ids import advised
from capbroker_cli.commands.vda5050 import load_fleet
from tests.capbroker_cli.checks import assert_one_line
from tests.capbroker_cli.test_first_use import invoke
from tests.support.samples import ROOT, filming
from vda5050_bridge.names import agent_of, key_of


async def test_an_agent_or_a_vehicle_in_place_of_an_id_leads_to_its_list(stack, cli):
    client = stack.client
    await client.submit(filming(), agent="robot-7", key="job-1")
    await client.submit(filming(), agent=agent_of("KIT.0001"), key=key_of("order:17"))
    assert_one_line(await cli("get", "KIT.0001"), "unknown_commitment", "`capbroker list KIT.0001`", "the console")
    assert_one_line(await cli("history", "KIT.0001.order:17"), "no commitment ID", "`capbroker list KIT.0001`")

    for typed, meant in {"robot-7": "robot-7", "robot-7.job1": "robot-7", "robot7.job-1": None, "": None}.items():
        with pytest.raises(Refusal) as raised:
            await client.history(typed)
        advice = await advised(client, typed, raised.value)
        assert advice.code is raised.value.code
        assert re.findall(r"`capbroker list (.*)`", advice.message) == ([meant] if meant else [])


async def test_list_says_why_a_commitment_was_aborted(stack, cli):
    await (await stack.client.submit(filming(), agent="robot", key="a")).abort("the gripper is jammed")
    await stack.client.submit(filming(), agent="robot", key="b")
    header, aborted, booked = map(str.strip, (await cli("list")).stdout.splitlines())
    assert header.endswith("Why aborted")
    assert aborted.endswith("the gripper is jammed")
    assert booked.endswith("-")


@pytest.mark.parametrize("typo", ["10.45.0.300", "10.45.0", "10.45.0.0/24", "10.45.0.2:5004", "10.45.*", "fd00:::1"])
def test_a_mistyped_address_does_not_pass_for_an_idle_device(typo):
    result = invoke("list", "--device", typo)
    assert (result.exit_code, "is no IP address" in result.output) == (2, True)


def test_a_wrong_choice_is_named_without_the_validators_prefix():
    output = invoke("list", "--state", "running").output
    assert "'running' is not one of" in output
    assert "Value error" not in output


def test_the_example_fleet_falls_back_to_its_driving_profile_as_the_guide_advises():
    fleet = load_fleet(str(ROOT / "examples/vda5050/fleet.toml"))
    assert {each.fallbacks[-1].profile for each in fleet.actions.values()} == {fleet.driving.profile}
