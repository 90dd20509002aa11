"""`capbroker capacity`."""

import asyncio
import time

from tests.capbroker_cli.checks import assert_one_line
from tests.support.jobs import started
from tests.support.samples import filming, iso


async def test_a_dry_run_says_who_is_left_with_what_and_changes_nothing(stack, cli, cli_json):
    await started(stack.client, filming())
    some, none, nobody, as_json = await asyncio.gather(
        *(cli("capacity", f"uplink_mbps={amount}", "--dry-run") for amount in (12, 0, 90)),
        cli_json("capacity", "uplink_mbps=12", "--dry-run"),
    )
    for result, left in (some, "video-hd"), (none, "nothing"):
        commitment_id, phase, *_, profile = result.stdout.splitlines()[-1].split()
        assert (commitment_id, phase, profile) == ("robot.job", "film", left)
    assert "affect: none" in nobody.stdout
    assert (as_json["total"], set(as_json["affected"][0])) == (1, {"commitment_id", "phase", "from", "profile"})
    assert (await stack.client.capacity_changes(), stack.flows) == ([], {"robot.job": "video-4k"})


async def test_a_change_is_listed_and_withdrawn(cli, cli_json):
    await cli_json("capacity", "uplink_mbps=12.5", "--start-at", iso(time.time() + 600), "--source", "works")
    listed, table = await asyncio.gather(cli_json("capacity", "--list"), cli("capacity", "--list"))
    [change] = listed["changes"]
    cells = table.stdout.splitlines()[1].split()
    assert cells[:2] + cells[-3:] == [change["id"], "uplink_mbps=12.5", "until", "changed", "works"]
    assert (await cli_json("capacity", "--withdraw", change["id"]))["ok"]
    again, empty = await asyncio.gather(cli("capacity", "--withdraw", change["id"]), cli("capacity", "--list"))
    assert_one_line(again, change["id"])
    assert empty.stdout == "No announced changes.\n"


async def test_options_that_do_not_go_together_do_nothing(stack, cli):
    await stack.client.set_capacity({"uplink_mbps": 50})
    [change] = await stack.client.capacity_changes()
    mixtures = (), ("uplink_mbps=1", "--list"), ("--withdraw", change.id, "--dry-run")
    results = await asyncio.gather(*(cli("capacity", *each) for each in mixtures))
    assert [each.returncode for each in results] == [2] * 3
    assert await stack.client.capacity_changes() == [change]
