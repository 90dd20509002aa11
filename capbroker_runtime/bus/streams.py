"""The four JetStream streams. Whichever service starts first creates them."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from nats.js import JetStreamContext
from nats.js.api import DiscardPolicy, StoreCompression, StreamConfig, SubjectTransform
from nats.js.errors import APIError, NotFoundError

from capbroker.nats.connection import CannotStart
from capbroker_schemas.limits import DEFAULT_RETENTION_S, ENVELOPES_KEPT

LOG = "QOS_LOG"
EVENTS = "QOS_EVENTS"
POLICY = "QOS_POLICY"
ENVELOPES = "QOS_ENVELOPES"

# Fixed: with another count, one commitment's messages would lie in two partitions.
PARTITIONS = 16
ALL_PARTITIONS = frozenset(range(PARTITIONS))
ANOTHER_STORE = (
    f"the stream {LOG} belongs to another Broker's store; check --store. If that store is lost for good,"
    f" start afresh with `nats stream rm {LOG}`"
)
# Stands for the agent in the messages that only test whether the log takes a write. No agent can have this name.
PROBE = "$probe"

_DUPLICATE_WINDOW_S = 120.0
_NAME_IN_USE = 10058
_NO_STORAGE, _NO_CLUSTER, _NEEDS_MAX_BYTES, _TOO_MANY_BYTES = 10047, 10074, 10113, 10122
_REMEDIES = {
    _NO_STORAGE: "lower stream_max_bytes, which each of the four streams reserves",
    _NO_CLUSTER: "stream_replicas needs a cluster of that many nodes",
    _NEEDS_MAX_BYTES: "set stream_max_bytes under [broker] in the settings file",
    _TOO_MANY_BYTES: "lower stream_max_bytes",
}
_OWNER = "capbroker.store"


class StreamSettings(NamedTuple):
    """With None, a new stream gets the default, and one that exists stays as it is."""

    retention_s: float | None = None
    replicas: int | None = None
    max_bytes: int | None = None


def _configs(settings: StreamSettings) -> list[StreamConfig]:
    max_age = max(settings.retention_s or DEFAULT_RETENTION_S, 1.0)
    copied = StreamConfig(num_replicas=settings.replicas or 1, max_bytes=settings.max_bytes)
    kept = replace(copied, max_age=max_age, duplicate_window=min(max_age, _DUPLICATE_WINDOW_S))
    kept.compression = _compression(kept, settings.replicas or 1)
    by_commitment = SubjectTransform(
        src="qos.*.*.*.>",
        dest="qos.log.{{partition(%d,2,3)}}.{{wildcard(1)}}.{{wildcard(2)}}.{{wildcard(3)}}.>" % PARTITIONS,  # noqa: UP031
    )
    return [
        # A full log refuses new commands. It must not drop unread ones to make room.
        replace(
            kept,
            name=LOG,
            subjects=["qos.cmd.>", "qos.net.>"],
            subject_transform=by_commitment,
            discard=DiscardPolicy.NEW,
        ),
        replace(kept, name=EVENTS, subjects=["qos.evt.>"]),
        replace(kept, name=POLICY, subjects=["qos.policy.>"]),
        replace(copied, name=ENVELOPES, subjects=["qos.envelope.*"], max_msgs_per_subject=ENVELOPES_KEPT),
    ]


def _compression(stream: StreamConfig, replicas: int) -> StoreCompression:
    """The server compresses each block of 8 MiB once it is full. The envelopes are too few to be worth that.

    A killed node of nats-server 2.15.1 can corrupt a replicated stream's compressed block while it recovers.
    """
    return StoreCompression.S2 if stream.max_age and replicas == 1 else StoreCompression.NONE


@lru_cache(maxsize=8192)
def partition_of(commitment_id: str) -> int:
    """As the server works it out: the FNV-1a hash of the agent and the key, joined."""
    digest = 0x811C9DC5
    for byte in commitment_id.replace(".", "").encode():
        digest = (digest ^ byte) * 0x01000193 & 0xFFFFFFFF
    return digest % PARTITIONS


def log_subjects(partitions: frozenset[int]) -> list[str]:
    """What to filter the log by. Whoever owns all partitions needs no filter, and also sees what is in none."""
    return [] if partitions == ALL_PARTITIONS else [f"qos.log.{each}.>" for each in sorted(partitions)]


def as_published(stored_subject: str) -> list[str]:
    """The tokens that follow `qos` in a log message's subject, less its partition."""
    tokens = stored_subject.split(".")
    return tokens[3:] if tokens[1] == "log" else tokens[1:]


