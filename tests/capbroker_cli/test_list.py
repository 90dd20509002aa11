"""`capbroker list`, for a time, a domain, a device and a vehicle."""

import re
import time
from datetime import UTC, datetime

import pytest

from capbroker import Client, Refusal
from capbroker_cli.commands import holders
from capbroker_cli.commands.holders import read_holders, read_time
from tests.capbroker_cli.checks import assert_one_line
from tests.support.jobs import running_on, started
from tests.support.samples import filming, iso
from tests.support.third_party import ThirdParty
from vda5050_bridge.names import agent_of, key_of


async def test_it_lists_the_holders_at_a_time_and_the_commitments_of_a_device(stack, cli, cli_json, monkeypatch):
    client, later = stack.client, time.time() + 7200
    await started(client, filming(device={"ipv4": "10.0.0.2"}), "firm")
    loan = filming(device={"ipv4": "10.0.0.20"}, elastic=True)
    vehicle = await started(client, loan, agent_of("KIT.0001"), key_of("A:17\u202e"))
    await vehicle.until(running_on("video-4k"))
    await client.submit(filming(start_at=iso(later)), agent="later", key="job")

    now = (await cli("list", "--at", "now")).stdout
    assert re.search(r"uplink_mbps +100 +34 +26 +0 +0", now)
    assert re.search(r"\(KIT.0001, order A:17\\u202e\) +10.0.0.20 +film +lent +video-4k, promised video-sd", now)
    then = await cli_json("list", "--at", iso(later + 60), "--domain", "default")
    assert [(each["commitment_id"], each["status"]) for each in then["holders"]] == [("later.job", "promised")]
    for arguments, found in (("--device", "10.0.0.2"), "firm.job"), (("KIT.0001",), vehicle.commitment_id):
        assert [each["commitment_id"] for each in (await cli_json("list", *arguments))["commitments"]] == [found]

    monkeypatch.setattr(holders, "MAX_PAGE_ITEMS", 1)
    assert len((await read_holders(client, "default", None, lambda *holder: True)).holders) == 2
    with pytest.raises(Refusal, match="are known from"):
        await read_holders(client, "default", datetime(2020, 1, 1, tzinfo=UTC), lambda *holder: True)


async def test_a_network_agent_that_cannot_say_and_a_mistyped_domain_are_named(stack, cli):
    await ThirdParty(stack, "yard").start()
    assert_one_line(await cli("list", "--at", "now", "--domain", "yard"), "does not say", "list --domain yard")
    assert_one_line(await cli("list", "--domain", "yrad"), "unknown_domain", "yard")
    async with Client(stack.nats.url, retry=False) as client:
        with pytest.raises(Refusal, match="unknown_domain"):
            await read_holders(client, "yrad", None, lambda *holder: True)


def test_a_time_is_local_and_todays_unless_it_says_otherwise():
    today = datetime.now(UTC).astimezone().date()
    for text, written in {"14:05": f"{today} 14:05:00", "9:05:30": f"{today} 09:05:30"}.items():
        assert f"{read_time(text):%F %T}" == written
    assert f"{read_time('2030-05-06 14:05'):%F %T}" == "2030-05-06 14:05:00"
    assert read_time("2030-05-06t14:05:00+02:00") == datetime(2030, 5, 6, 12, 5, tzinfo=UTC)
    for text in "", "14", "25:00", "2030-05-06", "soon":
        with pytest.raises(Refusal, match="is no time"):
            read_time(text)
