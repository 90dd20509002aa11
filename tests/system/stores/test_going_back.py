"""A store that has gone back in time is reported, whenever that happens. test_restore.py has what is caught up."""

import sqlite3
from contextlib import closing

import pytest

from tests.system.replicas.test_database_outages import reports_a_loss
from tests.system.stores.test_restore import Site


@pytest.mark.parametrize("service", ["broker", "adapter"])
async def test_a_start_on_a_backup_is_reported_and_the_next_start_is_not(stack, service):
    site, start = Site(stack), getattr(stack, f"start_{service}")
    site.back_up()
    await site.run("job", "submit", "start")
    await stack.client.set_capacity({"uplink_mbps": 90})  # So that an envelope follows the commits.
    await site.go_back(service)
    await start()
    assert await reports_a_loss([getattr(stack, service)])
    await site.in_step({"robot.job": "telemetry"})
    await getattr(stack, f"stop_{service}")()
    await start()
    assert not await reports_a_loss([getattr(stack, service)])


@pytest.mark.parametrize("service", ["broker", "adapter"])
async def test_a_backup_that_is_restored_into_the_file_of_a_running_service_is_caught_up(bare, service):
    await bare.start_adapter()
    await bare.start_broker()
    site = Site(bare)
    await site.run("ended", "submit", "start")
    site.back_up()
    await site.run("ended", "done")
    await site.run("job", "submit", "start")
    await bare.client.set_capacity({"uplink_mbps": 90})
    backup, store = (sqlite3.connect(bare.directory / folder / f"{service}.db") for folder in ("backup", ""))
    with closing(backup), closing(store):
        backup.backup(store)

    await site.run("job", "phase")
    assert await reports_a_loss([getattr(bare, service)])
    assert (await site.run("ended")).state == "released"
    await site.in_step({"robot.job": "video-4k"})
