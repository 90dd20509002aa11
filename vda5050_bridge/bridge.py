"""The bridge: a follower for each vehicle, and the way from a message's topic to its follower."""

import asyncio
import time
from contextlib import suppress

import structlog
from pydantic import ValidationError

from capbroker import Client, Refusal
from capbroker_schemas.decoding import explain
from vda5050_bridge.follower import Follower
from vda5050_bridge.rules.messages import TOPICS
from vda5050_bridge.settings import FleetSettings

log = structlog.get_logger()

# For so long, an outage of MQTT ends no commitment. After that the vehicles will have come to a stop.
_OUTAGE_S = 300.0
# Far above an order of a thousand nodes. Reading a larger message would hold up every other vehicle.
_MAX_MESSAGE_BYTES = 4 * 1024 * 1024
_ENVELOPE_S = 60.0
# A vehicle may repeat a fault ten times a second, so each is logged once in this time, and only so many in all.
_QUIET_S = 60.0
_MAX_COMPLAINTS = 256


class Bridge:
    def __init__(self, settings: FleetSettings, client: Client) -> None:
        self._settings, self._client = settings, client
        self._room: dict[str, int] = {}
        self._followers = {name: Follower(name, settings, client, self._room) for name in settings.vehicles}
        # For a vehicle that the settings name by its serial number alone, the manufacturer that was heard first.
        self._manufacturers: dict[str, str] = {}
        self._complaints: set[str] = set()
        self._quiet_until = 0.0

    @property
    def topics(self) -> list[str]:
        return [f"{self._settings.topic_prefix}/+/+/{name}" for name in TOPICS]

    async def run(self) -> None:
        """Until it is cancelled. The commitments stay as they are, for the next run to take up."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._read_profiles())
            for follower in self._followers.values():
                tasks.create_task(follower.run())

    def hear(self, topic: str, payload: bytes) -> None:
        *_, manufacturer, serial, kind = topic.split("/")
        if not payload:  # This is how a retained message is removed.
            return
        if (follower := self._follower_of(manufacturer, serial)) is None:
            self._complain("ignored a vehicle that the settings do not name", f"{manufacturer}.{serial}")
        elif len(payload) > _MAX_MESSAGE_BYTES:
            self._complain("ignored a malformed message", topic, cause=f"it has more than {_MAX_MESSAGE_BYTES} bytes")
        else:
            try:
                follower.hear(TOPICS[kind].model_validate_json(payload.removeprefix(b"\xef\xbb\xbf")))
            except ValidationError as error:
                self._complain("ignored a malformed message", topic, cause=explain(TOPICS[kind], error))

    def note_connection(self, is_up: bool) -> None:
        for follower in self._followers.values():
            follower.vehicle.listening_since = time.monotonic() + (0 if is_up else _OUTAGE_S)

    def _follower_of(self, manufacturer: str, serial: str) -> Follower | None:
        if follower := self._followers.get(f"{manufacturer}.{serial}"):
            return follower
        if serial in self._followers and self._manufacturers.setdefault(serial, manufacturer) == manufacturer:
            return self._followers[serial]
        return None

    async def _read_profiles(self) -> None:
        """The profile of which the domain can carry the fewest flows is the most demanding."""
        modes = self._settings.driving, *self._settings.actions.values()
        unchecked = {each.profile for each in modes} | {low.profile for each in modes for low in each.fallbacks}
        while True:
            with suppress(Refusal):
                envelope = await self._client.envelope(self._settings.domain)
                listed = [each for segment in envelope.segments for each in segment.profiles.items()]
                self._room.update(sorted((name, support.available) for name, support in listed))
                for profile in sorted(unchecked - self._room.keys()):
                    log.warning("the domain does not list a profile of the settings; is it misspelt?", profile=profile)
                unchecked.clear()
            await asyncio.sleep(1 if unchecked else _ENVELOPE_S)

    def _complain(self, what: str, source: str, **more: str) -> None:
        if time.monotonic() >= self._quiet_until:
            self._complaints, self._quiet_until = set(), time.monotonic() + _QUIET_S
        if source not in self._complaints and len(self._complaints) < _MAX_COMPLAINTS:
            self._complaints.add(source)
            log.warning(what, source=source[:256], **more)
