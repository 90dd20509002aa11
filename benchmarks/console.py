"""How long the console's requests and a scrape take on a large store: `python -m benchmarks.console [COMMITMENTS]`."""

import asyncio
import logging
import sys
import time
from statistics import median

import httpx

from capbroker_cli.hosting.host import Host
from capbroker_cli.hosting.settings import Settings
from capbroker_runtime.telemetry.logs import configure_logging
from evaluation.rig.population import Population
from evaluation.rig.rig import DOMAIN, NO_PERIODIC_PASS, open_rig, running

_PATHS = [
    "/api/overview",
    "/api/commitments",
    "/api/commitments?downgraded=1",
    "/api/commitments?q=nobody",
    "/api/commitments/active.original",
    f"/api/domains/{DOMAIN}",
    "/metrics",
]
_ROUNDS = 5
# Longer than the console shares an answer, so that each is made anew.
_PAUSE_S = 1.5


async def measure(size: int) -> None:
    roomy = {"capacity": {"uplink_mbps": 1e9, "downlink_mbps": 1e9}}
    settings = Settings.model_validate({"broker": NO_PERIODIC_PASS, "domains": {DOMAIN: roomy}})
    async with open_rig() as rig:
        async with running(rig.adapter()), running(rig.broker(NO_PERIODIC_PASS)):
            population = Population(rig)
            await population.found()
        await population.grow_to(size)
        async with Host(settings) as host:
            url = await host.start_http(0, console=True)
            await host.start_broker(rig.url, str(rig.broker_store))
            await host.start_adapter(rig.url, str(rig.adapter_store))
            host.count_as_ready()
            async with httpx.AsyncClient(base_url=url, trust_env=False, timeout=60) as http:
                rounds = [await _round(http, number) for number in range(_ROUNDS)]
    for path, times in zip(_PATHS, zip(*rounds, strict=True), strict=True):
        wall_ms, cpu_ms = (1000 * median(each) for each in zip(*times, strict=True))
        print(f"{path:<36}{wall_ms:6.0f} ms, and {cpu_ms:.0f} ms of CPU")


async def _round(http: httpx.AsyncClient, number: int) -> list[tuple[float, float]]:
    await asyncio.sleep(_PAUSE_S)
    times = []
    for path in _PATHS:
        wall, cpu = time.perf_counter(), time.process_time()
        # A domain's page may be shared for longer than the pause, so each round asks for another.
        (await http.get(f"{path}?window_s={600 + number}" if "/domains/" in path else path)).raise_for_status()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return times


if __name__ == "__main__":
    configure_logging(logging.WARNING)
    asyncio.run(measure(int(sys.argv[1]) if sys.argv[1:] else 100_000))
