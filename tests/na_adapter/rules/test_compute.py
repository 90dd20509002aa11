"""A resource other than bandwidth is booked with it, and lost like it."""

import asyncio
import sys
import tomllib

import pytest

from na_adapter.settings import DomainSettings
from tests.support.cell import Cell
from tests.support.processes import capbroker, environment
from tests.support.samples import ROOT, inspection

EDGE = tomllib.loads((ROOT / "examples/compute.toml").read_text())["domains"]["default"]
DETECT = (100, "detect-edge", "detect-onboard")


@pytest.mark.parametrize(("resource", "amount"), [("gpu", 0.75), ("uplink_mbps", 45)])
def test_bandwidth_and_compute_are_booked_together_or_not_at_all(resource, amount):
    cell = Cell(**EDGE)
    cell.set_capacity(**{resource: amount})
    assert cell.do("a", "reserve", DETECT).ok
    assert f"more {resource} are needed" in cell.do("b", "reserve", DETECT).reason
    assert (cell.uplink(), cell.agent.ledger.booked["gpu"].level(cell.now)) == (30, 500_000)
    assert cell.envelope().segments[0].profiles["detect-edge"].available == 0


@pytest.mark.parametrize("resource", ["gpu", "uplink_mbps"])
def test_losing_either_is_a_capability_change_for_those_who_use_it(resource):
    cell = Cell(**EDGE)
    cell.do("a", "activate", DETECT)
    cell.do("other", "activate", (100, "analyse" if resource == "uplink_mbps" else "detect-onboard"))
    cell.set_capacity(**{resource: 0.5 if resource == "uplink_mbps" else 0}, duration_s=10)
    assert cell.news() == {"a": ("degraded", ["detect-onboard"])}
    cell.wait(10)
    assert cell.news() == {"a": ("restored", list(DETECT[1:]))}


@pytest.mark.parametrize(("uplink_mbps", "options"), [(100, ["cloud"]), (50, [])])
def test_a_fallback_may_trade_compute_for_bandwidth_that_is_free(uplink_mbps, options):
    profiles = {"edge": {"uplink_mbps": 4, "gpu": 1}, "cloud": {"uplink_mbps": 30}}
    cell = Cell(capacity={"uplink_mbps": uplink_mbps, "gpu": 1}, profiles=profiles)
    cell.do("a", "activate", (100, "edge", "cloud"))
    cell.do("other", "activate", (100, "cloud"))
    cell.set_capacity(gpu=0)
    assert cell.news() == {"a": ("degraded", options)}


@pytest.mark.parametrize(("compute", "unsent"), [(["gpu"], {"work"}), ([], set())])
def test_a_profile_is_kept_from_the_network_only_where_the_settings_say_that_it_needs_none(compute, unsent):
    profiles = {"work": {"gpu": 1}, "both": {"gpu": 1, "uplink_mbps": 1}, "urllc": {"bearers": 1}, "free": {}}
    network = {"driver": "qod", "qod": {"url": "https://operator.example"}}
    capacity = {"uplink_mbps": 9, "gpu": 1, "bearers": 8}
    assert DomainSettings(**network, capacity=capacity, profiles=profiles, compute=compute).compute_only == unsent


def test_a_misspelt_compute_resource_is_refused():
    with pytest.raises(ValueError, match="'gpus' is not in capacity"):
        DomainSettings(**EDGE | {"compute": ["gpus"]})


async def test_the_example_and_the_capacity_command(bare):
    await bare.start_adapter(**EDGE)
    await bare.start_broker()
    process = await asyncio.create_subprocess_exec(
        sys.executable, ROOT / "examples/compute.py", env=environment({"NATS_URL": bare.nats.url}), stdout=-1
    )
    assert (await process.communicate())[0].decode().splitlines() == [
        "detect runs on detect-edge",
        "with a quarter of the GPU, on detect-onboard",
        "grade runs on analyse",
    ]
    assert process.returncode == 0

    phases = [{"name": "grade", "profile": "analyse", "duration_s": 300}]
    job = await bare.client.submit(inspection(phases=phases), agent="robot", key="job")
    await job.start()
    assert (await capbroker("capacity", "gpu=0", "--nats", bare.nats.url)).returncode == 0
    assert (await bare.event("robot.job", "cap_change"))["detail"]["options"] == {"grade": []}