async def check_streams(jetstream: JetStreamContext) -> None:
    """Refuse streams that have our names but another layout. Changes nothing."""
    for config in _configs(StreamSettings()):
        await _existing(jetstream, config)


async def check_room(jetstream: JetStreamContext, settings: StreamSettings) -> None:
    """Refuse an account that would take some of the streams and not all. Changes nothing."""
    configs = _configs(settings)
    account = await jetstream.account_info()
    tier = (account.tiers or {}).get(f"R{settings.replicas or 1}", account)
    # Counted last, as the other service may be creating them just now.
    missing = sum([await _existing(jetstream, config) is None for config in configs])
    if missing and 0 < tier.limits.max_streams < tier.streams + missing:
        raise CannotStart(f"the NATS account has no room for {missing} more streams; raise its max_streams")
    if 0 < tier.limits.max_storage < len(configs) * (settings.max_bytes or 0):
        raise CannotStart(f"the NATS account may store {tier.limits.max_storage} bytes; {_REMEDIES[_NO_STORAGE]}")


async def ensure_streams(jetstream: JetStreamContext, settings: StreamSettings) -> None:
    """Create the streams that are missing, and leave the others as they are."""
    for config in _configs(settings):
        if await _existing(jetstream, config) is None:
            try:
                await jetstream.add_stream(config)
            except APIError as error:
                if error.err_code != _NAME_IN_USE:  # Else the other service was quicker.
                    raise


async def update_streams(jetstream: JetStreamContext, settings: StreamSettings) -> None:
    """Bring the streams to the settings that are given. This can drop messages, so it is for the log's owner alone."""
    for config in _configs(settings):
        if found := await _existing(jetstream, config):
            replicas = settings.replicas or found.num_replicas or 1
            wanted = replace(
                found,
                compression=_compression(config, replicas),
                num_replicas=replicas,
                max_bytes=settings.max_bytes or found.max_bytes,
            )
            if settings.retention_s and config.max_age and found.max_age != config.max_age:
                wanted = replace(wanted, max_age=config.max_age, duplicate_window=config.duplicate_window)
            if wanted != found:
                await jetstream.update_stream(wanted)


def refusal_of_streams(error: Exception) -> CannotStart:
    if not isinstance(error, APIError):
        return CannotStart(f"cannot set up the JetStream streams: {error}")
    code = _NO_CLUSTER if "replicas" in str(error) or "peers" in str(error) else error.err_code
    remedy = f"; {_REMEDIES[code]}" if code in _REMEDIES else ""
    return CannotStart(f"cannot set up the JetStream streams: {error.description or error}{remedy}")


async def claim_log(jetstream: JetStreamContext, store_id: str) -> bool:
    """Tie the log to one store. Replayed into another, its commands would undo what runs and revive what ended.

    Returns whether the log was new.
    """
    config = (await jetstream.stream_info(LOG)).config
    owner = (config.metadata or {}).get(_OWNER)
    if owner is None:
        await jetstream.update_stream(replace(config, metadata={**(config.metadata or {}), _OWNER: store_id}))
    elif owner != store_id:
        raise CannotStart(ANOTHER_STORE)
    return owner is None


async def log_owner(jetstream: JetStreamContext) -> str | None:
    """The ID of the store that the log is tied to."""
    try:
        return ((await jetstream.stream_info(LOG)).config.metadata or {}).get(_OWNER)
    except NotFoundError:
        return None


async def _existing(jetstream: JetStreamContext, wanted: StreamConfig) -> StreamConfig | None:
    assert wanted.name is not None
    try:
        found = (await jetstream.stream_info(wanted.name)).config
    except NotFoundError:
        return None
    if set(found.subjects or ()) != set(wanted.subjects or ()) or found.subject_transform != wanted.subject_transform:
        raise CannotStart(
            f"the stream {wanted.name} exists with other subjects or partitions; use another NATS account, or remove it"
        )
    return found
