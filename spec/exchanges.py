"""Every subject of the contract: who uses it, what it carries, and what comes back."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from capbroker_runtime.bus import streams
from capbroker_schemas import subjects
from capbroker_schemas.capacity import AnnouncedChanges, CapacityChange, Preview, Withdrawal
from capbroker_schemas.commands import BODIES, Empty, HistoryQuery, ListQuery, Verb
from capbroker_schemas.commitment import CommitmentPage, Event, HistoryPage, Verdict
from capbroker_schemas.envelope import Envelope
from capbroker_schemas.errors import Error
from capbroker_schemas.holders import HolderPage, HoldersQuery
from capbroker_schemas.network import CapChange, PolicyCommand, ReservationPage, ReservationQuery, Result
from capbroker_schemas.sync import SyncReport
from capbroker_schemas.usage import Usage, UsageQuery

IA, NA, OPERATOR = "industrial-agent", "network-agent", "operator"

_ID, _DOMAIN = "{agent}.{key}", "{domain}"


class Refused(BaseModel):
    """The form that a `Verdict` has where it stands in for another answer."""

    ok: Literal[False]
    error: Error
    duplicate: bool = False
    commitment: None = None


class Accepted(BaseModel):
    ok: Literal[True]


@dataclass(frozen=True)
class Exchange:
    """`action` is the Broker's. With a `stream`, the subject is stored in JetStream; without, it is a request.

    Modelina names the union of the `replies` after `name`, so `name` must differ from every model's and from `list`.
    """

    name: str
    address: str
    action: Literal["send", "receive"]
    party: str
    body: type[BaseModel]
    description: str
    replies: tuple[type[BaseModel], ...] = ()
    stream: str | None = None


_VERBS = {
    Verb.SUBMIT: "Ask for a commitment. The verdict comes once the network has admitted or refused it. The same"
    " trajectory under the same key gets the commitment as it is now, with `duplicate: true`; another gets"
    " `key_collision`. With `start_within_s`, the verdict may take until that window closes; a repeat joins the wait.",
    Verb.START: "Begin the first phase of a `committed` commitment. The verdict comes once that is stored; an"
    " `enforcement` event tells when the network has applied the profile.",
    Verb.PHASE: "Enter the next phase. The verdict comes once that is stored; an `enforcement` event tells when the"
    " network has applied the profile.",
    Verb.ADAPT: "Change the plan, as the answer to a `cap_change` before its deadline, or at will while `active`. The"
    " verdict comes once the network has answered.",
    Verb.DONE: "End a workflow that is complete, and release its capacity. The verdict comes once that is stored.",
    Verb.ABORT: "Give up a commitment in any state that has not ended. The verdict comes once that is stored.",
    Verb.PAUSE: "Stop the clock of a running phase, and of the validity. The flow keeps its QoS, and later phases"
    " slide. It is aborted if it is still paused at `paused_until`. A second `pause` changes nothing.",
    Verb.RESUME: "Let the clock run again after `pause`, as `phase` also does. With no pause it changes nothing.",
    Verb.ALIVE: "A heartbeat, for a trajectory with `heartbeat_s`. It makes no event and no revision, and is refused"
    " once the commitment has ended. Any other command counts as one too, but `get` does not.",
    Verb.AMEND: "Move or edit a `committed` booking before `start`. The verdict comes once the network has answered."
    " After a refusal the old booking stands.",
}

EXCHANGES = (
    *(Exchange(verb, subjects.api(_ID, verb), "receive", IA, BODIES[verb], _VERBS[verb], (Verdict,)) for verb in Verb),
    *(
        Exchange(
            f"{verb}_durably",
            subjects.command(_ID, verb),
            "receive",
            IA,
            BODIES[verb],
            f"As `{verb}`, but it is stored while the Broker is down, and its outcome is an event: `rejected` for a"
            " refusal. It is judged when its turn comes, so wait for the event of the command before it."
            if verb is not Verb.ALIVE
            else "As `alive`, but with no verdict. Only a refusal makes an event, which is `rejected`.",
            stream=streams.LOG,
        )
        for verb in Verb
    ),
    Exchange("get", subjects.api(_ID, "get"), "receive", IA, Empty, "Read a commitment as it is now.", (Verdict,)),
    Exchange(
        "history",
        subjects.api(_ID, "history"),
        "receive",
        IA,
        HistoryQuery,
        "Read a commitment's events, as after a gap in their revisions or a reconnection.",
        (HistoryPage, Refused),
    ),
    Exchange(
        "list_own",
        subjects.agent_list("{agent}"),
        "receive",
        IA,
        ListQuery,
        "List an agent's commitments, in the order of their IDs.",
        (CommitmentPage, Refused),
    ),
    Exchange(
        "event",
        subjects.event(_ID, "{type}"),
        "send",
        IA,
        Event,
        "What has happened to a commitment, in order. After a crash an event may come again, with the same revision.",
        stream=streams.EVENTS,
    ),
    Exchange(
        "query_envelope",
        subjects.envelope_query(_DOMAIN),
        "receive",
        IA,
        Empty,
        "Read a domain's latest envelope as it was published, even if it has expired.",
        (Envelope, Refused),
    ),
    Exchange(
        "envelope",
        subjects.envelope(_DOMAIN),
        "receive",
        NA,
        Envelope,
        "The Network Agent says what its domain can carry, and does so again before the last envelope expires."
        " Without an unexpired one, nothing is admitted, started or switched. Industrial Agents may read it too.",
        stream=streams.ENVELOPES,
    ),
    Exchange(
        "policy",
        subjects.policy(_ID, _DOMAIN),
        "send",
        NA,
        PolicyCommand,
        "What the Network Agent is to hold for a commitment. It is resent until it has a `result`, so a plain"
        " subscription will do. Answer a repeat as before, unless that was `expired` or `unavailable`. Answer a lower"
        " revision with `superseded`, and remember a release, so that a late `reserve` brings nothing back.",
        stream=streams.POLICY,
    ),
    Exchange(
        "result",
        subjects.result(_ID, _DOMAIN),
        "receive",
        NA,
        Result,
        "The Network Agent's answer to a policy command. Give each one, repeats too, a new `Nats-Msg-Id` or none.",
        stream=streams.LOG,
    ),
    Exchange(
        "cap_change",
        subjects.cap_change(_ID, _DOMAIN),
        "receive",
        NA,
        CapChange,
        "The Network Agent reports that it can carry less, or more, of what a commitment has declared.",
        stream=streams.LOG,
    ),
    Exchange(
        "reservations",
        subjects.reservations(_DOMAIN),
        "send",
        NA,
        ReservationQuery,
        "The State Synchronizer asks what the Network Agent holds, and sends again what is missing or different."
        " No answer is not taken for an empty one.",
        (ReservationPage, Refused),
    ),
    Exchange(
        "capacity",
        subjects.capacity(_DOMAIN),
        "send",
        NA,
        CapacityChange,
        "An operator, rather than the Broker, tells the Network Agent of a change in capacity. It publishes a"
        " `cap_change` for each commitment affected and an envelope, and then answers. A dry run changes nothing, and"
        " is answered with a `Preview`. It need not offer this.",
        (Accepted, Preview, Refused),
    ),
    Exchange(
        "changes",
        subjects.changes(_DOMAIN),
        "send",
        NA,
        Empty,
        "An operator asks for the changes of capacity that hold now or lie ahead. A Network Agent need not offer this.",
        (AnnouncedChanges, Refused),
    ),
    Exchange(
        "withdraw",
        subjects.withdraw(_DOMAIN),
        "send",
        NA,
        Withdrawal,
        "An operator takes back one change of capacity, with the same effects as a change. A Network Agent need not"
        " offer this.",
        (Accepted, Refused),
    ),
    Exchange(
        "query_usage",
        subjects.usage(_DOMAIN),
        "send",
        NA,
        UsageQuery,
        "The console asks how much of the domain is booked over time, to draw it. A Network Agent need not offer this.",
        (Usage, Refused),
    ),
    Exchange(
        "query_holders",
        subjects.holders(_DOMAIN),
        "send",
        NA,
        HoldersQuery,
        "The console or an operator asks who holds the capacity at some time. A Network Agent need not offer this.",
        (HolderPage, Refused),
    ),
    Exchange(
        "preview_capacity",
        subjects.preview(_DOMAIN),
        "send",
        NA,
        CapacityChange,
        "A dry run of a change of capacity, whatever its `dry_run` says, for those who may only read. A Network Agent"
        " need not offer this.",
        (Preview, Refused),
    ),
    Exchange(
        "list_all",
        subjects.ADMIN_LIST,
        "receive",
        OPERATOR,
        ListQuery,
        "List every agent's commitments, in the order of their IDs.",
        (CommitmentPage, Refused),
    ),
    Exchange(
        "sync",
        subjects.ADMIN_SYNC,
        "receive",
        OPERATOR,
        Empty,
        "Run one pass of the State Synchronizer, and get its findings.",
        (SyncReport, Refused),
    ),
)

MODELS = tuple(dict.fromkeys(model for each in EXCHANGES for model in (each.body, *each.replies)))
