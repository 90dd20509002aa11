"""A robot's stream beside a flood. Every rate that it shows was measured at the receiver."""

import time
from itertools import pairwise
from typing import Any, NamedTuple

from capbroker import Client
from capbroker_cli.demo.story import StoryBroke
from capbroker_cli.demo.testbed import DOWNLINK, UPLINK, Reading, Testbed
from capbroker_cli.demo.timeline import Timeline
from capbroker_cli.demo.traffic import ROBOT, SERVER, STREAM_PORT
from na_adapter.settings import DomainSettings, LinuxSettings

_LINK_MBPS, _DROP_TO_MBPS = 16, 8
_FLOOD_MBPS = 3 * _LINK_MBPS
_PROMISED = 0.95
_STAGE_S = 4.0
# Queues take this long to fill or drain after a change. The table leaves it out, and the samples do not.
_SETTLE_S = 0.5

DOMAIN = DomainSettings(
    driver="linux",
    linux=LinuxSettings(uplink=UPLINK, downlink=DOWNLINK),
    capacity={"uplink_mbps": _LINK_MBPS, "downlink_mbps": _LINK_MBPS},
)
_TRAJECTORY: dict[str, Any] = {
    "workflow_id": "weld-inspection",
    "device": {"ipv4": ROBOT},
    "server": {"ipv4": SERVER, "ports": [STREAM_PORT], "protocol": "udp"},
    "recovery": "auto",
    "phases": [
        {"name": "approach", "profile": "video-sd", "duration_s": 60},
        {"name": "inspect", "profile": "video-hd", "duration_s": 60, "fallbacks": [{"profile": "video-sd"}]},
    ],
}


class Sample(NamedTuple):
    time_s: float
    stage: str
    link_mbps: float
    offered_mbps: float
    stream_mbps: float
    flood_mbps: float


class PacketStory:
    def __init__(self, client: Client, testbed: Testbed, timeline: Timeline) -> None:
        self._client = client
        self._testbed = testbed
        self._timeline = timeline
        self._readings: list[Reading] = []
        self.samples: list[Sample] = []

    async def play(self) -> None:
        say = self._timeline.say
        say(
            f"A robot streams to a server through a Linux gateway with an uplink of {_LINK_MBPS} Mbit/s. Beside it, a"
            f" flood offers {_FLOOD_MBPS}. The packets are real, and stay in network namespaces that end with the demo."
            " Rates are in Mbit/s, and those that arrive are measured at the server."
        )
        say("")
        say(f"{'':<20}{'link':>6}{'robot sends':>13}{'arrives':>9}{'share':>7}{'flood gets':>12}", "dim")
        self._readings.append(await self._testbed.read())
        await self._stage("no commitment", "video-sd", _LINK_MBPS)
        async with await self._client.submit(_TRAJECTORY, agent="robot-7", key="job-42") as job:
            await job.start()
            await job.applied()
            shares = [await self._stage("committed", "video-sd", _LINK_MBPS)]
            await job.phase("inspect")
            await job.applied()
            shares.append(await self._stage("next phase", "video-hd", _LINK_MBPS))
            await self._client.set_capacity({"uplink_mbps": _DROP_TO_MBPS})
            await job.until(lambda commitment: commitment.enforcement.profile == "video-sd")
            shares.append(await self._stage("drop, and fallback", "video-sd", _DROP_TO_MBPS))
            await job.done()
            await job.until(lambda commitment: commitment.enforcement.status == "released")
        await self._stage("released", "video-sd", _DROP_TO_MBPS)
        if min(shares) < _PROMISED:
            raise StoryBroke(f"the committed stream got only {min(shares):.1%} of its rate; is the machine overloaded?")
        say("")
        say(f"While it was committed, the stream got at least {min(shares):.1%} of its rate.", "bold")

    async def _stage(self, name: str, profile: str, link_mbps: float) -> float:
        """The share of the stream that has arrived."""
        offered_mbps, readings = DOMAIN.profiles[profile]["uplink_mbps"], self._readings
        self._testbed.offer(offered_mbps, _FLOOD_MBPS)
        began, first = time.monotonic(), len(readings) - 1
        while len(settled := [each for each in readings if each.at >= began + _SETTLE_S]) < 2 or (
            settled[-1].at < began + _STAGE_S
        ):
            readings.append(await self._testbed.read())
        self.samples += [
            Sample(round(end.at - readings[0].at, 3), name, link_mbps, offered_mbps, *_rates(start, end))
            for start, end in pairwise(readings[first:])
        ]
        stream_mbps, flood_mbps = _rates(settled[0], settled[-1])
        share = stream_mbps / offered_mbps
        self._timeline.say(
            f"{name:<20}{link_mbps:>6g}{offered_mbps:>13.2f}{stream_mbps:>9.2f}{share:>7.0%}{flood_mbps:>12.2f}"
        )
        if (stream_mbps + flood_mbps) * _PROMISED > link_mbps:
            raise StoryBroke(f"more has arrived than a link of {link_mbps} Mbit/s carries")
        return share


def _rates(start: Reading, end: Reading) -> tuple[float, float]:
    seconds = end.at - start.at
    stream_mbit, flood_mbit = end.stream_mbit - start.stream_mbit, end.flood_mbit - start.flood_mbit
    return round(stream_mbit / seconds, 3), round(flood_mbit / seconds, 3)
