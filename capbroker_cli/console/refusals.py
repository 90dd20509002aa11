"""The recent refusals. Many concern no commitment, so the store does not have them.

The event stream has what any replica has decided, also before this one started. This replica's front door adds what
makes no event, such as an overload, and knows the device and the domain of a submission that never became `pending`.
"""

from contextlib import suppress
from typing import Annotated, Any

from msgspec import DecodeError, Struct, json
from msgspec.structs import asdict
from nats.aio.msg import Msg
from pydantic import BaseModel, Field

from broker.model.record import Failure
from broker.service import Broker
from broker.store.commitment_repository import CommitmentRepository
from capbroker.nats.connection import Denied
from capbroker_cli.output.wording import as_address, options
from capbroker_runtime import clock
from capbroker_runtime.bus.streams import EVENTS
from capbroker_runtime.bus.tail import Delivery, Tail
from capbroker_runtime.errors import StoreError
from capbroker_runtime.store.position import Position
from capbroker_runtime.telemetry.logs import log
from capbroker_schemas import subjects
from capbroker_schemas.commands import Verb
from capbroker_schemas.commitment import EventType
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import Token
from vda5050_bridge.names import original

_KEPT, _CHARS, _PLACES = 1000, 1024, 8
# How far back the stream is read at the start.
_EARLIER_S = 3600
_TYPES = EventType.REJECTED, EventType.COMMIT_FAIL, EventType.ADAPT_FAIL, EventType.TIMEOUT


class Search(BaseModel):
    q: Annotated[str, Field(max_length=256)] = ""
    domain: Token | None = None
    limit: Annotated[int, Field(ge=1, le=_KEPT)] = 8


class _Place(Struct):
    domain: str | None = None
    device: dict[str, Any] | None = None


class _Asked(_Place):
    """As much of a trajectory as a faulty one may still have."""

    workflow_id: str = ""
    recovery: object = None
    phases: list[_Place] = []


class _Commitment(Struct):
    trajectory: _Asked
    phase: str | None


class _Detail(Struct):
    verb: str = ""
    reason: str = ""
    error: Failure | None = None


class _Event(Struct):
    type: EventType
    commitment: _Commitment | None
    detail: _Detail


class _Refused(Struct):
    """The repeats of a request that is refused for one reason count as one entry."""

    id: str
    verb: str
    code: Code
    at: float = 0
    message: str = ""
    advice: str = ""
    earliest_start: float | None = None
    workflow: str = ""
    domains: list[str] = []
    devices: list[str] = []
    has_commitment: bool = False
    events: int = 0
    replies: int = 0

    def matches(self, text: str, address: str | None) -> bool:
        if address:
            return address in self.devices
        return any(text in each.lower() for each in (self.id, original(self.id) or "", *self.devices))


class Refusals:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._entries: dict[tuple[str, str, Code], _Refused] = {}
        broker.door.on_refused = self._note_reply

    async def follow(self) -> None:
        since = Position(-1, int((clock.now() - _EARLIER_S) * 1e9))
        wanted = [subjects.event("*.*", each) for each in _TYPES]
        try:
            await Tail(self._broker.bus, EVENTS, self._note_events, since, wanted).run()
        except Denied as error:
            log.warning("the console shows only the refusals of this process", reason=str(error))

    async def read(self, search: Search) -> dict[str, Any]:
        """One whose domain is not known may concern any."""
        text = search.q.strip().lower()
        address = as_address(text)
        found = [
            each
            for each in self._entries.values()
            if (not text or each.matches(text, address))
            and (search.domain in (None, *each.domains) or not each.domains)
        ]
        found.sort(key=lambda each: each.at, reverse=True)
        rows = [
            asdict(each) | {"original": original(each.id), "times": each.events or each.replies}
            for each in found[: search.limit]
        ]
        return {"total": len(found), "refusals": rows}

    def _note_reply(self, request: Msg, failure: Failure) -> None:
        match request.subject.split("."):
            # A reading changes nothing, and `unavailable` says only that the outcome is not known.
            case [_, "api", agent, key, verb] if verb not in ("get", "history") and failure.code != Code.UNAVAILABLE:
                entry = self._note(f"{agent[:80]}.{key[:80]}", verb[:80], failure, clock.now())
                entry.replies += 1
                if verb == Verb.SUBMIT:
                    with suppress(DecodeError, ValueError, RecursionError):
                        _describe(entry, json.decode(request.data, type=_Asked))

    async def _note_events(self, deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            commitment_id = ".".join(delivery.subject.split(".")[2:4])
            with suppress(DecodeError, ValueError, StoreError):
                event = json.decode(delivery.body, type=_Event)
                verb, failure = await self._refusal_in(event, commitment_id)
                if failure:
                    entry = self._note(commitment_id, verb, failure, delivery.position.time_ns / 1e9)
                    entry.events += 1
                    if event.commitment:
                        entry.has_commitment = True
                        _describe(entry, event.commitment.trajectory)

    async def _refusal_in(self, event: _Event, commitment_id: str) -> tuple[str, Failure | None]:
        detail = event.detail
        if event.type is EventType.REJECTED:
            return detail.verb, detail.error
        if event.type is EventType.ADAPT_FAIL:
            # Under `auto` it is nearly always the Broker's own try for a better profile.
            is_own = event.commitment and event.commitment.trajectory.recovery == "auto"
            return Verb.ADAPT, None if is_own else Failure(Code.NETWORK_REFUSED, detail.reason, retryable=False)
        if event.type is EventType.COMMIT_FAIL:
            return Verb.SUBMIT, Failure(Code.NETWORK_REFUSED, detail.reason, retryable=False)
        if event.commitment is None or event.commitment.phase:
            return Verb.SUBMIT, None
        # Only the record says whether the time ran out before admission.
        record = (await CommitmentRepository(self._broker.database).records([commitment_id])).get(commitment_id)
        return Verb.SUBMIT, record.admission_error if record else None

    def _note(self, commitment_id: str, verb: str, failure: Failure, at: float) -> _Refused:
        key = commitment_id, verb, failure.code
        entry = self._entries[key] = self._entries.pop(key, _Refused(*key))
        if len(self._entries) > _KEPT:
            del self._entries[next(iter(self._entries))]
        message = failure.message.removeprefix(f"{commitment_id} has ended: ")[:_CHARS]
        # An event may repeat a reply's message without its advice.
        if message != entry.message or failure.options or failure.earliest_start:
            entry.advice = options(failure.options or {})[:_CHARS]
            entry.earliest_start = failure.earliest_start.timestamp() if failure.earliest_start else None
        entry.at, entry.message = max(entry.at, at), message
        return entry


def _describe(entry: _Refused, asked: _Asked) -> None:
    domains = (each.domain or asked.domain or "default" for each in asked.phases or [asked])
    devices = (each.device or {} for each in (asked, *asked.phases))
    names = (device.get(field) for device in devices for field in ("ipv4", "ipv6", "phone_number", "supi"))
    addresses = (as_address(each) or each[:80] for each in names if each and isinstance(each, str))
    entry.workflow = asked.workflow_id[:256]
    entry.domains = [each[:80] for each in dict.fromkeys(domains)][:_PLACES]
    entry.devices = list(dict.fromkeys(addresses))[:_PLACES]
