"""A cell whose capacity has dropped ends no job that fits, and comes to rest."""

import asyncio
from random import Random

import pytest

from tests.support.plant import HD, SD, TELEMETRY, on_virtual_time, phase


async def come_to_rest(plant, jobs, most_adaptations):
    await plant.wait(5)
    revisions = await plant.revisions()
    await plant.wait(120)
    assert await plant.revisions() == revisions
    for job in jobs:
        assert (await plant.shown(job))[0] == "active"
        assert (await plant.story(job)).count("adapt") <= most_adaptations


@pytest.mark.parametrize(("count", "share"), [(10, 0.4), (10, 0.06), (37, 0.5), (300, 0.5)])
@pytest.mark.parametrize("seed", [1, 2])
@on_virtual_time
async def test_jobs_with_slower_fallbacks(plant, count, share, seed):
    random = Random(seed)
    await plant.open(10 * count)

    def film():
        seconds = random.uniform(600, 1200)
        return phase(HD, seconds, (SD, 1.4 * seconds), (TELEMETRY, 2 * seconds))

    jobs = await asyncio.gather(*(plant.run_job(f"k{n}", film(), film(), film()) for n in range(count)))
    await plant.capacity(10 * count * share)
    await come_to_rest(plant, jobs, most_adaptations=2)
    used = sum(plant.settings.profiles[profile]["uplink_mbps"] for profile in plant.flows().values())
    assert 0 <= 10 * count * share - used < 6

    await plant.capacity(10 * count)
    await come_to_rest(plant, jobs, most_adaptations=5)
    assert set(plant.flows().values()) == {HD}


@on_virtual_time
async def test_jobs_with_very_many_phases_and_modes(plant):
    await plant.open(205, profiles={f"m{mbps}": {"uplink_mbps": mbps} for mbps in range(20, 3, -1)})
    film = phase("m20", 600, *((f"m{mbps}", 620 - mbps) for mbps in range(19, 3, -1)))
    jobs = [await plant.run_job(f"k{number}", *[film] * 30) for number in range(10)]
    await plant.capacity(100)
    await come_to_rest(plant, jobs, most_adaptations=2)
