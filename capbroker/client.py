"""The Python client of the Broker."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Any, Self

from capbroker.caller import Body, Caller, Events, checked, refusal_of
from capbroker.nats.connection import BUS_ERRORS
from capbroker.nats.headers import Headers
from capbroker.submissions import Submissions
from capbroker.workflow import Workflow, read_history
from capbroker_schemas import subjects
from capbroker_schemas.capacity import AnnouncedChange, AnnouncedChanges, Preview
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import Commitment, CommitmentPage, Event, State, Verdict
from capbroker_schemas.envelope import Envelope
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.sync import SyncReport
from capbroker_schemas.trajectory import Trajectory


class Client:
    """A connection to the Broker, for use in `async with`.

    The server and the credentials come from the variables and the selected context of the `nats` command, and with
    neither it is this machine. `context` names a context, or its JSON file, to use in place of all those.

    A call that meets an outage or a retryable refusal is repeated for up to `timeout_s`, and takes effect once.
    With `retry=False` it is sent a single time. A call that fails raises `Refusal`, with the contract's code.

    While it is open, it sends the heartbeats of each running commitment with `heartbeat_s` that it has started,
    submitted or attached.
    """

    def __init__(
        self, url: str | None = None, *, timeout_s: float = 60.0, retry: bool = True, context: str | None = None
    ) -> None:
        self._caller = Caller(url, timeout_s, retry, context)
        self._submissions = Submissions(self._caller)

    async def __aenter__(self) -> Self:
        await self._caller.open()
        return self

    async def __aexit__(self, *error: object) -> None:
        try:
            await self._submissions.close()
        finally:
            await self._caller.close()

    async def submit(
        self, trajectory: Trajectory | Mapping[str, Any], *, agent: str, key: str, traceparent: str | None = None
    ) -> Workflow:
        """Wait for admission. The same trajectory under the same key gives the same commitment again.

        With `start_within_s` this waits out the queue, beyond `timeout_s`. Cancelling it leaves the queue.
        """
        verdict = await self.send(subjects.commitment_id(agent, key), Verb.SUBMIT, trajectory, traceparent=traceparent)
        return self._workflow(verdict)

    async def attach(self, commitment_id: str) -> Workflow:
        """Take up a commitment that exists, as after a restart of your own program."""
        return self._workflow(await self.send(commitment_id, "get"))

    async def send(
        self,
        commitment_id: str,
        verb: str,
        body: Body = None,
        *,
        request_id: str | None = None,
        traceparent: str | None = None,
    ) -> Verdict:
        """Send any verb, and return the Broker's verdict as it is, also where it is a refusal."""
        headers = Headers(request_id, traceparent)
        if verb == Verb.SUBMIT:
            verdict = await self._submissions.submit(commitment_id, body, headers)
        else:
            verdict = await self._caller.command(commitment_id, verb, body, headers)
        # Whoever only looks at a commitment, or pauses it, must not keep it alive for a robot that has died.
        if (seen := verdict.commitment) and (seen.state.ended or (verdict.ok and verb in (Verb.SUBMIT, Verb.START))):
            self._caller.heartbeats.follow(seen)
        return verdict

    async def commitments(self, agent: str | None = None, *, state: State | None = None) -> AsyncIterator[Commitment]:
        """One agent's commitments, or every agent's, in the order of their IDs."""
        subject = subjects.ADMIN_LIST if agent is None else subjects.agent_list(subjects.token(agent, "agent"))
        after = None
        while True:
            page = await self._caller.ask(CommitmentPage, subject, {"after": after, "state": state})
            for commitment in page.commitments:
                yield commitment
            if (after := page.next) is None:
                return

    async def history(self, commitment_id: str) -> list[Event]:
        return await read_history(self._caller, checked(commitment_id))

    @asynccontextmanager
    async def watch(self, scope: str | None = None) -> AsyncIterator[AsyncIterator[Event]]:
        """The live events of one commitment ID, of one agent, or of all, from when the block is entered.

        What happens while this client is disconnected is missed. `Workflow.events` misses nothing.
        """
        scope = "*.*" if scope is None else checked(scope) if "." in scope else f"{subjects.token(scope, 'agent')}.*"
        async with self._caller.listen(subjects.event(scope, "*")) as events:
            try:
                await self._caller.connection.flush()
            except BUS_ERRORS as error:
                message = f"NATS did not confirm the subscription ({error}); try again"
                raise Refusal(Code.UNAVAILABLE, message, retryable=True) from None
            yield _each(events)

    async def envelope(self, domain: str = "default") -> Envelope:
        return await self._caller.ask(Envelope, subjects.envelope_query(subjects.token(domain, "domain")))

    async def set_capacity(
        self,
        amounts: Mapping[str, float],
        *,
        domain: str = "default",
        start_at: datetime | None = None,
        duration_s: float | None = None,
        source: str | None = None,
    ) -> None:
        """Tell a domain's Network Agent what the network can carry, such as `{"uplink_mbps": 12}`.

        `source` names who says so. Within one source the later change wins, and across sources the lowest amount.
        """
        body = _change(amounts, start_at=start_at, duration_s=duration_s, source=source)
        await self._tell(subjects.capacity(subjects.token(domain, "domain")), body)

    async def preview_capacity(
        self,
        amounts: Mapping[str, float],
        *,
        domain: str = "default",
        start_at: datetime | None = None,
        duration_s: float | None = None,
        source: str | None = None,
    ) -> Preview:
        """Whom the same call of `set_capacity` would affect. Nothing changes."""
        body = _change(amounts, start_at=start_at, duration_s=duration_s, source=source, dry_run=True)
        return await self._caller.ask(Preview, subjects.capacity(subjects.token(domain, "domain")), body)

    async def capacity_changes(self, *, domain: str = "default") -> list[AnnouncedChange]:
        """The changes that hold now or lie ahead, in the order of their starts."""
        return (await self._caller.ask(AnnouncedChanges, subjects.changes(subjects.token(domain, "domain")))).changes

    async def withdraw_capacity_change(self, change_id: str, *, domain: str = "default") -> None:
        """Take back a change, by the `id` that `capacity_changes` gives it."""
        await self._tell(subjects.withdraw(subjects.token(domain, "domain")), {"id": change_id})

    async def sync(self) -> SyncReport:
        """Run one pass of the State Synchronizer."""
        return await self._caller.ask(SyncReport, subjects.ADMIN_SYNC, patient=True)

    async def _tell(self, subject: str, body: Body) -> None:
        verdict = await self._caller.ask(Verdict, subject, body)
        if not verdict.ok:
            raise refusal_of(verdict)

    def _workflow(self, verdict: Verdict) -> Workflow:
        if not verdict.ok or verdict.commitment is None:
            raise refusal_of(verdict)
        self._caller.heartbeats.follow(verdict.commitment)
        return Workflow(self._caller, verdict.commitment, verdict.warnings)


def _change(amounts: Mapping[str, float], **terms: object) -> dict[str, object]:
    return {**amounts, **{name: value for name, value in terms.items() if value is not None}}


async def _each(events: Events) -> AsyncIterator[Event]:
    while True:
        if event := await events.get():
            yield event
