"""One domain for the console: its holders over time, its queue and changes, and what a drop would do."""

from datetime import datetime
from typing import Annotated, Any, TypeVar

from nats.errors import NoRespondersError
from pydantic import BaseModel, Field

from broker.service import Broker
from broker.store.commitment_repository import CommitmentRepository
from capbroker.nats.connection import BUS_ERRORS, Denied
from capbroker_cli.console.overview import Window, read_envelope
from capbroker_cli.console.sharing import Readings
from capbroker_runtime import clock
from capbroker_schemas import subjects
from capbroker_schemas.capacity import CapacityChange, Preview
from capbroker_schemas.commitment import Verdict
from capbroker_schemas.errors import Code
from capbroker_schemas.fields import Amount, Message, Seconds, Token, moment
from capbroker_schemas.holders import HolderPage, HoldersQuery, HoldStatus
from capbroker_schemas.refusal import Refusal
from vda5050_bridge.names import original

M = TypeVar("M", bound=Message)

_PAGE, _AFFECTED_SHOWN = 30, 100
# The page itself waits for 10 s.
_TIMEOUT_S = 8.0
_AMOUNT = "amount."

Timestamp = Annotated[float, Field(gt=0, lt=1e11)]


class View(Window):
    name: Token
    at: Timestamp | None = None
    status: HoldStatus | None = None
    after: Annotated[str | None, Field(max_length=129)] = None


class Trial(BaseModel):
    name: Token
    amounts: dict[str, Annotated[Amount, Field(strict=False)]]
    start_at: Timestamp | None = None
    duration_s: Annotated[Seconds, Field(strict=False)] | None = None

    @classmethod
    def of(cls, asked: dict[str, str]) -> "Trial":
        """A resource may have any name, so the address gives each as `amount.<resource>`."""
        amounts = {name.removeprefix(_AMOUNT): value for name, value in asked.items() if name.startswith(_AMOUNT)}
        return cls.model_validate(asked | {"amounts": amounts})


class _NoAnswer(Exception):
    """Why there is nothing to show, for the operator."""


class Domains:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._readings = Readings()

    async def read(self, view: View) -> dict[str, Any]:
        self._require_known(view.name)
        found = await self._readings.share(view.model_dump_json(), lambda: self._holders(view))
        return {"name": view.name, "envelope": await read_envelope(self._broker, view.name), **found}

    async def preview(self, trial: Trial) -> dict[str, Any]:
        """It has a subject of its own: a Network Agent that knows no dry run would make the change."""
        self._require_known(trial.name)
        # With a source of its own the trial takes no announced change away.
        terms = {"start_at": trial.start_at and moment(trial.start_at), "duration_s": trial.duration_s}
        change = CapacityChange.model_validate(trial.amounts | terms | {"source": "preview"})
        try:
            answer = await self._ask(Preview, subjects.preview(trial.name), change)
        except _NoAnswer as why:
            return {"trouble": str(why)}
        return {"total": answer.total, "affected": await self._rows(answer.affected[:_AFFECTED_SHOWN])}

    def _require_known(self, name: str) -> None:
        if name not in (known := self._broker.components.envelopes.domains):
            raise Refusal(Code.UNKNOWN_DOMAIN, f"there is no domain {name}; known: {', '.join(known[:20]) or 'none'}")

    async def _holders(self, view: View) -> dict[str, Any]:
        now, half_s = clock.now(), view.window_s / 2
        middle = view.at if view.at and abs(view.at - now) >= half_s else now
        since, until = middle - half_s, middle + half_s
        query = HoldersQuery(
            at=moment(view.at) if view.at else None,
            since=moment(since),
            until=moment(until),
            status=view.status,
            after=view.after,
            limit=_PAGE,
        )
        try:
            page = await self._ask(HolderPage, subjects.holders(view.name), query)
            if (summary := page.summary) is None:
                raise _NoAnswer("Its Network Agent gives no summary.")
        except _NoAnswer as why:
            return {"trouble": str(why)}
        return {
            **_plain(summary.model_dump(exclude={"queue"})),
            **_plain({"present": page.now, "at": page.at, "known_from": page.known_from}),
            "since": since,
            "until": until,
            "holders": await self._rows(page.holders),
            "next": page.next,
            "queue": await self._rows(summary.queue),
        }

    async def _ask(self, model: type[M], subject: str, query: Message) -> M:
        bus = self._broker.bus
        if not bus.connection.is_connected:
            raise _NoAnswer("The Broker has lost NATS.")
        try:
            reply = await bus.request(subject, query.encode(), _TIMEOUT_S)
        except Denied:
            raise _NoAnswer(f"NATS does not let the Broker publish on {subject}. Add that to its role.") from None
        except NoRespondersError:
            raise _NoAnswer(f"Its Network Agent is away, or does not offer {subject}.") from None
        except BUS_ERRORS:
            raise _NoAnswer(f"Its Network Agent has not answered on {subject} in {_TIMEOUT_S:g} s.") from None
        try:
            return model.model_validate_json(reply)
        except ValueError:
            raise _NoAnswer(_why_not(reply, subject)) from None

    async def _rows(self, items: list[Any]) -> list[dict[str, Any]]:
        """With the names that people know a commitment by."""
        ids = [each.commitment_id for each in items]
        records = await CommitmentRepository(self._broker.database).records(
            list(filter(subjects.is_commitment_id, ids))
        )
        workflows = {commitment_id: record.terms.workflow_id for commitment_id, record in records.items()}
        return [
            _plain(item.model_dump()) | {"id": each, "original": original(each), "workflow": workflows.get(each)}
            for each, item in zip(ids, items, strict=True)
        ]


def _why_not(reply: bytes, subject: str) -> str:
    try:
        error = Verdict.model_validate_json(reply).error
    except ValueError:
        error = None
    if error is None or error.message.startswith("subject:"):
        return f"Its Network Agent does not offer {subject}."
    return f"Its Network Agent refuses: {error.message}"


def _plain(value: Any) -> Any:
    """The page counts time in seconds."""
    match value:
        case datetime():
            return value.timestamp()
        case dict():
            return {name: _plain(each) for name, each in value.items()}
        case list() | tuple():
            return [_plain(each) for each in value]
    return value
