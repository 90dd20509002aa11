"""The story that the demo plays. Each line of it comes from an event or a verdict, and each claim is checked."""

import asyncio
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from itertools import groupby
from typing import Any

from rich.text import Text

from capbroker import Client, Code, Commitment, Envelope, Event, EventType, State
from capbroker.caller import Body
from capbroker_cli.demo.timeline import Timeline
from capbroker_cli.output import views

_ID = "robot-7.job-42"
_TRAJECTORY: dict[str, Any] = {
    "workflow_id": "weld-inspection",
    "device": {"ipv4": "10.45.0.2"},
    "phases": [
        {"name": "approach", "profile": "telemetry", "duration_s": 120},
        {
            "name": "inspect",
            "profile": "video-4k",
            "duration_s": 300,
            "fallbacks": [{"profile": "video-hd", "duration_s": 420}, {"profile": "video-sd", "duration_s": 600}],
        },
        {"name": "report", "profile": "video-sd", "duration_s": 60},
    ],
}
_TRACE = [State.PENDING, State.COMMITTED, State.ACTIVE, State.RECOVERING, State.ACTIVE, State.RELEASED]
_DROP_TO_MBPS = 12
# Lets the eye keep up.
_PAUSE_S = 0.5


class StoryBroke(Exception):
    """The services did not do what the story says of them."""


class Story:
    def __init__(self, client: Client, events: AsyncIterator[Event], timeline: Timeline) -> None:
        self._client = client
        self._events = events
        self._timeline = timeline
        self._seen: list[Event] = []

    async def play(self) -> None:
        first_envelope = await self._client.envelope()
        self._timeline.begin()

        await self._chapter("1. The robot books its whole job. New profiles take seconds to install.")
        await self._command("submit", _TRAJECTORY, until=EventType.COMMIT_ACK)

        await self._chapter("2. A duplicate: the same request again books nothing twice.")
        await self._duplicate()

        await self._chapter("3. An illegal event: a job that has not started cannot be done.")
        self._timeline.row("robot", "done", None, "sent too early")
        await self._refused(_ID, "done", None, Code.ILLEGAL_TRANSITION)

        await self._chapter("4. The job runs. Its profiles are installed, so each switch is quick.")
        await self._command("start", expect="telemetry")
        await self._command("phase", {"phase": "inspect"}, expect="video-4k")

        await self._chapter(f"5. The uplink drops to {_DROP_TO_MBPS} Mbit/s, too little for 4K. The robot steps down.")
        await self._client.set_capacity({"uplink_mbps": _DROP_TO_MBPS})
        options = (await self._follow(EventType.CAP_CHANGE)).detail.options or {}
        choices = {phase: usable[0] for phase, usable in options.items() if usable}
        await self._command("adapt", {"choices": choices}, until=EventType.RECOVER_ACK, expect="video-hd")

        await self._chapter("6. The job ends, and the network lets go of it.")
        await self._command("phase", {"phase": "report"}, expect="video-sd")
        await self._command("done")

        await self._chapter("7. A stale envelope: a plan made on an expired view of the network is refused.")
        await self._stale(first_envelope)
        await self._conclude()

    async def _chapter(self, title: str) -> None:
        await asyncio.sleep(_PAUSE_S)
        self._timeline.chapter(title)

    async def _command(
        self, verb: str, body: Body = None, until: EventType = EventType.ENFORCEMENT, expect: str | None = None
    ) -> None:
        """Show the events while the verdict is awaited. The network must then hold the profile `expect`."""
        following = asyncio.create_task(self._follow(until))
        try:
            verdict = await self._client.send(_ID, verb, body)
            _check(verdict.ok, f"{verb} was refused ({verdict.error})")
            await following
        finally:
            following.cancel()
        held = self._commitment.enforcement.profile
        _check(held == expect, f"after {verb} the network holds {held}, not {expect}")

    async def _follow(self, until: EventType) -> Event:
        while True:
            event = await anext(self._events)
            if event.type is EventType.REJECTED or event in self._seen:
                continue  # A refusal is shown from its verdict, and the bus may repeat an event.
            self._seen.append(event)
            self._timeline.event(event)
            if event.type is until:
                return event
            _check(self._commitment.state is not State.ABORTED, f"the job was aborted: {self._commitment.reason}")

    async def _duplicate(self) -> None:
        self._timeline.row("robot", "submit", None, "sent again, under the same key")
        verdict = await self._client.send(_ID, "submit", _TRAJECTORY)
        _check(verdict.ok and verdict.duplicate, "the second submission was not taken as a duplicate")
        _check(verdict.commitment == self._commitment, "the duplicate changed the commitment")
        self._timeline.row("Broker", "(duplicate)", verdict.commitment, f"answers with {_ID} as it is")

    async def _stale(self, envelope: Envelope) -> None:
        while (age_s := (datetime.now(UTC) - envelope.valid_until).total_seconds()) < _PAUSE_S:
            await asyncio.sleep(_PAUSE_S)
        self._timeline.row("robot", "submit", None, f"a new job, on an envelope that expired {age_s:.1f} s ago")
        trajectory = _TRAJECTORY | {"envelope_id": envelope.envelope_id}
        await self._refused("robot-7.job-43", "submit", trajectory, Code.STALE_ENVELOPE)

    async def _refused(self, commitment_id: str, verb: str, body: Body, code: Code) -> None:
        verdict = await self._client.send(commitment_id, verb, body)
        if verdict.error is None or verdict.error.code is not code:
            raise StoryBroke(f"{verb} should have been refused as {code}, but got {verdict.error or 'ok'}")
        _check(verdict.commitment in (None, self._commitment), f"the refused {verb} changed the commitment")
        self._timeline.row("Broker", "rejected", verdict.commitment, f"{code}: {verdict.error.message}")

    async def _conclude(self) -> None:
        history = await self._client.history(_ID)
        states = groupby((event.commitment for event in history if event.commitment), lambda each: each.state)
        trace = [next(commitments) for _, commitments in states]
        _check([each.state for each in trace] == _TRACE, f"the states were {', '.join(each.state for each in trace)}")
        changes = sum(event.type is EventType.CAP_CHANGE for event in history)
        _check(changes == 1, f"there were {changes} capability changes")
        report = await self._client.sync()
        _check(not report.drift and not report.unreachable, f"the network is out of step ({report})")
        self._timeline.chapter("The commitment's stored history:")
        self._timeline.say(Text(" -> ").join(map(views.state, trace)))
        self._timeline.say("A last comparison with the network finds no reservation left behind.")

    @property
    def _commitment(self) -> Commitment:
        commitment = self._seen[-1].commitment
        assert commitment is not None
        return commitment


def _check(holds: bool, otherwise: str) -> None:
    if not holds:
        raise StoryBroke(otherwise)
