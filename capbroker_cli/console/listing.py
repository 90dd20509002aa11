"""A page of commitments for the console, the newest first."""

from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from broker.service import Broker
from broker.store.overview import Entry, StoreOverview
from capbroker_cli.console.situation import conditions, promises
from capbroker_cli.output.wording import as_address
from capbroker_schemas.commitment import Commitment, State, Verdict
from capbroker_schemas.fields import TOKEN, Token
from capbroker_schemas.refusal import Refusal
from vda5050_bridge.names import key_of, original

PAGE = 15


class Filter(BaseModel):
    state: State | Literal["live", "all"] = "all"
    q: Annotated[str, Field(max_length=256)] = ""
    domain: Token | None = None
    downgraded: bool = False
    # The last entry of the page before.
    before: Annotated[str | None, Field(pattern=rf"^[0-9]{{1,12}}\.[0-9]{{1,20}}~{TOKEN}\.{TOKEN}$")] = None

    @property
    def states(self) -> list[State]:
        return [each for each in State if self.state in (each, "all") or (self.state == "live" and not each.ended)]


async def listing(broker: Broker, asked: Filter) -> dict[str, Any]:
    created_at, _, commitment_id = (asked.before or "").partition("~")
    text = asked.q.strip()
    address = as_address(text)
    entries = await StoreOverview(broker.database).newest(
        asked.states,
        PAGE + 1,
        before=(float(created_at), commitment_id) if asked.before else None,
        in_id={text, key_of(text)} if text else (),
        in_device=f" {address} " if address else text,
        domain=asked.domain,
        only_downgraded=asked.downgraded,
    )
    rows = []
    for entry in entries[:PAGE]:
        with suppress(Refusal):  # It has been forgotten meanwhile.
            rows.append(_row(entry, await read_commitment(broker, entry.commitment_id)))
    last = entries[PAGE - 1] if len(entries) > PAGE else None
    return {"commitments": rows, "next": last and f"{last.created_at!r}~{last.commitment_id}"}


async def read_commitment(broker: Broker, commitment_id: str) -> Commitment:
    commitment = Verdict.model_validate_json(await broker.queries.get(commitment_id)).commitment
    assert commitment is not None
    return commitment


def summary(commitment: Commitment) -> dict[str, Any]:
    wanted = {phase.name: phase.profile for phase in commitment.trajectory.phases}
    return {
        "id": commitment.commitment_id,
        "original": original(commitment.commitment_id),
        "device": commitment.trajectory.device.address,
        "workflow": commitment.workflow_id,
        "state": commitment.state,
        "reason": commitment.reason,
        "phase": commitment.phase,
        "domain": commitment.domain,
        "domains": commitment.trajectory.domains,
        "wanted": wanted.get(commitment.phase or ""),
        "promised": promises(commitment).get(commitment.phase or ""),
        "conditions": conditions(commitment),
        "enforcement": commitment.enforcement.model_dump(),
    }


def _row(entry: Entry, commitment: Commitment) -> dict[str, Any]:
    return summary(commitment) | {"created_at": entry.created_at, "downgraded": entry.downgraded}
